"""The errors and the warning that jaxdtr raises on purpose."""

from importlib import import_module
from types import ModuleType


class Error(Exception):
    """The base of every error that jaxdtr raises on purpose."""


class InputError(Error, ValueError):
    """Data, a formula, an option or a file that cannot be used as given.

    Attributes
    ----------
    code : str or None
        For data that could mean two things, what ``accept=`` takes in order to go on.
    """

    def __init__(self, *message: object, code: str | None = None) -> None:
        super().__init__(*message)
        self.code = code


class FitError(Error):
    """The data do not support an estimate.

    Attributes
    ----------
    diagnosis : str
        The cause, such as ``"separation"`` or ``"collinear"``.
    """

    def __init__(self, message: str, diagnosis: str = "") -> None:
        super().__init__(message)
        self.diagnosis = diagnosis


class AnalysisWarning(UserWarning):
    """Something to know before trusting a result, such as dropped rows or failed replicates."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise Error(
            f"{purpose} needs the '{extra}' extra. In your copy of jaxdtr, run: "
            f'pip install ".[{extra}]"'
        ) from error
