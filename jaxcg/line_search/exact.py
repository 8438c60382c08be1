"""The step to the minimum of the local quadratic."""

import jax
import jax.numpy as jnp

from jaxcg.core.struct import pytree, static
from jaxcg.line_search._line import Counts, Line, LineSearch, Outcome, quadratic
from jaxcg.line_search.probing import clear_of_rounding
from jaxcg.line_search.wolfe import Wolfe


@pytree
class Exact(LineSearch):
    """Take `α = -φ'(0)/φ''(0)`, which is exact on a quadratic.

    Elsewhere that step may be too long or too short for the Wolfe conditions, or φ''(0) may not be positive.
    `Wolfe()` then takes over from it.

    Args:
        curvature: `"hvp"` finds φ''(0) from one Hessian-vector product, and `"value"` from one extra value.

    Examples:
        >>> step, info = jaxcg.line_search.Exact().search(lambda t: (t - 3) ** 2)
        >>> print(step)
        3.0

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.3.
    """

    curvature: str = static(default="hvp")

    def __post_init__(self) -> None:
        if self.curvature not in ("hvp", "value"):
            raise ValueError(f"`curvature` must be 'hvp' or 'value', but is {self.curvature!r}.")

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        if self.curvature == "hvp":
            step, cost = _or_else(-line.origin.slope / line.curvature(), step, line), Counts(hvps=1)
        else:
            step, cost = step_from_value(line, step), Counts(values=1)
        found = Wolfe()._run(line, step)
        return found._replace(counts=found.counts.plus(cost))


def step_from_value(line: Line, step: jax.Array) -> jax.Array:
    """Return the minimiser of the parabola through one value near `step`, or `step` if there is none."""
    # This search does not estimate how far φ stays quadratic, so it probes only far enough to be clear of
    # rounding errors.
    probe = clear_of_rounding(
        line._replace(quadratic_range=jnp.minimum(line.quadratic_range, line.rounding.epsilon**0.5)), step
    )
    return _or_else(quadratic(line.origin, probe, line.value(probe)), step, line)


def _or_else(vertex: jax.Array, step: jax.Array, line: Line) -> jax.Array:
    return jnp.where((vertex > 0) & (vertex < line.largest_step), vertex, step)
