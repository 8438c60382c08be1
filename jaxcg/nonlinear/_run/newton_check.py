"""The test by which `minimize` and `least_squares` end.

A method's own steps show nothing about the directions that it has not tried. So when a method seems to be
finished, or fails, its result is checked with a Newton step `s`:

    s = the Newton step                             (newton_step.py)
    shorten s until it is seen to make progress     (newton_search.py)
    if the error that is left is negligible, in each unknown:       CONVERGED
    elif it made progress:                                          go on
    elif the gradient, or the decrease that s promised, is noise:   CONVERGED
    else:                                                           a failure

At a saddle, `s` is a step along the negative curvature, and the run does not converge.

Unknowns of small effect get a step of their own first, from which the dominant ones are left out. So large
residuals in one part of a problem do not loosen the test for another part. A line search that could not see
those unknowns may have moved them anywhere, so once in a run they may be put back at their start.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import Map
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import SIGNIFICANT, Counts
from jaxcg.nonlinear._run.box import without
from jaxcg.nonlinear._run.newton_search import MODERATE_CHANGE, SMALL_CHANGE, NewtonLine, search
from jaxcg.nonlinear._run.newton_step import FORCING, NewtonSolver, NewtonStep
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameter_sizes import EPSILONS_IN_A_GRADIENT, changes_by_own_size

# No resolution is finer than this many epsilons.
_EPSILONS_IN_X = 8
# A method asks for a check at this many resolutions from the minimiser. One Newton step covers that distance,
# with a digit to spare.
_RESOLUTIONS_AT_CHECK = 0.1 / FORCING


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
    CHECK_ALL_WHILE_FALLING = 4
    """The same, after a step that still lowered the value."""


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

    Under a tolerance of the caller's `may_converge` is False. A check can then only go on, or fail.
    """
    found = Findings(*map(jnp.asarray, found))
    is_stationary = found.step_is_negligible | (~found.moved & found.decrease_is_noise)
    was_falling = (phase == Phase.CHECK_WHILE_FALLING) | (phase == Phase.CHECK_ALL_WHILE_FALLING)
    is_minimum = is_stationary & found.step_exists & ~found.at_saddle
    status = select_status(
        (found.left_some_out, Status.RUNNING),
        (is_minimum & may_converge, Status.CONVERGED),
        (found.moved, Status.RUNNING),
        (is_stationary | found.at_saddle, Status.STAGNATED),
        # Far from a minimum, as on the flat side of an exponential, a method may go on where Newton cannot.
        (was_falling, Status.RUNNING),
        (found.met_non_finite, Status.NON_FINITE),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    next_phase = select_phase(
        (found.left_some_out & ~found.moved & was_falling, Phase.CHECK_ALL_WHILE_FALLING),
        (found.left_some_out & ~found.moved, Phase.CHECK_ALL),
        (found.left_some_out | found.was_newton_like, Phase.CHECK),
    )
    return status, next_phase


class CheckResult(NamedTuple):
    """The outcome of `check_by_newton`."""

    point: Point
    moved: jax.Array
    went_back: jax.Array
    left_out: PyTree
    status: jax.Array
    phase: jax.Array
    tolerance: jax.Array  # The gradient at which the test would just hold.
    counts: Counts


def check_by_newton(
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
    may_go_back: Any = None,
) -> CheckResult:
    """Take a Newton step from `point`, and tell whether the run has converged, has failed, or goes on.

    `counts` are the run's so far, and `reach(step)` is the share of a step that may be taken. `may_go_back`
    tells whether unknowns of small effect may be put back at `x0`. For `x0` and `stand_in`, see also
    `NewtonSolver`.
    """
    space, epsilon, dtype = objective.space, objective.epsilon(point.x), point.value.dtype
    work, may_leave_out = counts.gradients + counts.hvps, phase < Phase.CHECK_ALL
    newton = NewtonSolver(objective, point, x0, work, may_leave_out, stand_in).step()

    # Measure the step, and the noise that could hide it.
    promised, noise = _promise_and_noise(objective, point, newton)
    way_back = without(newton.left_out, tree.sub(tree.widen(x0), tree.widen(point.x)))
    length, change, distance, left_out, strayed = space.maxima(
        newton.sizes.changes(newton.step),
        changes_by_own_size(newton.step, point.x, x0),
        newton.sizes.jacobi_changes(objective.projected(point).grad),
        tree.cast(newton.left_out, newton.sizes.weights),
        changes_by_own_size(way_back, x0, x0),
    )
    length, change, resolution = length.astype(dtype), change.astype(dtype), attainable(resolution, epsilon)
    grad_is_noise, left_some_out = distance <= EPSILONS_IN_A_GRADIENT * epsilon, left_out > 0

    # At a saddle, go along the negative curvature instead.
    step, at_saddle = newton.step, jnp.bool_(False)
    if newton.escape is not None:
        is_stationary = (promised <= SIGNIFICANT * noise) & (change <= SMALL_CHANGE) & ~left_some_out
        at_saddle = ~newton.convex & is_stationary & (noise > 0)
        step = tree.where(at_saddle, newton.escape, step)

    # Search along it. If the value cannot show its decrease, limit the first trial to a moderate change.
    promise_is_below_noise = ~at_saddle & (promised <= noise)
    moderate_share = jnp.minimum(MODERATE_CHANGE / change, 1)
    judge_by_slopes = ~at_saddle & (moderate_share * promised <= noise) & ~grad_is_noise
    longest = jnp.where(judge_by_slopes & promise_is_below_noise, moderate_share, 1)
    goes_back = jnp.bool_(False)
    if may_go_back is not None:
        goes_back = may_go_back & left_some_out & judge_by_slopes & (strayed > 1)
        step, longest = tree.where(goes_back, (way_back, jnp.ones_like(longest)), (step, longest))
    line = NewtonLine(
        step,
        newton.left_out,
        newton.sizes.weights,
        longest=jnp.minimum(longest, jnp.asarray(reach(step)).astype(dtype)),
        change=change,
        length=length,
        resolution=resolution,
        noise=noise,
        promise_is_below_noise=promise_is_below_noise,
        judge_by_slopes=judge_by_slopes,
        is_way_back=goes_back,
    )
    trial = search(objective, point, line)

    # A whole step that shrinks the gradient by the factor θ leaves an error of about θ times its length.
    is_whole = trial.accepted & (trial.t == 1)
    error = length * (1 / resolution) * jnp.where(is_whole, jnp.clip(trial.contraction, FORCING, 1), 1)
    found = Findings(
        moved=trial.accepted,
        was_newton_like=is_whole & newton.convex,
        step_is_negligible=(error <= 1) & newton.complete & newton.convex,
        step_exists=(promised > 0) | newton.complete,
        decrease_is_noise=(promised <= trial.noise) | grad_is_noise,
        at_saddle=at_saddle,
        left_some_out=left_some_out,
        met_non_finite=trial.met_non_finite,
    )
    status, next_phase = decide(found, phase, may_converge)
    next_phase = jnp.where(goes_back, phase, next_phase)
    after = tree.where(trial.accepted, trial.point, point)
    grad_norm = space.max_abs(objective.projected(after).grad)
    ended_in_noise = ~found.moved & found.decrease_is_noise & ~found.step_is_negligible
    tolerance = grad_norm / jnp.where(ended_in_noise | ~(error > 0), 1, error).astype(grad_norm.dtype)
    counts = counts.plus(newton.counts).plus(Counts(gradients=trial.tries))
    return CheckResult(after, found.moved, goes_back, newton.left_out, status, next_phase, tolerance, counts)


def _promise_and_noise(objective: Objective, point: Point, newton: NewtonStep) -> tuple[jax.Array, jax.Array]:
    """Return the decrease that the step promises, and the least rounding error that the value has."""
    # Even at a minimum of zero, rounding `x` changes the value.
    epsilon, x = _EPSILONS_IN_X * objective.epsilon(point.x), tree.widen(point.x)
    effects = jax.tree.map(lambda a, w: jnp.where(w > 0, epsilon * abs(a) / w, 0), x, newton.sizes.weights)
    pairs = (without(newton.left_out, point.grad), newton.step), (effects, effects)
    slope, by_rounding_x = (product.astype(point.value.dtype) for product in objective.space.dots(*pairs))
    return abs(slope) / 2, objective.rounding(point).likely + by_rounding_x
