"""Steepest descent (Nocedal and Wright, *Numerical Optimization*, section 3.3)."""

from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchingMethod, SearchState, descend, steepest
from jaxcg.nonlinear.method import Move


@pytree
class SteepestDescent(SearchingMethod):
    """Search along `-M grad`. A baseline: its iterations grow with the condition number, CG's with the root.

    Args:
        line_search: Any of `jaxcg.line_search`.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.SteepestDescent())[0].round(3))
        [2. 2.]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.3.
    """

    line_search: LineSearch = StrongWolfe()

    def _init(self, objective: Objective, x: PyTree) -> SearchState:
        return SearchState.start(x)

    def _step(self, objective: Objective, point: Point, inner: SearchState) -> Move:
        direction, slope = steepest(objective, point)
        found = descend(objective, self.line_search, point, direction, inner, step=None, slope=slope)
        return Move(found.point, found.search, found.counts, found.failure())
