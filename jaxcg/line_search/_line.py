"""What every line search sees and returns: a scalar function φ of the step, with φ'(0) < 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, takes_host_values
from jaxcg.core.check import launch
from jaxcg.core.compilation import compiled
from jaxcg.core.info import Info
from jaxcg.core.staging import Staged, stage
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree

# The largest `Line.reach`. At a thousandth of the value, rounding leaves most digits of a fitted step.
LONGEST_REACH = 2e-3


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


class Line(NamedTuple):
    """The function to search.

    Attributes:
        origin: The sample at step 0.
        extra: Whatever `evaluate` computes on the side, such as the gradient, at step 0.
        evaluate: Maps a step to its `Sample` and its `extra`.
        value: Maps a step to φ alone, which is cheaper.
        curvature: Returns φ''(0). It needs second derivatives.
        rounding: The least error in a value.
        epsilon: The machine epsilon of the computation.
        horizon: φ counts as unbounded if it still falls at this step.
        bend: How far from a quadratic the previous line was, between 0 and about 1.
        reach: The relative change in φ over which it is thought to stay quadratic.
        trusted: Whether the first guess is a Newton-like step that need not be made exact.
    """

    origin: Sample
    extra: PyTree
    evaluate: Callable[[jax.Array], tuple[Sample, PyTree]]
    value: Callable[[jax.Array], jax.Array]
    curvature: Callable[[], jax.Array]
    rounding: jax.Array
    epsilon: float
    horizon: jax.Array
    bend: jax.Array
    reach: jax.Array
    trusted: jax.Array

    @property
    def noise(self) -> jax.Array:
        """The change in φ that may be rounding alone: a value is a long sum."""
        return 32 * self.rounding

    def blurs(self, step: jax.Array, value: jax.Array) -> jax.Array:
        """Tell whether `step` is too short for its `value` to show more than rounding."""
        return (-step * self.origin.slope <= self.noise) & (value - self.origin.value <= self.noise)


class Outcome(NamedTuple):
    """Where a search ended. After a failure that is its best step, which may be 0."""

    sample: Sample
    extra: PyTree
    status: jax.Array
    counts: Counts
    reach: jax.Array | None = None  # A better `Line.reach`, if the search learnt one.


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

    def _advice(self, status: Status, lane: tuple[int, ...]) -> str:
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
        return launch(_search, self, staged, start, check=False)


def conclude(line: Line, step: jax.Array, accepted: jax.Array, counts: Counts) -> Outcome:
    """End a search that saw values alone, with the gradient at its `step`."""
    sample, extra = line.evaluate(step)
    # A step that is lost in rounding passes any test on values, and must not count as progress.
    moved = (sample.value < line.origin.value) | (sample.slope > line.origin.slope)
    sound = jnp.isfinite(sample.slope)
    sample, extra = tree.where(sound, (sample, extra), (line.origin, line.extra))
    status = first((accepted & moved & sound, Status.CONVERGED), otherwise=Status.LINE_SEARCH_FAILED)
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
def _search(search: LineSearch, phi: Staged, step: jax.Array, check: bool) -> tuple[jax.Array, SearchInfo]:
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
        rounding=epsilon * jnp.abs(origin.value),
        epsilon=epsilon,
        horizon=(1 + step.astype(dtype)) / epsilon**2,
        bend=zero + 1,
        reach=zero + LONGEST_REACH,
        trusted=jnp.array(False),
    )
    found = search._run(line, step.astype(dtype))
    finite = jnp.isfinite(origin.value) & jnp.isfinite(origin.slope)
    status = first(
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
