"""A short run of CG or GMRES on the host, which shows how well a preconditioner would do."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]

# CG speeds up as it goes, so a forecast assumes this multiple of its recent pace.
_SPEED_UP = 1.5


def trial_rtol(dtype: np.dtype) -> float:
    """Return eight digits, or as many as the precision safely gives."""
    return max(1e-8, 100 * float(np.finfo(dtype).eps))


class Forecast(NamedTuple):
    """The iterations that a trial has `done`, and that are `needed` in all, at best.

    Until it `is_informed`, too few have been done to tell their pace.
    """

    done: int
    needed: float
    has_ended: bool
    is_informed: bool


def forecasts(
    A: Map, M: Map, size: int, dtype: np.dtype, patience: int, smooth: bool = False, by_spectrum: bool = False
) -> Iterator[Forecast]:
    """Run CG to eight digits, with a forecast after each iteration. Its pace counts from `patience` on.

    The solution is random; if `smooth`, it is `M` times a random vector, and so more like the answer to a
    load. A weak `M` can reduce such a residual long before it could solve for a load, which `by_spectrum`
    allows for. A run that stalls or breaks down is forecast to need CG's default limit of iterations.
    """
    yield Forecast(0, 1, has_ended=False, is_informed=False)
    x = np.random.default_rng(0).standard_normal(size).astype(np.result_type(dtype, float))
    r, limit, digits = A(M(x) if smooth else x), max(10 * size, 1000), -np.log10(trial_rtol(dtype))
    target, p, rz = trial_rtol(dtype) * np.linalg.norm(r), 0 * r, np.inf
    digits_left, alphas, betas = [digits], [], []
    for done in range(1, limit):
        with np.errstate(all="ignore"):
            rz, last_rz = float(np.vdot(r, z := M(r)).real), rz
            p = z + (beta := np.divide(rz, last_rz)) * p
            r = r - (alpha := rz / np.vdot(p, Ap := A(p)).real) * Ap
            norm = np.linalg.norm(r)
            digits_left.append(min(digits_left[-1], np.log10(norm / target)))
            pace = (digits_left[done // 2] - digits_left[-1]) / (done - done // 2)
            at_this_pace = done + digits_left[-1] / (_SPEED_UP * pace)
        has_ended, is_informed = bool(norm <= target or not target), done >= patience
        if not (has_ended or (np.isfinite(norm) and alpha > 0 and beta >= 0)):
            break
        alphas.append(alpha)
        betas.append(beta)
        needed = done if has_ended else min(at_this_pace, limit) if is_informed else done + 1
        if by_spectrum and is_informed:
            # CG's bound is about √κ iterations for each digit. Real loads take about half of that.
            needed = max(needed, min(digits * _condition(alphas, betas) ** 0.5 / 2, size))
        yield Forecast(done, needed, has_ended, is_informed or has_ended)
        if has_ended:
            return
    yield Forecast(done, limit, has_ended=True, is_informed=True)


def _condition(alphas: list[float], betas: list[float]) -> float:
    """Return the ratio of the extreme Ritz values that CG's coefficients give."""
    from scipy.linalg import eigvalsh_tridiagonal

    pivots, later_betas = 1 / np.array(alphas), np.array(betas[1:])
    diagonal = pivots + np.pad(later_betas * pivots[:-1], (1, 0))
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(later_betas) * pivots[:-1])
    return values[-1] / max(values[0], np.finfo(float).eps * values[-1])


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
