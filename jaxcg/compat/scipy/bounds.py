"""SciPy's forms of `bounds`, as two vectors."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

Limits = tuple[np.ndarray, np.ndarray]


def limits_of(bounds: Any, n: int) -> Limits:
    """Read a `Bounds`, a sequence of `(min, max)` pairs with None for no bound, or None."""
    if bounds is None:
        bounds = Bounds()
    elif not isinstance(bounds, Bounds):
        side = lambda value, free: free if value is None else np.asarray(value).item()
        try:
            bounds = Bounds(
                *np.array([(side(low, -np.inf), side(high, np.inf)) for low, high in bounds], float).T
            )
        except (TypeError, ValueError):
            raise ValueError(
                "`bounds` must be a `Bounds`, or a `(min, max)` pair for each unknown."
            ) from None
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), n).copy() for side in (bounds.lb, bounds.ub))
    except ValueError:
        raise ValueError(
            f"The number of bounds is not compatible with the length of `x0`. `bounds` needs 1 or {n}."
        ) from None
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            "An upper bound is less than the corresponding lower bound. Each of `bounds` is `(min, max)`, "
            "with None and not NaN for no bound."
        )
    return lower, upper
