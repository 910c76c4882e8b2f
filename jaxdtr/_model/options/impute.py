"""The public `Impute`."""

from dataclasses import KW_ONLY, dataclass

from jaxdtr._common.checks import names_wrong_keywords, whole_number
from jaxdtr._common.errors import InputError

_USUAL = 20
_MOST = 1000
USE_IMPUTATION = "missing=jaxdtr.Impute() (--impute 20)"  # as advice names it


@names_wrong_keywords
@dataclass(frozen=True)
class Impute:
    """Multiple imputation of missing covariates, to pass as ``missing=``.

    Each gap copies the value of a like patient on the same sequence of arms, by predictive mean
    matching on the other covariates and the outcome. Every completed table is fitted, and the fits
    are pooled by Rubin's rules. Treatments, outcomes, the columns of a stage's conditions, and what
    a patient was never meant to have are not imputed.

    Parameters
    ----------
    imputations : int, default 20
        At least 2. Use more if a fit's fraction of missing information is large.
    seed : int, default 0
    column : str, optional
        Pool imputations that were made elsewhere instead. The data are then a stack of completed
        tables, numbered in this column: ``".imp"`` from mice, ``"_mi_m"`` from Stata's flong style,
        or ``"_Imputation_"`` from SAS. Any labels will do. A first table that still has its gaps is
        the data before imputation, and is set aside.

    Examples
    --------
    >>> Impute(20, seed=1).imputations
    20
    """

    imputations: int = _USUAL
    _: KW_ONLY
    seed: int = 0
    column: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.imputations, str):
            raise InputError(f"Name a stack's column as Impute(column={self.imputations!r}).")
        count = whole_number("imputations", self.imputations, least=2, most=_MOST)
        object.__setattr__(self, "imputations", count)
        object.__setattr__(self, "seed", whole_number("seed", self.seed))
        if not isinstance(self.column, str | None):
            raise InputError("column must be the name of the column that numbers the imputations.")
        if self.column is not None and (count, self.seed) != (_USUAL, 0):
            raise InputError(
                "With column=, the imputations are already made. Leave their number and seed out."
            )
