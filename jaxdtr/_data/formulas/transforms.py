"""formulaic's transforms that learn from the data, with their state as plain JSON values."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, center, natural_cubic_spline, poly, scale

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_BASIS_COLUMNS

# Each with the options it takes, in positional order, and those that are always set.
TRANSFORMS: dict[str, tuple[Any, tuple[str, ...], dict[str, Any]]] = {
    "scale": (scale, ("center", "scale", "ddof"), {}),
    "center": (center, (), {}),
    "poly": (poly, ("degree", "raw"), {}),
    "bs": (basis_spline, ("df", "knots", "degree", "lower_bound", "upper_bound"), {}),
    "cr": (natural_cubic_spline, ("df",), {"constraints": "center"}),
}
EXTENDS = "extends"  # in a state: a spline goes on past its bounds, as R's does


def apply_transform(
    name: str,
    text: str,
    values: np.ndarray,
    settings: list[Any],
    words: dict[str, Any],
    state: dict[str, Any],
) -> np.ndarray:
    """Transform a column. An empty `state` is filled in; a full one is only read."""
    function, accepted, fixed = TRANSFORMS[name]
    options = dict(zip(accepted, settings, strict=False)) | words
    if len(settings) > len(accepted) or set(options) - set(accepted):
        raise InputError(f"In {text}, {name} takes only: {', '.join(['a column', *accepted])}.")
    if np.ndim(options.get("knots", ())) == 0 and options["knots"] is not None:
        options["knots"] = [options["knots"]]  # In R, one number is a vector too.
    sizes = [options[size] for size in ("df", "degree") if size in options]
    if not all(isinstance(size, int) and 0 < size <= MOST_BASIS_COLUMNS for size in sizes):
        raise InputError(f"In {text}, df and degree must be from 1 to {MOST_BASIS_COLUMNS}.")
    if not np.isfinite(values).all():
        raise InputError(
            f"Cannot compute {text}: its argument is not finite in "
            f"{(~np.isfinite(values)).sum():,} row(s). Look for log(0) or a division by 0."
        )
    working = _from_json(state)
    if working.pop(EXTENDS, False) and name == "bs":
        options["extrapolation"] = "extend"
    try:
        result = function(values, **options, **fixed, _state=working)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        is_outside = name == "bs" and "bound" in str(error)
        remedy = " Set lower_bound and upper_bound, or use cr()." * is_outside
        raise InputError(f"Cannot compute {text}: {str(error).rstrip('.')}.{remedy}") from error
    if not state:
        state.update(_to_json(working))
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return np.column_stack([np.asarray(column, float) for column in result.values()])
    return np.asarray(result, float)


def _to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _to_json(item) for key, item in value.items()}
    return value if value is None else np.asarray(value).tolist()


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {int(k) if k.isdigit() else k: _from_json(item) for k, item in value.items()}
    return np.array(value) if isinstance(value, list) else value
