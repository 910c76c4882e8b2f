"""A user's own `Estimator`, as a correction."""

from jaxdtr._common.errors import InputError
from jaxdtr._model.options.interfaces import Correction
from jaxdtr._model.options.settings import Settings


class UsersEstimator(Correction):
    is_built_in = False

    def check(self, settings: Settings) -> None:
        if not settings.model.learning.models_outcome:
            raise InputError(
                f"The estimator {self.name!r} is a model of the last stage, which "
                f"{settings.learning.title} would replace. Use it with learning='q_learning'."
            )
