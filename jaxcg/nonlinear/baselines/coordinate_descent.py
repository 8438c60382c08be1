"""Coordinate descent (Nocedal and Wright, *Numerical Optimization*, section 9.3)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.info import Status, as_status
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchingMethod, SearchState, descend
from jaxcg.nonlinear.baselines._limits import require_small
from jaxcg.nonlinear.method import Method, Move


class CoordinateState(NamedTuple):
    steps: jax.Array  # For each coordinate, its last change per unit of gradient.
    trail: SearchState


class _Sweep(NamedTuple):
    position: jax.Array
    point: Point
    inner: CoordinateState
    counts: Counts
    failure: jax.Array


@pytree
class CoordinateDescent(SearchingMethod):
    """Search along each coordinate in turn. One iteration is one sweep. For at most 5,000 unknowns.

    Args:
        order: `"cyclic"` for 1, …, n; `"back-and-forth"` for 1, …, n, n - 1, …, 2.
        line_search: Any of `jaxcg.line_search`.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.CoordinateDescent())[0].round(3))
        [2. 2.]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 9.3.
    """

    order: str = static(default="cyclic")
    line_search: LineSearch = StrongWolfe()

    _takes_M: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.order not in ("cyclic", "back-and-forth"):
            raise ValueError(f"`order` must be 'cyclic' or 'back-and-forth', but is {self.order!r}.")

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        require_small("coordinate-descent", "'cg'", objective, x)
        return super()._prepare(objective, x)

    def _init(self, objective: Objective, x: PyTree) -> CoordinateState:
        return CoordinateState(jnp.zeros(dimension(x), tree.scalar_dtype(x)), SearchState.start(x))

    def _step(self, objective: Objective, point: Point, inner: CoordinateState) -> Move:
        n = dimension(point.x)
        visits = n if self.order == "cyclic" else max(2 * n - 2, 1)

        def visit(s: _Sweep) -> _Sweep:
            i = jnp.minimum(s.position, 2 * n - 2 - s.position)
            g, steps = flatten(s.point.grad)[i], s.inner.steps
            axis = unflatten(jnp.zeros_like(steps).at[i].set(-jnp.sign(g)), point.x)
            found = descend(objective, self.line_search, s.point, axis, s.inner.trail, steps[i] * jnp.abs(g))
            inner = CoordinateState(
                steps.at[i].set(jnp.where(found.step > 0, found.step / jnp.abs(g), 0)), found.search
            )
            # A sweep fails only if all of its searches do.
            failure = jnp.where(found.status == Status.LINE_SEARCH_FAILED, s.failure, found.failure())
            return _Sweep(s.position + 1, found.point, inner, s.counts.plus(found.counts), failure)

        start = _Sweep(
            jnp.int32(0), point, inner, Counts().plus(Counts()), as_status(Status.LINE_SEARCH_FAILED)
        )
        end = control_flow.while_loop(
            lambda s: (s.position < visits) & (s.failure != Status.UNBOUNDED), visit, start
        )
        return Move(end.point, end.inner, end.counts, end.failure)
