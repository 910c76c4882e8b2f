"""Refusing a study, or a question about it, whose matrices would not fit in memory."""

from jaxdtr._common.limits import require_memory

# At its peak, each kind of work holds about so many numbers for each row and parameter. A
# question's figure includes the fit that it is asked of.
FIT, QUESTION, NEW_PATIENTS = 7, 11, 3


def require_room(
    work: str, copies: int, rows: int, parameters: int, hint: str = "", beside: float = 0
) -> None:
    """Refuse `work` if its matrices, and the bytes that it needs `beside` them, would not fit."""
    require_memory(
        8 * copies * parameters * (rows + parameters) + beside,
        f"{work} of {rows:,} rows with {parameters:,} parameters",
        hint or "Use fewer terms or rows.",
    )
