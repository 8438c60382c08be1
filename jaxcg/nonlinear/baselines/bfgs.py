"""BFGS (Nocedal and Wright, *Numerical Optimization*, section 6.1)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.devices import matmul
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.info import Status
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchingMethod, SearchState, descend, steepest
from jaxcg.nonlinear.baselines._limits import require_small
from jaxcg.nonlinear.method import Method, Move


class BFGSState(NamedTuple):
    H: jax.Array
    blank: jax.Array  # Whether `H` has yet to be set.
    trail: SearchState


@pytree
class BFGS(SearchingMethod):
    """Search along `-H grad`, and update the dense `H` to `(I - ρ s yᵀ) H (I - ρ y sᵀ) + ρ s sᵀ`.

    Here `s` is the step, `y` the change in the gradient, and `ρ = 1/⟨s, y⟩`. For at most 5,000 unknowns.

    Args:
        line_search: Any of `jaxcg.line_search`. It tries the unit step first.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.BFGS())[0].round(3))
        [2. 2.]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 6.1.
    """

    line_search: LineSearch = StrongWolfe(c2=0.9)

    _takes_M: ClassVar[bool] = False

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        require_small("bfgs", "'cg' or 'lbfgs'", objective, x)
        return super()._prepare(objective, x)

    def _init(self, objective: Objective, x: PyTree) -> BFGSState:
        return BFGSState(
            jnp.eye(dimension(x), dtype=tree.scalar_dtype(x)), jnp.array(True), SearchState.start(x)
        )

    def _step(self, objective: Objective, point: Point, inner: BFGSState) -> Move:
        g, (downhill, slope) = flatten(point.grad), steepest(objective, point)
        quasi_newton = -matmul(inner.H, g)
        p = jnp.where(inner.blank, flatten(downhill), quasi_newton)
        slope = jnp.where(inner.blank, slope, jnp.sum(g * quasi_newton))
        guess = jnp.where(inner.blank, 0, 1)
        found = descend(objective, self.line_search, point, unflatten(p, point.x), inner.trail, guess, slope)

        s, y = found.step * p, flatten(found.point.grad) - g
        sy = jnp.sum(s * y)
        w = y / sy
        H = jnp.where(inner.blank, jnp.eye(g.size, dtype=g.dtype) / jnp.sum(w * y), inner.H)
        Hw = matmul(H, w)
        u = s * (1 / sy + jnp.sum(w * Hw)) / 2 - Hw
        usable = (sy > 0) & jnp.all(jnp.isfinite(u))
        H = jnp.where(usable, H + jnp.outer(u, s) + jnp.outer(s, u), inner.H)
        blank = (inner.blank & ~usable) | (found.status != Status.CONVERGED)
        return Move(found.point, BFGSState(H, blank, found.search), found.counts, found.failure(inner.blank))
