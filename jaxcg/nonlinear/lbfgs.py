"""Limited-memory BFGS (Nocedal and Wright, *Numerical Optimization*, section 7.2)."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import positive_count
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchingMethod, Trail, descend
from jaxcg.nonlinear.method import Move
from jaxcg.nonlinear.pairs import Pairs


class _Inner(NamedTuple):
    pairs: Pairs
    trail: Trail


@pytree
class LBFGS(SearchingMethod):
    """Search along `-H grad`, where `H` is `γ M` with the BFGS updates of the last `memory` steps.

    Args:
        memory: The number of steps to keep. Each takes two vectors.
        line_search: Any of `jaxcg.line_search`. It tries the unit step first.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.LBFGS(memory=5))[0].round(3))
        [2. 2.]

    Reference:
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization" (1989).
    """

    memory: int = static(default=10)
    line_search: LineSearch = StrongWolfe(c2=0.9)

    def __post_init__(self) -> None:
        positive_count(self.memory, "memory")

    def _start(self, objective: Objective, x: PyTree) -> _Inner:
        return _Inner(Pairs.empty(x, int(self.memory)), Trail.start(x))

    def _move(self, objective: Objective, point: Point, inner: _Inner) -> Move:
        pairs, unit = inner.pairs, power_of_two(objective.space.max_abs(point.grad))
        d = tree.negate(pairs.apply(objective, point.grad, 1 / unit))
        found = descend(objective, self.line_search, point, d, inner.trail, jnp.where(pairs.blank, 0, 1))
        remembered = pairs.remember(objective, found.step, d, tree.sub(found.point.grad, point.grad))
        inner = _Inner(remembered.forget(found.status != Status.CONVERGED), found.trail)
        return Move(found.point, inner, found.counts, found.failure(last_resort=pairs.blank))
