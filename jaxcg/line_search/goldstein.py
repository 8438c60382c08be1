"""Steps that meet the Goldstein conditions (Nocedal and Wright, *Numerical Optimization*, section 3.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow
from jaxcg.core.arguments import positive_count
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.struct import Scalar, pytree, static
from jaxcg.line_search._line import (
    Counts,
    Line,
    LineSearch,
    Outcome,
    armijo,
    check_fractions,
    conclude,
    quadratic,
    too_short_to_tell,
    within,
)


class _Search(NamedTuple):
    step: jax.Array
    short: jax.Array
    long: jax.Array
    trials: jax.Array
    status: jax.Array


@pytree
class Goldstein(LineSearch):
    """Find α with `φ(0) + (1 - c) α φ'(0) ≤ φ(α) ≤ φ(0) + c α φ'(0)`. Trials need values alone.

    Args:
        c: How close to the minimiser of a quadratic the step must be, between 0 and 1/2.
        max_steps: The most trials.

    Examples:
        >>> step, info = jaxcg.line_search.Goldstein().search(lambda t: (t - 3) ** 2)
        >>> print(f"{step:.2f}")
        3.00

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.1.
    """

    c: Scalar = 0.25
    max_steps: int = static(default=40)

    def __post_init__(self) -> None:
        check_fractions(self, highest=0.5, c=self.c)
        positive_count(self.max_steps, "max_steps")

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        origin, c = line.origin, jnp.asarray(self.c, step.dtype)

        def try_step(s: _Search) -> _Search:
            value = line.value(s.step)
            telling = ~too_short_to_tell(origin, s.step, value, line.rounding)
            too_long = telling & ~armijo(origin, s.step, value, c)
            too_short = telling & armijo(origin, s.step, value, 1 - c)
            short, long = jnp.where(too_short, s.step, s.short), jnp.where(too_long, s.step, s.long)
            # A trial keeps a tenth of the interval from its ends, or lengthens the step 2 to 100 times.
            margin = (long - short) / 10
            lowest = jnp.where(jnp.isinf(long), 2 * short, short + margin)
            highest = jnp.where(jnp.isinf(long), 100 * short, long - margin)
            fitted = within(quadratic(origin, s.step, value), lowest, highest, lowest)
            # If one trial was too short and another too long, interpolation has failed.
            fitted = jnp.where((short > 0) & jnp.isfinite(long), (short + long) / 2, fitted)
            status = select_status(
                (~too_long & ~too_short, Status.CONVERGED),
                ((short >= line.largest_step) | ((value == -jnp.inf) & (short > 0)), Status.UNBOUNDED),
                (s.trials + 1 >= self.max_steps, Status.LINE_SEARCH_FAILED),
            )
            step = jnp.where(status == Status.RUNNING, fitted, jnp.where(too_long, short, s.step))
            return _Search(step, short, long, s.trials + 1, status)

        start = _Search(
            step, jnp.zeros_like(step), jnp.full_like(step, jnp.inf), jnp.int32(0), as_status(Status.RUNNING)
        )
        end = control_flow.while_loop(lambda s: s.status == Status.RUNNING, try_step, start)
        found = conclude(line, end.step, end.status == Status.CONVERGED, Counts(values=end.trials))
        return found._replace(status=jnp.where(end.status == Status.UNBOUNDED, end.status, found.status))
