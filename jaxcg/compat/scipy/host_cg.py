"""The recurrence of `linear/cg.py` on NumPy arrays, for operators that only the host can apply.

As in SciPy, it does not check that `A` and `M` are positive, and its inner product is complex.
Convergence is decided by the recomputed residual.
"""

import cmath
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import norm

from jaxcg.core.controls import DEFAULT_RTOL, Budget, default_maxiter
from jaxcg.linear._solve.convergence import EPSILONS_OF_START, LOOSEST_DEFAULT_RTOL, PROGRESS, WITHIN_ROUNDING
from jaxcg.linear.cg import State, precondition, update_direction, update_iterate

Map = Callable[[np.ndarray], np.ndarray]


class _Space:
    """What the recurrence needs of `core.space.Space`. Scalars are Python's, which keep an array's dtype."""

    def dot(self, u: np.ndarray, v: np.ndarray) -> Any:
        return np.vdot(u, v).item()

    def axpy(self, a: Any, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        result = a * u
        result += v
        return result

    def ratio(self, a: Any, b: Any) -> Any:
        return a / (b or 1)


class HostSystem(NamedTuple):
    """What the recurrence needs of `System`."""

    apply: Map
    M: Map | None
    space: _Space = _Space()

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return r if self.M is None else self.M(r)

    def residual_dot(self, r: np.ndarray, s: np.ndarray) -> Any:
        return self.space.dot(r, s)

    @property
    def rr_equals_rz(self) -> bool:
        return self.M is None

    def project(self, v: np.ndarray) -> np.ndarray:
        return v


def solve(
    system: HostSystem, b: np.ndarray, x0: Any, budget: Budget, callback: Any
) -> tuple[np.ndarray, bool, int]:
    """Return `x`, whether it converged, and the iterations. A drifted residual starts a new cycle."""
    b_norm, epsilon = _norm(b), float(np.finfo(b.dtype).eps)
    tolerance: Any = max((DEFAULT_RTOL if budget.rtol is None else budget.rtol) * b_norm, budget.atol or 0)
    maxiter: Any = default_maxiter(b.size) if budget.maxiter is None else budget.maxiter
    x, r = (np.zeros_like(b), b) if x0 is None else (x0, b - system.apply(x0))
    size, iterations, stalled = _norm(r), 0, False
    while tolerance < size < np.inf and iterations < maxiter and not stalled:
        show = callback and (lambda correction, x=x, size=size: callback(x + size * correction))
        goal = max(tolerance / size / (PROGRESS if iterations else 1), EPSILONS_OF_START * epsilon)
        correction, taken = _cycle(system, r / size, goal, maxiter - iterations, show)
        new, iterations = x + size * correction, iterations + taken
        new_size = _norm(r := b - system.apply(new))
        stalled = not new_size < size / PROGRESS
        # At the cap the last iterate is the best, though not in its residual.
        if not new_size >= size or iterations >= maxiter:
            x, size = new, new_size
    if stalled and budget.rtol is None and tolerance < size <= LOOSEST_DEFAULT_RTOL * b_norm:
        noise = np.random.default_rng(0).standard_normal(x.size).astype(x.real.dtype)
        tolerance = WITHIN_ROUNDING * epsilon * _norm(system.apply(noise * x))
    return (x, size <= tolerance, iterations) if size < np.inf else (x * np.nan, False, iterations)


def _cycle(system: Any, r: np.ndarray, goal: float, maxiter: int, show: Any) -> tuple[np.ndarray, int]:
    """Iterate from zero on a residual of unit norm, until it has the norm `goal` or a division fails."""
    zeros = np.zeros_like(r)
    fields: Any = dict.fromkeys(State._fields, 0.0)
    state = State(**fields | dict(x=zeros, r=r, z=r, p=zeros, rr=1.0, rz=np.inf))
    for taken in range(maxiter):
        state = update_direction(system, precondition(system, state))
        pAp = system.space.dot(state.p, Ap := system.apply(state.p))
        if not (state.rz and pAp and cmath.isfinite(alpha := state.rz / pAp)):
            return state.x, taken
        state = update_iterate(system, state, alpha, Ap)
        if show:
            show(state.x)
        if not goal * goal < state.rr.real < np.inf:
            return state.x, taken + 1
    return state.x, maxiter


def _norm(v: np.ndarray) -> float:
    """BLAS scales as it sums, so nothing overflows."""
    return float(norm(v, check_finite=False))
