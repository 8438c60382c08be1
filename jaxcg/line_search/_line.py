"""A scalar function φ of the step, with φ'(0) < 0: what a search sees of it, tests on it and returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, takes_host_values
from jaxcg.core.info import Info, Status, select_status
from jaxcg.core.staging import Staged, compiled, stage
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree

# The largest `Line.quadratic_range`. At a thousandth of the value, rounding leaves most digits of a fitted
# step.
WIDEST_RANGE = 2e-3
# A difference of this many roundings has three good digits, which is enough to interpolate on.
SIGNIFICANT = 1e3


class Counts(NamedTuple):
    """Evaluations of the objective: of the value alone, with the gradient, and of Hessian-vector products."""

    values: Any = 0
    gradients: Any = 0
    hvps: Any = 0

    def plus(self, other: "Counts") -> "Counts":
        """Return the sums, as int32 arrays."""
        return Counts(*(jnp.int32(a) + jnp.int32(b) for a, b in zip(self, other, strict=True)))


class Sample(NamedTuple):
    """φ and φ' at one step."""

    step: jax.Array
    value: jax.Array
    slope: jax.Array


class Rounding(NamedTuple):
    """The rounding error of a value whose terms have this `magnitude`."""

    magnitude: jax.Array
    epsilon: float

    @property
    def least(self) -> jax.Array:
        """That of one operation."""
        return self.epsilon * self.magnitude

    @property
    def likely(self) -> jax.Array:
        """That of a sum of a thousand terms, whose errors add up as the root of their number."""
        return 32 * self.least

    @property
    def worst(self) -> jax.Array:
        """That of a difference in which a third of the digits cancel."""
        return self.epsilon ** (2 / 3) * self.magnitude


class Line(NamedTuple):
    """The function to search.

    Attributes:
        origin: The sample at step 0.
        extra: Whatever `evaluate` computes on the side, such as the gradient, at step 0.
        evaluate: Maps a step to its `Sample` and its `extra`.
        value: Maps a step to φ alone, which is cheaper.
        curvature: Returns φ''(0). It needs second derivatives.
        rounding: The error in a value.
        largest_step: φ counts as unbounded if it still falls there.
        deviation: How far from a quadratic the previous line was, between 0 and about 1.
        quadratic_range: The relative change in φ over which it is thought to stay quadratic.
        trusted: Whether the first guess is a Newton-like step that need not be made exact.
    """

    origin: Sample
    extra: PyTree
    evaluate: Callable[[jax.Array], tuple[Sample, PyTree]]
    value: Callable[[jax.Array], jax.Array]
    curvature: Callable[[], jax.Array]
    rounding: Rounding
    largest_step: jax.Array
    deviation: jax.Array
    quadratic_range: jax.Array
    trusted: jax.Array


def armijo(origin: Sample, step: jax.Array, value: jax.Array, c1: Scalar) -> jax.Array:
    """Tell whether `value` shows sufficient decrease: `φ(α) ≤ φ(0) + c1 α φ'(0)`."""
    return jnp.isfinite(value) & (value - origin.value <= c1 * step * origin.slope)


def too_short_to_tell(origin: Sample, step: jax.Array, value: jax.Array, rounding: Rounding) -> jax.Array:
    """Tell whether `step` is too short for its `value` to show more than rounding."""
    return jnp.isfinite(value) & (jnp.maximum(-step * origin.slope, value - origin.value) <= rounding.likely)


class Outcome(NamedTuple):
    """Where a search ended. After a failure that is its best step, which may be 0."""

    sample: Sample
    extra: PyTree
    status: jax.Array
    counts: Counts
    quadratic_range: jax.Array | None = None  # A better one, if the search learnt one.


@exportable
@pytree
class SearchInfo(Info):
    """How a line search ended. `converged` tells whether the step meets the search's conditions.

    Attributes:
        value: φ at the step.
        slope: φ' at the step.
        value_evaluations: Evaluations of φ alone.
        gradient_evaluations: Evaluations of φ with φ'.
    """

    value: jax.Array
    slope: jax.Array
    value_evaluations: jax.Array
    gradient_evaluations: jax.Array

    _figures = ("value", "slope")

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        return {
            Status.LINE_SEARCH_FAILED: "No step met the conditions. `phi` must be smooth, and fall at 0.",
            Status.UNBOUNDED: "`phi` falls without limit.",
            Status.NON_FINITE: "`phi` or its slope is not finite at 0.",
        }.get(status, "")


class LineSearch:
    """A rule for choosing a step. Each is a pytree, so new constants compile nothing."""

    def _run(self, line: Line, step: jax.Array) -> Outcome:
        """Search `line`, with `step` as the first guess."""
        raise NotImplementedError

    @takes_host_values
    def search(
        self, phi: Callable[[jax.Array], jax.Array], step: Scalar = 1.0
    ) -> tuple[jax.Array, SearchInfo]:
        """Find a positive step for a scalar function that falls at 0.

        Args:
            phi: The objective along a line, as a function of the step.
            step: The first guess.

        Returns:
            The step, and a `SearchInfo`. The step has no derivative.

        Examples:
            >>> step, info = jaxcg.line_search.StrongWolfe().search(lambda t: (t - 3) ** 2)
            >>> print(f"{step:.2f}", info.converged)
            3.00 True
        """
        if np.ndim(step) != 0 or not (tree.is_traced(step) or 0 < jax.device_get(step) < np.inf):
            raise ValueError(f"`step` must be a positive scalar, but is {step!r}.")
        start = as_vector(step, "step")
        staged = stage(phi, start, name="phi")
        if getattr(staged.output, "shape", None) != ():
            raise TypeError(f"`phi` must return a real scalar, but returns {staged.output}.")
        return _search(self, staged, start)


def conclude(line: Line, step: jax.Array, accepted: jax.Array, counts: Counts) -> Outcome:
    """End a search that saw values alone, with the gradient at its `step`."""
    sample, extra = line.evaluate(step)
    # A step that is lost in rounding passes any test on values, and must not count as progress.
    moved = (sample.value < line.origin.value) | (sample.slope > line.origin.slope)
    finite = jnp.isfinite(sample.slope)
    sample, extra = tree.where(finite, (sample, extra), (line.origin, line.extra))
    status = select_status((accepted & moved & finite, Status.CONVERGED), otherwise=Status.LINE_SEARCH_FAILED)
    return Outcome(sample, extra, status, counts.plus(Counts(gradients=1)))


def check_fractions(search: object, lowest: float = 0.0, highest: float = 1.0, **constants: Any) -> None:
    """Require `lowest < first < second < … < highest` of those constants that are plain numbers."""
    numbers = [c for c in constants.values() if type(c) in (int, float)]
    chain = [lowest, *numbers, highest]
    if not all(a < b for a, b in zip(chain, chain[1:], strict=False)):
        given = ", ".join(f"{name}={value}" for name, value in constants.items())
        rule = " < ".join([f"{lowest:g}", *constants, f"{highest:g}"])
        raise ValueError(f"`{type(search).__name__}` needs {rule}, but has {given}.")


@compiled
def _search(search: LineSearch, phi: Staged, step: jax.Array) -> tuple[jax.Array, SearchInfo]:
    search, phi, step = jax.lax.stop_gradient((search, phi, step))
    dtype, epsilon = tree.scalar_dtype(step), tree.epsilon(step)
    value = lambda t: jnp.asarray(phi(t.astype(step.dtype))).astype(dtype)
    evaluate = lambda t: (Sample(t, *jax.value_and_grad(value)(t)), None)
    zero = jnp.zeros((), dtype)
    origin, _ = evaluate(zero)
    line = Line(
        origin,
        None,
        evaluate,
        value,
        curvature=lambda: jax.grad(jax.grad(value))(zero),
        rounding=Rounding(jnp.abs(origin.value), epsilon),
        largest_step=(1 + step.astype(dtype)) / epsilon**2,
        deviation=zero + 1,
        quadratic_range=zero + WIDEST_RANGE,
        trusted=jnp.array(False),
    )
    found = search._run(line, step.astype(dtype))
    finite = jnp.isfinite(origin.value) & jnp.isfinite(origin.slope)
    status = select_status(
        (~finite, Status.NON_FINITE), (origin.slope >= 0, Status.LINE_SEARCH_FAILED), otherwise=found.status
    )
    sample = tree.where(finite & (origin.slope < 0), found.sample, origin)
    counts = found.counts.plus(Counts(gradients=1))
    return sample.step.astype(step.dtype), SearchInfo._of(
        status,
        iterations=counts.values + counts.gradients - 1,
        tolerance=zero,
        value=sample.value,
        slope=sample.slope,
        value_evaluations=counts.values,
        gradient_evaluations=counts.gradients,
    )


# The minimisers of polynomials through samples. Each is NaN or infinite where there is none. Slopes are
# divided by one of them first, so that no scale of φ overflows.


def quadratic(a: Sample, step: jax.Array, value: jax.Array) -> jax.Array:
    """Fit the value and the falling slope at `a`, and `value` at `step`."""
    width = step - a.step
    return a.step + width / (2 * jnp.maximum(excess(a, step, value), 0))


def secant(a: Sample, b: Sample) -> jax.Array:
    """Fit the slopes alone, of which that at `a` falls."""
    return a.step + (b.step - a.step) / jnp.maximum(1 - b.slope / a.slope, 0)


def cubic(a: Sample, b: Sample) -> jax.Array:
    """Fit both values and both slopes, of which that at `a` falls."""
    height, rise = excess(a, b.step, b.value), 1 - b.slope / a.slope
    return a.step + (b.step - a.step) * _cubic_minimiser(3 * height - rise, rise - 2 * height)


def safeguarded_cubic(a: Sample, b: Sample) -> jax.Array:
    """Where φ rises steeply, the cubic's step is too long and the quadratic's too short: take their geometric
    mean.
    """
    far, near = cubic(a, b), quadratic(a, b.step, b.value)
    return jnp.where(near < far, a.step + jnp.sqrt(far - a.step) * jnp.sqrt(near - a.step), far)


def cubic_of_values(
    a: Sample, steps: tuple[jax.Array, jax.Array], values: tuple[jax.Array, jax.Array]
) -> jax.Array:
    """Fit the value and the falling slope at `a`, and two more values."""
    width = steps[0] - a.step
    t = (steps[1] - a.step) / width
    near, far = excess(a, steps[0], values[0]), excess(a, steps[1], values[1]) / t
    third = (far - near) / (t - 1)
    return a.step + width * _cubic_minimiser(near - third, third)


def within(step: jax.Array, lowest: jax.Array, highest: jax.Array, otherwise: jax.Array) -> jax.Array:
    """Clip `step`, and replace it by `otherwise` if it is NaN."""
    return jnp.where(jnp.isnan(step), otherwise, jnp.clip(step, lowest, highest))


def excess(a: Sample, step: jax.Array, value: jax.Array) -> jax.Array:
    """Return the height of `value` above the tangent at `a`, in units of the tangent's fall."""
    return 1 - (value - a.value) / ((step - a.step) * a.slope)


def _cubic_minimiser(b: jax.Array, c: jax.Array) -> jax.Array:
    """Minimise `-t + b t² + c t³`, by whichever form of the root does not cancel."""
    root = jnp.sqrt(b * b + 3 * c)
    return jnp.where(b >= 0, 1 / (b + root), jnp.where(c > 0, (root - b) / (3 * c), jnp.inf))
