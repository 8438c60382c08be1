"""Nonlinear conjugate gradients (Nocedal and Wright, *Numerical Optimization*, section 5.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.nonlinear.descent import Trail, descend
from jaxcg.nonlinear.method import Method, Move
from jaxcg.nonlinear.objective import Objective, Point


class _Inner(NamedTuple):
    d: PyTree
    y: PyTree
    fresh: jax.Array
    trail: Trail


@pytree
class NonlinearCG(Method):
    """Nonlinear conjugate gradients."""

    line_search: LineSearch = StrongWolfe()

    def _start(self, objective: Objective, x: PyTree) -> _Inner:
        return _Inner(tree.zeros_like(x), tree.zeros_like(x), jnp.array(True), Trail.start(x))

    def _move(self, objective: Objective, point: Point, inner: _Inner) -> Move:
        dot = objective.space.dot
        z = objective.precondition(
            tree.scale(1 / power_of_two(objective.space.max_abs(point.grad)), point.grad)
        )
        beta = jnp.maximum(dot(z, inner.y) / dot(inner.d, inner.y), 0)
        fresh = inner.fresh | ~(beta * dot(point.grad, inner.d) < dot(point.grad, z))
        d = tree.axpy(jnp.where(fresh, 0, beta), inner.d, tree.negate(z))
        slope = dot(point.grad, d)
        found = descend(objective, self.line_search, point, d, inner.trail, inner.trail.fall / -slope, slope)
        y = tree.sub(found.point.grad, point.grad)
        inner = _Inner(d, y, found.status != Status.CONVERGED, found.trail)
        return Move(found.point, inner, found.counts, found.failure(fresh))
