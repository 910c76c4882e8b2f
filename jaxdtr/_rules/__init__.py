"""A fitted rule as a clinician needs it: thresholds, who gets what, the evidence, a picture."""

from jaxdtr._rules.clauses import stage_wording
from jaxdtr._rules.evidence import Evidence, toss_up_sentence, uptake
from jaxdtr._rules.picture import rule_picture

__all__ = ["Evidence", "rule_picture", "stage_wording", "toss_up_sentence", "uptake"]
