"""What planning covers, and the fit that it stands on."""

from typing import Any

from jaxdtr._common.checks import listing, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.padding import pad_study, tuning_for
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.options.estimator import MLE
from jaxdtr._model.options.settings import Settings


def check_corrected(settings: Settings, what: str) -> None:
    if not settings.surrogate:
        raise InputError(f"{what} needs a surrogate. With none, no outcome is in doubt.")
    if settings.is_g_estimation:
        raise InputError(f"{what} does not cover G-estimation. Use a fit by Q-learning.")
    if settings.method is not MLE and not settings.model.design_based:
        raise InputError(
            f"{what} does not cover the method {settings.method.name!r}. Use a fit by 'mle' or "
            "'design_based'."
        )


def check_plannable(settings: Settings) -> None:
    """The formulas take patients to be independent, alike in weight, and read once."""
    check_corrected(settings, "Planning")
    uncovered = {
        "clusters": settings.cluster,
        "weights": settings.weights,
        "weights for dropout": settings.dropout,
        "repeated readings": len(settings.surrogate) > 1,
        "an external validation table": any(r.external is not None for r in settings.rates),
    }
    for feature, is_there in uncovered.items():
        if is_there:
            raise InputError(
                f"Planning does not cover {feature}. Simulate the design instead, with "
                "jaxdtr.simulate over a grid of sizes and shares."
            )


def blip_position(layout: Layout, target: Any) -> int:
    """By its label, or by its term if no other stage has that."""
    blips = layout.where(component="blip")
    found = [
        k for k in blips if isinstance(target, str) and target in (layout[k].label, layout[k].term)
    ]
    if len(found) != 1:
        labels = layout.labels(found or blips)  # type: ignore[arg-type]
        hint = "" if found else suggestion(target, labels)
        raise InputError(f"{target!r} must name one blip term: {listing(labels, 20)}.{hint}")
    return int(found[0])


def at_the_likelihood(kernel: Any, solved: SolvedAnalysis, *arrays: Any) -> Any:
    """Run a planning kernel. A design-based fit has the likelihood's as its working model."""
    study = pad_study(solved.analysis.study._replace(prior=None))
    model = solved.analysis.settings.model.resting_on_rates()
    parameters = solved.estimate.anchor.parameters
    return call(kernel, (model,), study, parameters, *arrays, tuning=tuning_for(study))
