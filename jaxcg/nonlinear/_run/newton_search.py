"""The search along the Newton step of a check: shorten it until it is seen to make progress.

Progress is a fall in the value. Where rounding hides that, it is a gradient that behaves as the Hessian
predicts. The trials that fail measure the noise in the value (Moré and Wild, "Estimating computational
noise", 2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.space import over_power_of_two, ratio
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import Sample, armijo
from jaxcg.nonlinear._run.objective import Objective, Point

# Each trial is a quarter of the last, so that all of them span 18 decades.
_SHRINK, _MOST_TRIALS = 4, 30
# A trial that overflows is cut to this many times the magnitudes of the unknowns, however long it was. The
# two trials after it then come down to those magnitudes.
_AFTER_OVERFLOW = 16
# After this many trials, a smooth function differs from its trapezium rule by only 1/64³ of its nonlinearity.
# What differs more is noise. As many trials again are given to measuring it.
_LONG_TRIALS = 3
# The largest of a few samples of the noise, times this, bounds the next ones.
_NOISE_MARGIN = 4
# Armijo's constant. The usual 1e-4 would let a wild step land on any plateau that lies lower.
_SUFFICIENT = 0.2
# If a step changes no unknown by more than this share of its size, the slopes at its two ends describe it.
MODERATE_CHANGE = 0.25
# If it changes some unknown by more than this share, those slopes are not noise.
SMALL_CHANGE = 0.01


class NewtonLine(NamedTuple):
    """A step, and what is known of it before the search.

    Attributes:
        left_out: The unknowns whose entries of the gradient do not count.
        weights: `1 / √diag(H)`, which takes the units out of a gradient.
        longest: The share of the step to try first.
        change: The largest change in an unknown, over its own size.
        length: The largest change in an unknown, over its magnitude with what is coupled to it.
        resolution: The length that is negligible.
        noise: The least noise that the value has.
        promise_is_below_noise: Whether the decrease that the whole step promises is below that.
        judge_by_slopes: Whether a step cut to `MODERATE_CHANGE` also promises less than the noise, although
            the gradient is more than rounding error. Slopes then judge a trial, in place of the value.
        is_way_back: Whether the step leads back to the start. It is then tried once, and taken unless the
            value rises.
    """

    step: PyTree
    left_out: PyTree
    weights: PyTree
    longest: jax.Array
    change: jax.Array
    length: jax.Array
    resolution: float
    noise: jax.Array
    promise_is_below_noise: jax.Array
    judge_by_slopes: jax.Array
    is_way_back: jax.Array


class NewtonTrial(NamedTuple):
    """The last point tried, at the share `t` of the step, and what the search has learnt.

    Attributes:
        contraction: The factor by which the weighted gradient shrank.
        refused_rise: If the first trial shrank the gradient and was refused for a rise in the value, that
            rise. Otherwise infinite.
        met_non_finite: Whether even a short trial gave a NaN or an infinity.
    """

    point: Point
    t: jax.Array
    tries: jax.Array
    contraction: jax.Array
    noise: jax.Array
    refused_rise: jax.Array
    met_non_finite: jax.Array
    accepted: jax.Array
    done: jax.Array


def search(objective: Objective, point: Point, line: NewtonLine) -> NewtonTrial:
    """Shorten the step until it makes progress, or no shorter one could show any."""
    space, dtype = objective.space, point.value.dtype
    # Each trial masks and weighs its own gradient, so that the loop holds no further vectors.
    # A product with zero keeps a NaN, which must still refuse the trial.
    kept = lambda grad: jax.tree.map(lambda out, g: jnp.where(out, 0 * g, g), line.left_out, tree.widen(grad))
    scale = over_power_of_two(space.max_abs(tree.multiply(line.weights, kept(point.grad))))
    weighted = lambda grad: tree.scale(scale, tree.multiply(line.weights, kept(grad)))
    dots = lambda *pairs: [product.astype(dtype) for product in space.dots(*pairs)]
    first = weighted(point.grad)
    first_slope, first_square = dots((kept(point.grad), line.step), (first, first))
    origin = Sample(jnp.zeros((), dtype), point.value, first_slope)

    def attempt(last: NewtonTrial) -> NewtonTrial:
        # The first trial is repeated if the noise turns out to explain the rise for which it was refused.
        is_first, is_retry = last.tries == 0, (last.tries > _LONG_TRIALS) & (last.refused_rise <= last.noise)
        longest = jnp.where(jnp.isfinite(last.point.value), 1, _AFTER_OVERFLOW / line.length)
        t = jnp.where(is_first | is_retry, line.longest, jnp.fmin(last.t / _SHRINK, longest))
        trial = objective.evaluate(tree.axpy(t, line.step, point.x))
        now, difference = weighted(trial.grad), weighted(tree.sub(trial.grad, point.grad))
        slope, square, moved = dots((kept(trial.grad), line.step), (now, now), (difference, difference))
        rise, contraction = trial.value - point.value, jnp.sqrt(ratio(square, first_square))
        is_finite = jnp.isfinite(rise) & jnp.isfinite(slope)

        value_fell = armijo(origin, t, trial.value, _SUFFICIENT) & (-rise > last.noise)
        value_stayed = rise <= jnp.maximum(objective.rounding(point).worst, last.noise)
        # Noise alone often shrinks a gradient a little, so this counts only for a long trial.
        gradient_shrank = (contraction <= 1 - t / 2) & (t >= 1 / _SHRINK)
        is_smooth = moved <= (2 * t) ** 2 * first_square
        slopes_fell = line.judge_by_slopes & _slopes_show_progress(line, t, first_slope, slope, is_smooth)
        made_progress = value_fell | (value_stayed & (gradient_shrank | slopes_fell))
        accepted = is_finite & jnp.where(line.is_way_back, rise <= last.noise, made_progress)

        # A slope that changes much over a short step shows a kink, which is not noise.
        is_short = (last.tries >= _LONG_TRIALS) & ~is_retry
        shows_noise = is_short & is_finite & (abs(slope - first_slope) <= -first_slope / 2)
        defect = abs(rise - t * (first_slope + slope) / 2)
        noise = jnp.maximum(last.noise, jnp.where(shows_noise, _NOISE_MARGIN * defect, 0))
        first_rise = jnp.where(is_finite & gradient_shrank, rise, jnp.inf)
        refused_rise = jnp.where(is_first, first_rise, last.refused_rise)

        value_shows_nothing = (-t * first_slope <= noise) & (abs(rise) <= noise)
        noise_is_known = line.promise_is_below_noise | (last.tries + 1 >= 2 * _LONG_TRIALS)
        overshot = is_first & ~(abs(slope) <= -2 * first_slope)
        slopes_may_show = (
            line.judge_by_slopes & (t * line.length > _SHRINK * line.resolution) & (slope != first_slope)
        )
        gives_up = value_shows_nothing & noise_is_known & ~overshot & ~slopes_may_show
        is_last = line.is_way_back | is_retry | (last.tries + 1 >= _MOST_TRIALS)
        return NewtonTrial(
            point=trial,
            t=t,
            tries=last.tries + 1,
            contraction=contraction,
            noise=noise,
            refused_rise=refused_rise,
            met_non_finite=last.met_non_finite | (is_short & (t * line.length <= 1) & ~is_finite),
            accepted=accepted,
            done=accepted | is_last | (gives_up & (refused_rise > noise)),
        )

    zero, no = origin.step, jnp.bool_(False)
    start = NewtonTrial(
        point=point,
        t=zero,
        tries=jnp.int32(0),
        contraction=zero,
        noise=line.noise,
        refused_rise=zero + jnp.inf,
        met_non_finite=no,
        accepted=no,
        done=no,
    )
    return control_flow.while_loop(lambda trial: ~trial.done, attempt, start)


def _slopes_show_progress(
    line: NewtonLine, t: jax.Array, first: jax.Array, slope: jax.Array, is_smooth: Any
) -> jax.Array:
    """Judge the share `t` of the step by its `first` and last `slope` alone."""
    # Over a moderate change, apply Armijo's test to the trapezium rule.
    is_moderate = (t * line.change >= SMALL_CHANGE) & (t * line.change <= 2 * MODERATE_CHANGE)
    stays_downhill = is_moderate & ((first + slope) / 2 <= _SUFFICIENT * first)
    # Over any part of a Newton step, the slope should change by that same share. Noise seldom does.
    is_as_predicted = is_smooth & (abs(abs(slope - first) + t * first) <= -t * first / 2)
    return stays_downhill | (is_as_predicted & (t < 1) & (t * line.length > line.resolution))
