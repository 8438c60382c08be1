"""The loop of the Wolfe searches: widen an interval until it holds a minimiser, then narrow it.

Both phases share one loop, so the objective is compiled once. The interval is kept as by Hager and Zhang,
"A new conjugate gradient method with guaranteed descent and an efficient line search" (2005); the steps are
safeguarded as by Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease" (1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.line_search import interpolation
from jaxcg.line_search._line import Counts, Line, Outcome, Sample

# An interval that two trials have not cut to this fraction is bisected.
_LEAST_SHRINKAGE = 0.66
# Interpolation on values is trusted if they differ by this many rounding errors.
_SIGNIFICANT = 1e3


class _Search(NamedTuple):
    low: Sample  # Low enough, and still falling.
    high: Sample  # Too high, or rising. Its step is infinite until one is found.
    best: Sample
    widths: tuple[jax.Array, jax.Array]  # Of the interval, one and two trials ago.
    step: jax.Array  # The next to try.
    trial: Sample
    extra: PyTree
    trials: jax.Array
    verdict: jax.Array
    done: jax.Array


def bracket(
    line: Line,
    step: jax.Array,
    c1: Scalar,
    flat: Callable[[jax.Array, jax.Array], jax.Array],
    noise: jax.Array,
    max_steps: int,
) -> Outcome:
    """Find a step of sufficient decrease at which `flat(φ'(step)/φ'(0), is_first_trial)` holds.

    Where values differ by less than `noise`, the decrease is judged by the slopes instead.
    """
    origin, infinity = line.origin, jnp.full_like(step, jnp.inf)

    def try_step(s: _Search) -> _Search:
        trial, extra = line.evaluate(s.step)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        change, ratio = trial.value - origin.value, trial.slope / origin.slope
        armijo, blurred = change <= c1 * trial.step * origin.slope, jnp.abs(change) <= noise
        accepted = finite & flat(ratio, s.trials == 0) & jnp.where(blurred, ratio >= 2 * c1 - 1, armijo)

        falling = finite & (armijo | blurred) & (trial.slope < 0) & (trial.value <= s.low.value + noise)
        low, high = tree.where(falling, trial, s.low), tree.where(falling, s.high, trial)
        best = tree.where(finite & (trial.value < s.best.value), trial, s.best)
        width, trials = high.step - low.step, s.trials + 1
        proposal = jnp.where(
            jnp.isinf(width),
            _widen(s.low, low, trials, line),
            _narrow(low, high, width > _LEAST_SHRINKAGE * s.widths[1], trials, line),
        )

        overflowed = (trial.value == -jnp.inf) & (low.step > 0)
        unbounded = overflowed | (falling & (trial.step >= line.horizon))
        # A trial that repeats its neighbour bit for bit did not change `x`.
        repeated = (trial.value == s.low.value) & (trial.slope == s.low.slope) & blurred & jnp.isfinite(width)
        exhausted = (
            repeated | (width <= line.epsilon * low.step) | (trials >= max_steps) | ~(origin.slope < 0)
        )
        ending = s.verdict != Status.RUNNING
        verdict = first(
            (ending, s.verdict),
            (accepted, Status.CONVERGED),
            (unbounded, Status.UNBOUNDED),
            (exhausted, Status.LINE_SEARCH_FAILED),
        )
        # A failed search spends one more trip on returning to its best step. To keep the gradient there
        # instead would cost every search two vectors.
        failed = verdict > Status.CONVERGED
        done = ending | accepted | (failed & (best.step == trial.step))
        step = jnp.where(failed, best.step, proposal)
        return _Search(low, high, best, (width, s.widths[0]), step, trial, extra, trials, verdict, done)

    start = _Search(
        low=origin,
        high=origin._replace(step=infinity),
        best=origin,
        widths=(infinity, infinity),
        step=step,
        trial=origin,
        extra=line.extra,
        trials=jnp.int32(0),
        verdict=first(),
        done=jnp.array(False),
    )
    end = control_flow.while_loop(lambda s: ~s.done, try_step, start)
    return Outcome(end.trial, end.extra, end.verdict, Counts(gradients=end.trials))


def _interpolate(a: Sample, b: Sample, line: Line) -> jax.Array:
    significant = (b.step - a.step) * -a.slope > _SIGNIFICANT * line.rounding
    return jnp.where(significant, interpolation.cubic(a, b), interpolation.secant(a, b))


def _widen(before: Sample, low: Sample, trials: jax.Array, line: Line) -> jax.Array:
    farthest = low.step * boldness(trials, low.step)
    step = _interpolate(before, low, line)
    step = jnp.where(step > low.step, step, interpolation.secant(before, low))
    nearest = low.step + jnp.where(trials > 2, 1.1, 0.01).astype(step.dtype) * (low.step - before.step)
    return jnp.minimum(interpolation.within(step, nearest, farthest, farthest), line.horizon)


def _narrow(low: Sample, high: Sample, slow: jax.Array, trials: jax.Array, line: Line) -> jax.Array:
    width = high.step - low.step
    shortest = width / boldness(trials, width)
    wide = (low.step > 0) & (width > 10 * low.step)
    middle = jnp.where(wide, jnp.sqrt(low.step) * jnp.sqrt(high.step), low.step + width / 2)
    step = _interpolate(low, high, line)
    # Against a steep wall a cubic retreats by a third at most, where the quadratic goes too far.
    cautious = interpolation.quadratic(low, high.step, high.value)
    walled = (high.value > low.value + _SIGNIFICANT * line.rounding) & (cautious < step)
    step = jnp.where(walled, low.step + jnp.sqrt(step - low.step) * jnp.sqrt(cautious - low.step), step)
    blind = jnp.where(low.step > 0, middle, shortest)
    usable = jnp.isfinite(high.value) & (step > low.step) & (step < high.step)
    step = jnp.clip(step, low.step + shortest / 100, high.step - width / 1000)
    return jnp.where(usable & ~slow, step, blind)


def boldness(trials: jax.Array, like: jax.Array) -> jax.Array:
    """Return the factor by which a step may change. It grows, so that a wild guess costs few trials."""
    return jnp.where(trials > 4, 1e3, jnp.where(trials > 2, 1e2, 1e1)).astype(like.dtype)
