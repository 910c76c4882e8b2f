"""A fitted rule as a clinician needs it: thresholds, who gets what, the evidence, a picture."""
