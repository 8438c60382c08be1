"""The loop of the Wolfe searches: widen an interval until it holds a minimiser, then narrow it.

Both phases share one loop, so the objective is compiled once. The interval is kept as by Hager and Zhang,
"A new conjugate gradient method with guaranteed descent and an efficient line search" (2005); the steps are
safeguarded as by Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease" (1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import packing, tree
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.line_search._line import (
    SIGNIFICANT,
    Counts,
    Line,
    Outcome,
    Sample,
    armijo,
    cubic,
    safeguarded_cubic,
    secant,
    within,
)

# Moré and Thuente's safeguards: an interval that two trials have not cut to this fraction is bisected, and a
# persistent widening goes this much farther than the last one did.
_LEAST_SHRINKAGE, _LEAST_GROWTH = 0.66, 1.1
# A trial stays this fraction of the interval from its ends, so that it tells something new.
_MARGIN = 1e-3
# The first two may be as short as this, so that a guess that is nearly right is not overshot.
_LEAST_FIRST_GROWTH = 0.01
# A cubic that has stopped short this often is given up for the secant.
_CUBIC_TRIALS = 4


class _Search(NamedTuple):
    low: Sample  # Low enough, and still falling.
    high: Sample  # Too high, or rising. Its step is infinite until one is found.
    best: Sample
    widths: tuple[jax.Array, jax.Array]  # Of the interval, one and two trials ago.
    step: jax.Array  # The next to try.
    trial: Sample
    extra: PyTree
    trials: jax.Array
    status: jax.Array
    done: jax.Array


def bracket(
    line: Line,
    step: jax.Array,
    c1: Scalar,
    curvature_condition: Callable[[jax.Array, jax.Array], jax.Array],
    noise: jax.Array,
    max_steps: int,
) -> Outcome:
    """Find a step of sufficient decrease that meets `curvature_condition(φ'(step)/φ'(0), is_first_trial)`.

    Where values differ by less than `noise`, the decrease is judged by the slopes instead.
    """
    origin, infinity = line.origin, jnp.full_like(step, jnp.inf)

    def try_step(s: _Search) -> _Search:
        trial, extra = line.evaluate(s.step)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        change, ratio = trial.value - origin.value, trial.slope / origin.slope
        decreased, below_rounding = armijo(origin, trial.step, trial.value, c1), jnp.abs(change) <= noise
        accepted = (
            finite
            & curvature_condition(ratio, s.trials == 0)
            & jnp.where(below_rounding, ratio >= 2 * c1 - 1, decreased)
        )

        falling = (
            finite & (decreased | below_rounding) & (trial.slope < 0) & (trial.value <= s.low.value + noise)
        )
        low, high = tree.where(falling, trial, s.low), tree.where(falling, s.high, trial)
        best = tree.where(finite & (trial.value < s.best.value), trial, s.best)
        width, trials = high.step - low.step, s.trials + 1
        proposal = jnp.where(
            jnp.isinf(width),
            _widen(s.low, low, trials, line),
            _narrow(low, high, width > _LEAST_SHRINKAGE * s.widths[1], trials, line),
        )

        overflowed = (trial.value == -jnp.inf) & (low.step > 0)
        unbounded = overflowed | (falling & (trial.step >= line.largest_step))
        # A trial that repeats its neighbour bit for bit did not change `x`.
        repeated = (
            (trial.value == s.low.value) & (trial.slope == s.low.slope) & below_rounding & jnp.isfinite(width)
        )
        exhausted = (
            repeated
            | (width <= line.rounding.epsilon * low.step)
            | (trials >= max_steps)
            | ~(origin.slope < 0)
        )
        ending = s.status != Status.RUNNING
        status = select_status(
            (ending, s.status),
            (accepted, Status.CONVERGED),
            (unbounded, Status.UNBOUNDED),
            (exhausted, Status.LINE_SEARCH_FAILED),
        )
        # A failed search spends one more trip on returning to its best step. To keep the gradient there
        # instead would cost every search two vectors.
        failed = status > Status.CONVERGED
        done = ending | accepted | (failed & (best.step == trial.step))
        step = jnp.where(failed, best.step, proposal)
        return _Search(low, high, best, (width, s.widths[0]), step, trial, extra, trials, status, done)

    start = _Search(
        low=origin,
        high=origin._replace(step=infinity),
        best=origin,
        widths=(infinity, infinity),
        step=step,
        trial=origin,
        extra=line.extra,
        trials=jnp.int32(0),
        status=as_status(Status.RUNNING),
        done=jnp.array(False),
    )
    end = packing.packed_while_loop(lambda s: ~s.done, try_step, start)
    return Outcome(end.trial, end.extra, end.status, Counts(gradients=end.trials))


def _interpolate(a: Sample, b: Sample, line: Line) -> jax.Array:
    significant = (b.step - a.step) * -a.slope > SIGNIFICANT * line.rounding.least
    return jnp.where(significant, cubic(a, b), secant(a, b))


def _widen(before: Sample, low: Sample, trials: jax.Array, line: Line) -> jax.Array:
    farthest = low.step * expansion_limit(trials, low.step)
    step = _interpolate(before, low, line)
    # If the values fall faster than the slopes predict, as when the gradient lacks a factor, the cubic always
    # gives a step that is too short.
    step = jnp.where((step > low.step) & (trials <= _CUBIC_TRIALS), step, secant(before, low))
    nearest = low.step + jnp.where(trials > 2, _LEAST_GROWTH, _LEAST_FIRST_GROWTH).astype(step.dtype) * (
        low.step - before.step
    )
    return jnp.minimum(within(step, nearest, farthest, farthest), line.largest_step)


def _narrow(low: Sample, high: Sample, slow: jax.Array, trials: jax.Array, line: Line) -> jax.Array:
    width = high.step - low.step
    shortest = width / expansion_limit(trials, width)
    # An interval that spans a decade is bisected on a logarithmic scale.
    wide = (low.step > 0) & (width > 10 * low.step)
    middle = jnp.where(wide, jnp.sqrt(low.step) * jnp.sqrt(high.step), low.step + width / 2)
    rose = high.value > low.value + SIGNIFICANT * line.rounding.least
    step = jnp.where(rose, safeguarded_cubic(low, high), _interpolate(low, high, line))
    blind = jnp.where(low.step > 0, middle, shortest)
    usable = jnp.isfinite(high.value) & (step > low.step) & (step < high.step)
    step = jnp.clip(step, low.step + 10 * _MARGIN * shortest, high.step - _MARGIN * width)
    return jnp.where(usable & ~slow, step, blind)


def expansion_limit(trials: jax.Array, like: jax.Array) -> jax.Array:
    """Return the factor by which a step may change. It grows, so that a wild guess costs few trials."""
    return jnp.where(trials > 4, 1e3, jnp.where(trials > 2, 1e2, 1e1)).astype(like.dtype)
