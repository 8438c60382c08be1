"""The tests that `minimize` applies after each iteration.

They are the caller's own tests, and those for a run that is unbounded or has stalled. Without a test of the
caller's, they only tell when a result is worth checking: `newton_check.py` decides whether it has converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import known_at_most, nonnegative
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space, ratio
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.newton_check import worth_checking
from jaxcg.nonlinear._run.objective import Objective, Point

# The relative error in an unknown that counts as negligible, if the precision allows it.
RESOLUTION = 1e-9
# In any precision, a minimiser may be this many times as large as the start.
_FARTHEST = 1e25
# A run has stalled after this many steps without a new low in the value or the gradient, and half as many
# more as it has taken: CG's gradients fall unevenly, and the more so the longer the problem takes.
_PATIENCE = 50
# Under a caller's test the check can only rescue a run that would fail. Beyond this many unknowns, that is
# not worth the ten vectors that it reserves.
_MOST_RESCUED = 10**6


class Progress(NamedTuple):
    """What the tests remember of a run. Checkpoints store these names and shapes."""

    grad_norm: jax.Array
    tolerance: jax.Array
    sensitivity: Any  # The size of the start, in both entries; None unless the test is the default one.
    horizon: jax.Array  # The size of `x` at which the objective counts as unbounded.
    lowest_value: jax.Array
    lowest_norm: jax.Array
    idle: (
        jax.Array
    )  # Iterations since either of the two fell. Before a check, a stored state has `-phase` here.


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

    def uses_check(self, x: PyTree) -> bool:
        """Tell whether endings are checked by a Newton step."""
        return self.by_default or known_at_most(tree.size(x), _MOST_RESCUED)

    def start(self, space: Space, point: Point) -> tuple[Progress, jax.Array]:
        """Judge the starting point."""
        norm, size = space.maxima(point.grad, point.x)
        norm = jnp.where(jnp.isfinite(size), norm, jnp.inf)  # A NaN in `x` need not reach the gradient.
        tolerance = jnp.asarray(0 if self.gtol is None else self.gtol).astype(norm.dtype)
        start = jnp.full(2, size) if self.by_default else None
        progress = Progress(norm, tolerance, start, largest_size(size), point.value, norm, jnp.int32(0))
        finite = jnp.isfinite(point.value) & jnp.isfinite(norm)
        return progress, select_status((~finite, Status.NON_FINITE), *self._successes(space, point, progress))

    def judge(
        self, space: Space, point: Point, progress: Progress, failure: jax.Array, k: jax.Array
    ) -> tuple[Progress, jax.Array]:
        """Judge iteration `k`, which ended at `point`, and met `failure` unless that is RUNNING."""
        norm, size = space.maxima(point.grad, point.x)
        improved = (point.value < progress.lowest_value) | (norm < progress.lowest_norm)
        progress = progress._replace(
            grad_norm=norm,
            lowest_value=jnp.minimum(point.value, progress.lowest_value),
            lowest_norm=jnp.minimum(norm, progress.lowest_norm),
            idle=jnp.where(improved, 0, progress.idle + 1),
        )
        # Otherwise a method that refuses infinite values would approach the overflow threshold in ever
        # shorter steps.
        lowest = float(jnp.finfo(point.value.dtype).min) / 16
        return progress, select_status(
            ((point.value <= lowest) | (size >= progress.horizon), Status.UNBOUNDED),
            (~(jnp.isfinite(point.value) & jnp.isfinite(norm)), Status.NON_FINITE),
            *self._successes(space, point, progress),
            (failure != Status.RUNNING, failure),
            (progress.idle > _PATIENCE + k // 2, Status.STAGNATED),
        )

    def with_estimated_tolerance(self, space: Space, old: Point, new: Point, progress: Progress) -> Progress:
        """Set the default tolerance to the gradient at which, by the last secant, a check would pass."""
        if not self.by_default:
            return progress
        epsilon, (s, y) = tree.epsilon(new.x), tree.sub((new.x, new.grad), (old.x, old.grad))
        size, step, change = space.maxima(new.x, s, y)
        size += epsilon**0.5 * progress.sensitivity[0]
        tolerance = change * ratio(worth_checking(RESOLUTION, epsilon) * size, step)
        return progress._replace(tolerance=jnp.where(jnp.isfinite(tolerance), tolerance, 0))

    def _successes(self, space: Space, point: Point, progress: Progress) -> list[Any]:
        cases = [(progress.grad_norm <= progress.tolerance, Status.CONVERGED)]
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
