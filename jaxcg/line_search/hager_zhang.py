"""Hager and Zhang's approximate Wolfe search, which goes on working once values are lost in rounding."""

import jax
import jax.numpy as jnp

from jaxcg.core.arguments import nonnegative, positive_count
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search._bracketing import bracket
from jaxcg.line_search._line import Counts, Line, LineSearch, Outcome, check_fractions
from jaxcg.line_search.exact import step_from_value


@pytree
class HagerZhang(LineSearch):
    """Find α that meets the Wolfe conditions, or else `(2 c1 - 1) φ'(0) ≥ φ'(α) ≥ c2 φ'(0)`.

    The second form applies where `|φ(α) - φ(0)| ≤ epsilon |φ(0)|`. It needs slopes alone, so it locates a
    minimiser to all of the digits, where values give half. The first trial is the minimiser of a parabola
    through one extra value.

    Args:
        c1: The fraction of the first-order decrease to demand (their δ), below 1/2.
        c2: The fraction of the slope that may remain (their σ).
        epsilon: The relative error of a value. It is raised to what rounding alone causes.
        max_steps: The most trials.

    Examples:
        >>> step, info = jaxcg.line_search.HagerZhang().search(lambda t: (t - 3) ** 2)
        >>> print(f"{step:.2f}")
        3.00

    Reference:
        Hager and Zhang, "A new conjugate gradient method with guaranteed descent and an efficient line
        search" (2005).
    """

    c1: Scalar = 0.1
    c2: Scalar = 0.9
    epsilon: Scalar = 1e-6
    max_steps: int = static(default=40)

    def __post_init__(self) -> None:
        check_fractions(self, c1=self.c1, c2=self.c2)
        check_fractions(self, highest=0.5, c1=self.c1)
        positive_count(self.max_steps, "max_steps")
        if type(self.epsilon) in (int, float):
            nonnegative(self.epsilon, "epsilon")

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        c1, c2, epsilon = (jnp.asarray(c, step.dtype) for c in (self.c1, self.c2, self.epsilon))
        noise = jnp.maximum(epsilon * line.rounding.magnitude, line.rounding.likely)
        found = bracket(line, step_from_value(line, step), c1, lambda r, _: r <= c2, noise, self.max_steps)
        return found._replace(counts=found.counts.plus(Counts(values=1)))
