"""Steps that meet the Wolfe conditions (Nocedal and Wright, *Numerical Optimization*, section 3.1)."""

import jax
import jax.numpy as jnp

from jaxcg.core.arguments import positive_count
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search._bracketing import bracket
from jaxcg.line_search._line import Line, LineSearch, Outcome, check_fractions


@pytree
class Wolfe(LineSearch):
    """Find α with `φ(α) ≤ φ(0) + c1 α φ'(0)` and `φ'(α) ≥ c2 φ'(0)`.

    Once the change in φ is lost in rounding, the first condition is judged by the slopes.

    Args:
        c1: The fraction of the first-order decrease to demand.
        c2: The fraction of the slope that may remain.
        max_steps: The most trials.

    Examples:
        >>> step, info = jaxcg.line_search.Wolfe().search(lambda t: (t - 3) ** 2)
        >>> print(step)
        1.0

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.1.
    """

    c1: Scalar = 1e-4
    c2: Scalar = 0.9
    max_steps: int = static(default=40)

    def __post_init__(self) -> None:
        check_fractions(self, c1=self.c1, c2=self.c2)
        positive_count(self.max_steps, "max_steps")

    def _curvature_condition(self, ratio: jax.Array, c2: jax.Array) -> jax.Array:
        return ratio <= c2

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        c1, c2 = jnp.asarray(self.c1, step.dtype), jnp.asarray(self.c2, step.dtype)
        condition = lambda ratio, _: self._curvature_condition(ratio, c2)
        return bracket(line, step, c1, condition, line.rounding.likely, self.max_steps)


@pytree
class StrongWolfe(Wolfe):
    """Find α with `φ(α) ≤ φ(0) + c1 α φ'(0)` and `|φ'(α)| ≤ c2 |φ'(0)|`, by bracketing and zooming.

    Once the change in φ is lost in rounding, the first condition is judged by the slopes.

    Args:
        c1: The fraction of the first-order decrease to demand.
        c2: The fraction of the slope that may remain: 0.1 suits CG, and 0.9 Newton-like directions.
        max_steps: The most trials.

    Examples:
        >>> step, info = jaxcg.line_search.StrongWolfe(c2=0.01).search(lambda t: jnp.cos(t + 1))
        >>> print(f"{step + 1:.1f}")
        3.1

    Reference:
        Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease" (1994).
    """

    c2: Scalar = 0.1

    def _curvature_condition(self, ratio: jax.Array, c2: jax.Array) -> jax.Array:
        return jnp.abs(ratio) <= c2
