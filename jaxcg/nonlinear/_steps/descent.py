"""A line search along a direction: the half of an iteration that most methods share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import WIDEST_RANGE, Counts, Line, LineSearch, Sample
from jaxcg.nonlinear._run.box import without
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.stopping import largest_size
from jaxcg.nonlinear.method import Method

# The factor by which the remembered magnitude falls at each step: about a digit, as a quick run's values do.
_FADING = 8
# A first step without a guess changes `x` by this fraction. Hager and Zhang take 0.01.
_FIRST_CHANGE = 0.03


class SearchState(NamedTuple):
    """What one line search leaves for the next. Checkpoints store it as `trail`, with these names."""

    fall: jax.Array  # The first-order decrease of the last step; 0 before the first.
    bend: jax.Array  # `Line.deviation`
    # A decaying maximum of |value|. It bounds the rounding error even near a minimum whose value is 0.
    magnitude: jax.Array
    reach: jax.Array  # `Line.quadratic_range`

    @property
    def deviation(self) -> jax.Array:
        """How far from a quadratic the last line was."""
        return self.bend

    @classmethod
    def start(cls, x: PyTree) -> "SearchState":
        """Return the state before the first search."""
        zero = jnp.zeros((), tree.scalar_dtype(x))
        return cls(zero, zero + 1, zero, zero + WIDEST_RANGE)

    def supposing(self, magnitude: jax.Array) -> "SearchState":
        """Return the state for a search that assumes the rounding error of values of this magnitude."""
        return self._replace(magnitude=_FADING * magnitude)


class Descent(NamedTuple):
    """The result of `descend`. `slopes` are those along the direction, before and after the step."""

    point: Point
    step: jax.Array
    slopes: tuple[jax.Array, jax.Array]
    search: SearchState
    counts: Counts
    status: jax.Array  # CONVERGED, LINE_SEARCH_FAILED or UNBOUNDED.

    def failure(self, last_resort: Any = True) -> jax.Array:
        """Return the status for a `Move`. A failed search ends the run only if it was the `last_resort`."""
        failed = (self.status == Status.LINE_SEARCH_FAILED) & last_resort
        # The last resort is the direction `-M grad`. If that leads uphill, `M` is not positive definite.
        uphill = failed & (self.slopes[0] > 0)
        return select_status(
            (uphill, Status.BAD_PRECONDITIONER), (failed | (self.status == Status.UNBOUNDED), self.status)
        )


def check_search(search: Any) -> None:
    """Require a line search. JAX rebuilds options from placeholders, so call this from `_prepare`."""
    if not isinstance(search, LineSearch):
        raise TypeError(
            f"`line_search` must be an object such as `jaxcg.line_search.StrongWolfe()`, but is {search!r}."
        )


class SearchingMethod(Method):
    """A method that chooses a direction, and leaves the step to its `line_search`."""

    line_search: LineSearch

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        check_search(self.line_search)
        return self


def steepest(objective: Objective, point: Point) -> tuple[PyTree, jax.Array]:
    """Return a multiple of `-M grad` and the slope along it, without squaring the gradient's scale."""
    unit = power_of_two(objective.space.max_abs(point.grad))
    scaled = tree.scale(-1 / unit, point.grad)
    direction = objective.precondition(scaled)
    return direction, -unit * objective.space.dot(scaled, direction)


def descend(
    objective: Objective,
    line_search: LineSearch,
    point: Point,
    direction: PyTree,
    last: SearchState,
    step: Any = 1.0,
    slope: jax.Array | None = None,
    trusted: Any = False,
) -> Descent:
    """Search from `point` along a finite, downhill `direction`, whose `slope` the caller may already know.

    `step` is the first guess; None repeats the last first-order decrease. Where it is not a positive number,
    one is made from the sizes of `x` and of the value. With bounds, the search is along the projection of the
    line.
    """
    space, dtype, scalar = objective.space, point.value.dtype, last.fall.dtype
    if (box := objective.box) is not None:
        direction = without(box.blocked(point.x, direction), direction)
    slope = (space.dot(point.grad, direction) if slope is None else slope).astype(dtype)
    size, length = space.maxima(point.x, direction)
    along = lambda t: tree.where(t > 0, tree.axpy(t, direction, point.x), point.x)

    def evaluate(t: jax.Array) -> tuple[Sample, Point]:
        trial = objective.evaluate(along(t))
        slope = (
            space.dot(trial.grad, direction) if box is None else _slope_on_path(objective, trial, direction)
        )
        return Sample(t, trial.value, slope.astype(dtype)), trial

    def curvature() -> jax.Array:
        return space.dot(direction, objective.hessian(point.x)(direction)).astype(dtype)

    rounding = objective.rounding(point, last.magnitude / _FADING)
    line = Line(
        origin=Sample(jnp.zeros((), dtype), point.value, slope),
        extra=point,
        evaluate=evaluate,
        value=lambda t: objective.value(along(t)),
        curvature=curvature,
        rounding=rounding,
        largest_step=(largest_size(size) / length).astype(dtype),
        deviation=last.deviation.astype(dtype),
        quadratic_range=last.reach.astype(dtype),
        trusted=jnp.asarray(trusted),
    )
    step = last.fall.astype(dtype) / -slope if step is None else jnp.asarray(step).astype(dtype)
    guess = lambda: _first_guess(line.origin, size_along(space, point.x, direction), length)
    step = control_flow.when(~((step > 0) & (step < line.largest_step)), guess, step)
    sample, reached, status, counts, learnt = line_search._run(line, step)

    decrease = -sample.step * slope
    # On a quadratic the trapezium rule is exact.
    defect = jnp.abs(sample.value - point.value - sample.step * (slope + sample.slope) / 2)
    deviation = jnp.where(decrease > 0, jnp.maximum(defect - rounding.worst, 0) / decrease, 1)
    search = SearchState(
        decrease, deviation, rounding.magnitude, line.quadratic_range if learnt is None else learnt
    )
    slopes = slope.astype(scalar), sample.slope.astype(scalar)
    return Descent(reached, sample.step.astype(scalar), slopes, tree.cast(search, last), counts, status)


def _slope_on_path(objective: Objective, trial: Point, direction: PyTree) -> jax.Array:
    """Return the slope along a projected path. Its minimum may be a kink, so past one no rise is reported."""
    box: Any = objective.box
    rest = without(box.blocked(trial.x, direction), direction)
    slope, bent = (
        objective.space.dot(trial.grad, rest),
        objective.space.max_abs(tree.sub(direction, rest)) > 0,
    )
    return jnp.where(bent, jnp.minimum(slope, 0), slope)


def size_along(space: Space, x: PyTree, direction: PyTree) -> jax.Array:
    """Return the size of `x`, unless the entries that `direction` moves are far smaller, and not zero."""
    shares = tree.scale(1 / space.max_abs(direction), direction)
    size, moved = space.max_abs(x), _UNLIKE * space.max_abs(tree.multiply(shares, x))
    return jnp.where(moved > 0, jnp.minimum(size, moved), size)


def _first_guess(origin: Sample, size: jax.Array, length: jax.Array) -> jax.Array:
    """Change `x` by a few percent; from 0, aim at the minimum of a parabola whose least value is 0."""
    by_size, unit = (
        (_FIRST_CHANGE * size / length).astype(origin.value.dtype),
        (1 / length).astype(origin.value.dtype),
    )
    by_value = 2 * jnp.abs(origin.value) / -origin.slope
    step = jnp.where(by_size > 0, by_size, jnp.where(by_value > 0, jnp.minimum(by_value, unit), unit))
    return jnp.where(jnp.isfinite(step), step, 1)


# Unknowns that differ by more than this factor may well have different units.
_UNLIKE = 10
