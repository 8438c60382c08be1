"""Armijo backtracking with interpolation (Nocedal and Wright, *Numerical Optimization*, section 3.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow
from jaxcg.core.arguments import positive_count
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search._line import (
    Counts,
    Line,
    LineSearch,
    Outcome,
    armijo,
    check_fractions,
    conclude,
    cubic_of_values,
    quadratic,
    too_short_to_tell,
    within,
)


class _Search(NamedTuple):
    step: jax.Array
    last_step: jax.Array
    last_value: jax.Array
    trials: jax.Array
    accepted: jax.Array


@pytree
class Backtracking(LineSearch):
    """Shorten α until `φ(α) ≤ φ(0) + c1 α φ'(0)`, by quadratic and then cubic interpolation.

    Trials need values alone. The first guess is never lengthened, which suits Newton-like directions.

    Args:
        c1: The fraction of the first-order decrease to demand.
        max_steps: The most trials. Each shortens the step by a factor between 2 and 10.

    Examples:
        >>> step, info = jaxcg.line_search.Backtracking().search(lambda t: (t - 3) ** 2, step=10.0)
        >>> print(f"{step:.2f}")
        3.00

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.5.
    """

    c1: Scalar = 1e-4
    max_steps: int = static(default=40)

    def __post_init__(self) -> None:
        check_fractions(self, c1=self.c1)
        positive_count(self.max_steps, "max_steps")

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        origin, c1 = line.origin, jnp.asarray(self.c1, step.dtype)

        def try_step(s: _Search) -> _Search:
            value = line.value(s.step)
            accepted = armijo(origin, s.step, value, c1) | too_short_to_tell(
                origin, s.step, value, line.rounding
            )
            cubic = cubic_of_values(origin, (s.step, s.last_step), (value, s.last_value))
            shorter = jnp.where(jnp.isfinite(s.last_value), cubic, quadratic(origin, s.step, value))
            shorter = within(shorter, s.step / 10, s.step / 2, s.step / 10)
            return _Search(jnp.where(accepted, s.step, shorter), s.step, value, s.trials + 1, accepted)

        start = _Search(step, step, jnp.full_like(step, jnp.inf), jnp.int32(0), jnp.array(False))
        end = control_flow.while_loop(lambda s: ~s.accepted & (s.trials < self.max_steps), try_step, start)
        return conclude(line, jnp.where(end.accepted, end.step, 0), end.accepted, Counts(values=end.trials))
