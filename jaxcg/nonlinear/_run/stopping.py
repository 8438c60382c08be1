"""When a minimiser ends.

The default test asks whether the gradient is as small as a tiny relative change in `x` would make it. Both
sides scale with the objective, and the comparison is drawn from steps near the current point, so neither
a constant factor nor the start matters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.objective import Objective, Point

# The relative change in `x` that the default test resolves, unless rounding forbids it.
RESOLUTION = 1e-10
# A step that changes `x` by more than this fraction says nothing about the curvature at its end.
_LOCAL = 0.03
# In any precision, a minimiser may be this many times as large as the start.
_FARTHEST = 1e25


class Progress(NamedTuple):
    """What the tests remember of a run."""

    grad_norm: jax.Array
    tolerance: jax.Array
    # The two `_sizes` of the change in the gradient per relative change in `x`. Only the default test has it.
    sensitivity: Any
    horizon: jax.Array  # The size of `x` at which the objective counts as unbounded.
    lowest_value: jax.Array
    lowest_norm: jax.Array
    idle: jax.Array  # Iterations since either of the two fell.


@pytree
class Stopping:
    """The caller's tests. With neither, the default applies."""

    gtol: Any = None
    stop: Staged | None = None

    @classmethod
    def of(cls, gtol: Any, stop: Callable[..., Any] | None, objective: Objective, x: PyTree) -> "Stopping":
        """Check the public options."""
        if stop is None:
            return cls(nonnegative(gtol, "gtol"))
        dtype = tree.promote(tree.scalar_dtype(x), *(a.dtype for a in jax.tree.leaves(objective.fun.output)))
        staged = stage(stop, x, jax.ShapeDtypeStruct((), jnp.finfo(dtype).dtype), x, name="stop")
        if getattr(staged.output, "shape", None) != () or staged.output.dtype != bool:
            raise TypeError(f"`stop(x, value, grad)` must return one boolean, but returns {staged.output}.")
        return cls(nonnegative(gtol, "gtol"), staged)

    @property
    def by_default(self) -> bool:
        """Whether the tolerance is ours to choose."""
        return self.gtol is None and self.stop is None

    def start(self, space: Space, point: Point) -> tuple[Progress, jax.Array]:
        """Judge the starting point."""
        norm, size = space.max_abs(point.grad), space.max_abs(point.x)
        progress = Progress(
            grad_norm=norm,
            tolerance=jnp.asarray(0 if self.gtol is None else self.gtol).astype(norm.dtype),
            sensitivity=jnp.zeros(2, norm.dtype) if self.by_default else None,
            horizon=largest_size(size),
            lowest_value=point.value,
            lowest_norm=norm,
            idle=jnp.int32(0),
        )
        finite = jnp.isfinite(point.value) & jnp.isfinite(norm) & jnp.isfinite(size)
        return progress, select_status(
            (~finite, Status.NON_FINITE), *self._successes(space, point, progress, True)
        )

    def judge(
        self, space: Space, old: Point, new: Point, progress: Progress, failure: jax.Array, k: jax.Array
    ) -> tuple[Progress, jax.Array]:
        """Judge iteration `k`, which went from `old` to `new`, and met `failure` unless that is RUNNING."""
        norm, size = space.max_abs(new.grad), space.max_abs(new.x)
        improved = (new.value < progress.lowest_value) | (norm < progress.lowest_norm)
        progress = progress._replace(
            grad_norm=norm,
            lowest_value=jnp.minimum(new.value, progress.lowest_value),
            lowest_norm=jnp.minimum(norm, progress.lowest_norm),
            idle=jnp.where(improved, 0, progress.idle + 1),
        )
        # CG's gradients fall unevenly, and the more so the longer the problem takes.
        stalled = progress.idle > 50 + k // 2
        balanced: Any = True
        if self.by_default:
            epsilon = tree.epsilon(new.x)
            resolution = max(RESOLUTION, epsilon)
            sizes, sensitivity = _measure(space, old, new, progress, size, resolution)
            progress = progress._replace(sensitivity=sensitivity, tolerance=resolution * sensitivity[0])
            balanced = sizes[1] <= resolution * sensitivity[1]
            stalled |= jnp.all(sizes <= _floor(epsilon) * sensitivity) & (progress.idle > 5 + k // 10)
        # A method that refuses infinite values would creep up to the end of the range.
        lowest = float(jnp.finfo(new.value.dtype).min) / 16
        return progress, select_status(
            ((new.value <= lowest) | (size >= progress.horizon), Status.UNBOUNDED),
            (~(jnp.isfinite(new.value) & jnp.isfinite(norm)), Status.NON_FINITE),
            *self._successes(space, new, progress, balanced),
            (failure != Status.RUNNING, failure),
            (stalled, Status.STAGNATED),
        )

    def _successes(self, space: Space, point: Point, progress: Progress, balanced: Any) -> list[Any]:
        cases = [((progress.grad_norm <= progress.tolerance) & balanced, Status.CONVERGED)]
        if self.stop is None:
            return cases
        # Every shard must agree, or some would leave the loop alone.
        objections = space.sum((~self.stop(point.x, point.value, point.grad)).astype(np.int32))
        stopped = [(objections == 0, Status.STOPPED)]
        return cases + stopped if self.gtol is not None else stopped + cases


def largest_size(size: jax.Array) -> jax.Array:
    """Return the size of `x` beyond which an objective that still falls counts as unbounded."""
    limits = jnp.finfo(size.dtype)
    return jnp.minimum((1 + size) * max(float(limits.eps) ** -2, _FARTHEST), float(limits.max))


def rounding_floor(objective: Objective, point: Point) -> tuple[jax.Array, jax.Array]:
    """Return the default tolerance for a run that can get no further, and whether it holds.

    It is the change in the gradient when `x` changes by the fraction `_floor`. That is measured with two
    gradients, which lie to one side of `x`, so that a kink at `x` does not pass for curvature.
    """
    space, epsilon = objective.space, tree.epsilon(point.x)
    offset = tree.multiply(_weights(point.x, epsilon**0.125), tree.random_signs(point.x))
    gradient = lambda k: objective.gradient(
        tree.axpy((k + 1).astype(np.float32) * epsilon**0.5, offset, point.x)
    )
    change = control_flow.repeat(2, lambda k, last: tree.sub(gradient(k), last), tree.zeros_like(point.grad))
    weights = tree.widen(point.x)
    limits = _floor(epsilon) / epsilon**0.5 * _sizes(space, change, weights)
    return limits[0], jnp.all(jnp.isfinite(limits) & (_sizes(space, point.grad, weights) <= limits))


def _floor(epsilon: float) -> float:
    """Return the relative change in `x` that rounding in an objective can plausibly hide."""
    return min(epsilon**0.5, max(256 * epsilon, 100 * RESOLUTION))


def _weights(x: PyTree, floor: float) -> PyTree:
    """Return the size of each entry. Without a floor, a minimiser at 0 could never be resolved."""
    return jax.tree.map(lambda a: jnp.abs(a) + floor, tree.widen(x))


def _sizes(space: Space, v: PyTree, weights: PyTree) -> jax.Array:
    """Measure a gradient in two ways. The second sees a large variable beside a small and stiff one."""
    return jnp.stack([space.max_abs(v), space.weighted_sum(v, weights)])


def _measure(
    space: Space, old: Point, new: Point, progress: Progress, size: jax.Array, resolution: float
) -> tuple[jax.Array, jax.Array]:
    """Return the `_sizes` of the new gradient, and the sensitivity in the light of this step."""
    floor = tree.epsilon(new.x) ** 0.5
    s, y, weights = tree.widen(tree.sub(new.x, old.x)), tree.sub(new.grad, old.grad), _weights(new.x, floor)
    change = _sizes(space, y, weights)
    relative = jnp.maximum(
        space.max_abs(s) / (size + floor), space.weighted_sum(y, s) / jnp.where(change[1] > 0, change[1], 1)
    )
    # Across a very short step, the change may be rounding or a kink.
    shortest = min(100 * resolution, _LOCAL)
    seen = change / jnp.maximum(relative, shortest)
    seen = jnp.where(relative < shortest, jnp.maximum(seen, progress.sensitivity), seen)
    sizes = jnp.stack([progress.grad_norm, space.weighted_sum(new.grad, weights)])
    return sizes, jnp.where((relative <= _LOCAL) & jnp.isfinite(seen), seen, 0)
