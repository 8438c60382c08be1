"""A short run of CG or GMRES on the host, which shows how well a preconditioner would do."""

from collections.abc import Callable

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]

# CG speeds up as it goes, so a trial ends early only if even this multiple of its pace would not do.
_SPEED_UP = 1.5


def trial_rtol(dtype: np.dtype) -> float:
    """Return eight digits, or as many as the precision safely gives."""
    return max(1e-8, 100 * float(np.finfo(dtype).eps))


def iterations(
    A: Map, M: Map, size: int, dtype: np.dtype, most: float, patience: int = 20, smooth: bool = False
) -> int | None:
    """Count the iterations to eight digits; None if over `most`, or on course for that after `patience`.

    The solution is random; if `smooth`, it is `M` times a random vector, and so more like the answer to a
    load.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    digits_left: list[float] = []

    def apply(r: np.ndarray) -> np.ndarray:
        digits_left.append(np.log10(np.linalg.norm(r) / (rtol * norm)))
        if len(digits_left) >= patience:
            best, lately = min(digits_left), patience // 2
            if not best <= _SPEED_UP * (min(digits_left[:-lately]) - best) / lately * (
                most - len(digits_left)
            ):
                raise StopIteration
        return M(r)

    x = np.random.default_rng(0).standard_normal(size).astype(np.result_type(dtype, float))
    rtol = trial_rtol(dtype)
    try:
        with np.errstate(all="ignore"):
            norm = np.linalg.norm(b := A(M(x) if smooth else x))
            operator = lambda product: LinearOperator((size, size), product, dtype=b.dtype)
            failed = cg(operator(A), b, rtol=rtol, maxiter=int(most) + 1, M=operator(apply))[1]
    except StopIteration:
        return None
    return None if failed else len(digits_left)


def gmres_reduction(A: Map, M: Map, size: int, dtype: np.dtype, steps: int) -> float:
    """Return the share of a residual that is left after one cycle of GMRES, or less once it is negligible.

    The residual is random and positive, so that it has both rough and smooth parts.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    b = np.random.default_rng(0).random(size).astype(np.result_type(dtype, float))
    operator = LinearOperator((size, size), lambda v: A(M(v)), dtype=b.dtype)
    with np.errstate(all="ignore"):
        y = gmres(operator, b, rtol=trial_rtol(dtype) / 2, restart=steps, maxiter=1)[0]
        return float(np.nan_to_num(np.linalg.norm(b - operator @ y) / np.linalg.norm(b), nan=np.inf))
