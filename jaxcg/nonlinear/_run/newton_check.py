"""The test by which `minimize` and `least_squares` end.

A method's own steps show nothing about the directions that it has not tried. So when a method seems to be
finished, or fails, its result is checked with a Newton step `s`:

    s = the Newton step                             (newton_step.py)
    shorten s until it is seen to make progress     (_search)
    if s changed no unknown by more than the resolution:            CONVERGED
    elif it made progress:                                          go on
    elif the decrease that it promised is below the value's noise:  CONVERGED
    else:                                                           a failure

Progress is a fall in the value or, if rounding hides that, a gradient that changes as predicted. The failed
trials measure the noise in the value (Moré and Wild, "Estimating computational noise", 2011).

Unknowns of small effect get a step of their own first, from which the dominant ones are left out. So large
residuals in one part of a problem do not loosen the test for another part.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import Map
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import SIGNIFICANT, Counts, Sample, armijo
from jaxcg.nonlinear._run.box import without
from jaxcg.nonlinear._run.newton_step import FORCING, Newton, NewtonStep
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameter_sizes import change_by_own_size

# No resolution is finer than this many epsilons.
_EPSILONS_IN_X = 8
# A method asks for a check at this many resolutions from the minimiser. One Newton step covers that distance,
# with a digit to spare.
_RESOLUTIONS_AT_CHECK = 0.1 / FORCING
# Each trial is a quarter of the last, so that all of them span 18 decades.
_SHRINK, _MOST_TRIALS = 4, 30
# After this many trials, a smooth function differs from its trapezium rule by only 1/64³ of its nonlinearity.
# What differs more is noise. As many trials again are given to measuring it.
_LONG_TRIALS = 3
# The largest of a few samples of the noise, times this, bounds the next ones.
_NOISE_MARGIN = 4
# Armijo's constant. The usual 1e-4 would let a wild step land on any plateau that lies lower.
_SUFFICIENT = 0.2
# A step that the value cannot judge changes no unknown by more than the first share of its size, so that the
# slopes at its ends describe it. Over more than the second share, a slope that stays downhill is not noise.
_LONGEST_UNSEEN, _SHORTEST_UNSEEN = 0.25, 0.01


class Phase(enum.IntEnum):
    """What the next iteration of a run is. Checkpoints store the numbers, so they never change."""

    METHOD = 0
    """A step of the method."""
    CHECK = 1
    """A check."""
    CHECK_WHILE_FALLING = 2
    """A check after a step that still lowered the value. If the check fails, the method may go on."""
    CHECK_ALL = 3
    """A check that leaves no unknown out."""


def select_phase(*cases: tuple[Any, Phase]) -> jax.Array:
    """Return the phase of the first `(condition, phase)` pair that holds, or else `Phase.METHOD`."""
    result = jnp.int32(Phase.METHOD)
    for condition, phase in reversed(cases):
        result = jnp.where(condition, jnp.int32(phase), result)
    return result


def attainable(resolution: float, epsilon: float) -> float:
    """Return the relative error that counts as negligible: `resolution`, if the precision allows it."""
    return max(resolution, _EPSILONS_IN_X * epsilon)


def worth_checking(resolution: float, epsilon: float) -> float:
    """Return the relative error at which a method should ask for a check."""
    return _RESOLUTIONS_AT_CHECK * attainable(resolution, epsilon)


class Findings(NamedTuple):
    """What a check has found.

    Attributes:
        moved: Whether some share of the step made progress, and was taken.
        was_newton_like: Whether the whole step was taken, and all curvatures were positive.
        step_is_negligible: Whether the error that is left is below the resolution, in every unknown.
        step_exists: Whether the solve ended properly or promised a decrease. If not, it shows nothing.
        decrease_is_noise: Whether the promised decrease, or the whole gradient, is rounding error.
        at_saddle: Whether the step was along a negative curvature, from a stationary point.
        left_some_out: Whether the step was for the unknowns of small effect alone.
        met_non_finite: Whether even a short step gave a NaN or an infinity.
    """

    moved: Any
    was_newton_like: Any
    step_is_negligible: Any
    step_exists: Any
    decrease_is_noise: Any
    at_saddle: Any
    left_some_out: Any
    met_non_finite: Any


def decide(found: Findings, phase: Any, may_converge: bool) -> tuple[jax.Array, jax.Array]:
    """Return the status after a check in this `phase`, and the next phase.

    Under a tolerance of the caller's a check may not converge. It can only go on, or fail.
    """
    found = Findings(*map(jnp.asarray, found))
    is_stationary = found.step_is_negligible | (~found.moved & found.decrease_is_noise)
    is_minimum = is_stationary & found.step_exists & ~found.at_saddle
    status = select_status(
        (found.left_some_out, Status.RUNNING),
        (is_minimum & may_converge, Status.CONVERGED),
        (found.moved, Status.RUNNING),
        (is_stationary | found.at_saddle, Status.STAGNATED),
        # Far from a minimum, as on the flat side of an exponential, a method may go on where Newton cannot.
        (phase == Phase.CHECK_WHILE_FALLING, Status.RUNNING),
        (found.met_non_finite, Status.NON_FINITE),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    next_phase = select_phase(
        (found.left_some_out & ~found.moved, Phase.CHECK_ALL),
        (found.left_some_out | found.was_newton_like, Phase.CHECK),
    )
    return status, next_phase


class Verdict(NamedTuple):
    """The outcome of `check`."""

    point: Point
    moved: jax.Array
    left_out: PyTree
    status: jax.Array
    phase: jax.Array
    tolerance: jax.Array  # The gradient at which the test would just hold.
    counts: Counts


def check(
    objective: Objective,
    point: Point,
    x0: PyTree,
    phase: jax.Array,
    counts: Counts,
    *,
    resolution: float,
    may_converge: bool,
    reach: Callable[[PyTree], Any] = lambda step: 1,
    stand_in: Map | None = None,
) -> Verdict:
    """Take a Newton step from `point`, and tell whether the run has converged, has failed, or goes on.

    `counts` are the run's so far, and `reach(step)` is the share of a step that may be taken. For `x0` and
    `stand_in`, see `Newton`.
    """
    space, epsilon, dtype = objective.space, objective.epsilon(point.x), point.value.dtype
    work, may_leave_out = counts.gradients + counts.hvps, phase != Phase.CHECK_ALL
    newton = Newton(objective, point, x0, work, may_leave_out, stand_in).step()
    grad = objective.projected(point).grad
    promised = abs(space.dot(without(newton.left_out, point.grad), newton.step)).astype(dtype) / 2
    noise = _least_noise(objective, point, newton)

    change = change_by_own_size(space, newton.step, point.x, x0).astype(dtype)
    step, at_saddle = newton.step, jnp.bool_(False)
    if newton.escape is not None:
        is_stationary = (promised <= SIGNIFICANT * noise) & (change <= _SHORTEST_UNSEEN)
        at_saddle = ~newton.convex & is_stationary & (noise > 0) & _is_all(space, newton)
        step = tree.where(at_saddle, newton.escape, step)
    length = newton.sizes.relative_length(space, step) / attainable(resolution, epsilon)
    grad_is_noise = newton.sizes.is_rounding_error(space, grad, epsilon)
    is_invisible = ~at_saddle & (promised <= noise)
    longest_unseen = jnp.minimum(_LONGEST_UNSEEN / change, 1)
    by_slopes = ~at_saddle & (longest_unseen * promised <= noise) & ~grad_is_noise
    line = _Line(
        step,
        longest=jnp.minimum(jnp.where(by_slopes & is_invisible, longest_unseen, 1), reach(step)),
        shortest_downhill=jnp.where(by_slopes, _SHORTEST_UNSEEN / change, jnp.inf),
        shortest=jnp.where(by_slopes, 1 / length, jnp.inf).astype(dtype),
        is_invisible=is_invisible,
    )
    trial = _search(objective, point, newton, line, noise)

    # A whole step that shrinks the gradient by the factor θ leaves an error of about θ times its length.
    is_whole = trial.accepted & (trial.t == 1)
    error = length * jnp.where(is_whole, jnp.clip(trial.contraction, FORCING, 1), 1)
    found = Findings(
        moved=trial.accepted,
        was_newton_like=is_whole & newton.convex,
        step_is_negligible=(error <= 1) & newton.complete,
        step_exists=(promised > 0) | newton.complete,
        decrease_is_noise=(promised <= trial.noise) | grad_is_noise,
        at_saddle=at_saddle,
        left_some_out=~_is_all(space, newton),
        met_non_finite=trial.met_non_finite,
    )
    after = tree.where(trial.accepted, trial.point, point)
    grad_norm = space.max_abs(objective.projected(after).grad)
    ended_in_noise = ~found.moved & found.decrease_is_noise & ~found.step_is_negligible
    tolerance = grad_norm / jnp.where(ended_in_noise | ~(error > 0), 1, error)
    counts = counts.plus(newton.counts).plus(Counts(gradients=trial.tries))
    return Verdict(
        after, found.moved, newton.left_out, *decide(found, phase, may_converge), tolerance, counts
    )


def _is_all(space: Any, newton: NewtonStep) -> jax.Array:
    """Tell whether the step left no unknown out."""
    return space.max_abs(jax.tree.map(lambda a: a.astype(jnp.float32), newton.left_out)) == 0


def _least_noise(objective: Objective, point: Point, newton: NewtonStep) -> jax.Array:
    """Return the rounding error of the value. Even at a minimum of zero, rounding `x` changes the value."""
    epsilon, x = _EPSILONS_IN_X * objective.epsilon(point.x), tree.widen(point.x)
    effects = jax.tree.map(lambda a, w: jnp.where(w > 0, epsilon * abs(a) / w, 0), x, newton.sizes.weights)
    return objective.rounding(point).likely + objective.space.dot(effects, effects).astype(point.value.dtype)


class _Line(NamedTuple):
    """A step, and the shares of it that may be taken.

    Attributes:
        longest: The first share to try.
        shortest_downhill: Down to this share, it is progress if the slope stays downhill.
        shortest: Down to this one, it is progress if the gradient changes as predicted.
        is_invisible: Whether the value cannot show even the decrease that the whole step promises.
    """

    step: PyTree
    longest: jax.Array
    shortest_downhill: jax.Array
    shortest: jax.Array
    is_invisible: jax.Array


class _Trial(NamedTuple):
    """The last point tried, at the share `t` of the step, and what the search has learnt."""

    point: Point
    t: jax.Array
    tries: jax.Array
    contraction: jax.Array  # The factor by which the weighted gradient shrank.
    noise: jax.Array
    # If the whole step shrank the gradient and was refused for a rise in the value, that rise; else infinite.
    refused_rise: jax.Array
    met_non_finite: jax.Array
    accepted: jax.Array
    done: jax.Array


def _search(objective: Objective, point: Point, newton: NewtonStep, line: _Line, noise: jax.Array) -> _Trial:
    """Shorten the step until it makes progress, or no shorter one could show any."""
    space, dtype, step = objective.space, point.value.dtype, line.step
    step_in_slope = without(newton.left_out, step)
    slope_at = lambda at: space.dot(at.grad, step_in_slope).astype(dtype)
    origin = Sample(jnp.zeros((), dtype), point.value, slope_at(point))
    weights = without(newton.left_out, newton.sizes.weights)
    unit = power_of_two(space.max_abs(tree.multiply(weights, tree.widen(point.grad))))
    weighted = lambda grad: tree.scale(1 / unit, tree.multiply(weights, tree.widen(grad)))
    first = weighted(point.grad)
    first_square = space.dot(first, first)

    def attempt(last: _Trial) -> _Trial:
        # The whole step is tried again if the noise turns out to explain the rise for which it was refused.
        is_retry = (last.tries > _LONG_TRIALS) & (last.refused_rise <= last.noise)
        t = jnp.where(is_retry | (last.tries == 0), line.longest.astype(dtype), last.t / _SHRINK)
        trial = objective.evaluate(tree.axpy(t, step, point.x))
        rise, slope = trial.value - point.value, slope_at(trial)
        now = weighted(trial.grad)
        change = tree.sub(now, first)
        contraction = jnp.sqrt(ratio(space.dot(now, now), first_square))
        is_finite = jnp.isfinite(rise) & jnp.isfinite(slope)

        value_fell = armijo(origin, t, trial.value, _SUFFICIENT) & (-rise > last.noise)
        value_stayed = rise <= jnp.maximum(objective.rounding(point).worst, last.noise)
        # Noise alone often shrinks a gradient a little, so this counts only for the two longest trials.
        gradient_shrank = (contraction.astype(dtype) <= 1 - t / 2) & (t >= 1 / _SHRINK)
        # Along a Newton step the slope, and the gradient as a whole, change by about the share `t`.
        slope_change = abs(slope - origin.slope)
        slope_is_as_predicted = abs(slope_change + t * origin.slope) <= -t * origin.slope / 2
        is_smooth = space.dot(change, change).astype(dtype) <= (2 * t) ** 2 * first_square.astype(dtype)
        is_as_predicted = slope_is_as_predicted & is_smooth & (t < 1) & (t > line.shortest)
        # This is Armijo's test on the trapezium rule.
        stays_downhill = (slope <= (2 * _SUFFICIENT - 1) * origin.slope) & (t >= line.shortest_downhill)
        stays_downhill &= t <= 2 * _LONGEST_UNSEEN / _SHORTEST_UNSEEN * line.shortest_downhill
        gradient_shows_progress = gradient_shrank | is_as_predicted | stays_downhill
        accepted = is_finite & (value_fell | (value_stayed & gradient_shows_progress))

        # A slope that changes much over a short step shows a kink, which is not noise.
        is_short = (last.tries >= _LONG_TRIALS) & ~is_retry
        shows_noise = is_short & is_finite & (slope_change <= -origin.slope / 2)
        defect = abs(rise - t * (origin.slope + slope) / 2)
        noise = jnp.maximum(last.noise, jnp.where(shows_noise, _NOISE_MARGIN * defect, 0))
        first_rise = jnp.where(is_finite & gradient_shrank, rise, jnp.inf)
        refused_rise = jnp.where(last.tries == 0, first_rise, last.refused_rise)

        value_shows_nothing = (-t * origin.slope <= noise) & (abs(rise) <= noise)
        noise_is_known = line.is_invisible | (last.tries + 1 >= 2 * _LONG_TRIALS)
        overshot = (last.tries == 0) & ~(abs(slope) <= -2 * origin.slope)
        gradient_shows_nothing = (t / _SHRINK <= line.shortest) | (slope_change == 0)
        gives_up = value_shows_nothing & noise_is_known & ~overshot & gradient_shows_nothing
        return _Trial(
            point=trial,
            t=t,
            tries=last.tries + 1,
            contraction=contraction,
            noise=noise,
            refused_rise=refused_rise,
            met_non_finite=last.met_non_finite | (is_short & ~is_finite),
            accepted=accepted,
            done=accepted | is_retry | (gives_up & (refused_rise > noise)) | (last.tries + 1 >= _MOST_TRIALS),
        )

    no = jnp.bool_(False)
    start = _Trial(
        point=point,
        t=origin.step,
        tries=jnp.int32(0),
        contraction=jnp.zeros_like(first_square),
        noise=noise,
        refused_rise=jnp.full_like(noise, jnp.inf),
        met_non_finite=no,
        accepted=no,
        done=no,
    )
    return control_flow.while_loop(lambda trial: ~trial.done, attempt, start)
