"""When a minimiser ends.

A method's own steps say nothing about the directions that it has not tried, so they only propose an end, and
`verify` decides, by a Newton step. That step `s` estimates the error. If it shrinks the gradient by the
factor θ, the error that it leaves is about `θ s`, and the run has converged when that is negligible beside
the size of each unknown. If it cannot be taken, the run has converged when all that it promised is lost in
the rounding of the value, which the failed trials measure (Moré and Wild, 2011). Units change neither test.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import known_at_most, nonnegative
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space, ratio
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import SIGNIFICANT, Counts, Sample, armijo
from jaxcg.nonlinear._run.newton_step import FORCING, NewtonStep, newton_step
from jaxcg.nonlinear._run.objective import Objective, Point

# The relative error that counts as negligible; or, if they are more, this many roundings.
RESOLUTION, _ROUNDINGS = 1e-9, 8
# A gradient is rounding if a relative change in `x` of this many epsilons explains it: a sum of 65,000 terms.
_MOST_ROUNDINGS = 256
# In any precision, a minimiser may be this many times as large as the start.
_FARTHEST = 1e25
# A run has stalled after this many steps without a new low in the value or the gradient, and half as many
# more as it has taken: CG's gradients fall unevenly, and the more so the longer the problem takes.
_PATIENCE = 50
# Each trial is a quarter of the last, and all span 18 decades. From the fourth on, a smooth function and its
# trapezium rule differ by 1/64³ of its nonlinearity, and a wrong gradient's by 1/32 of the promised decrease.
_SHRINK, _MOST_TRIALS, _SMOOTH_TRIALS = 4, 30, 3
# The largest of a few samples of the noise, times this, bounds the next ones.
_NOISE_MARGIN = 4
# Armijo's constant. The usual 1e-4 would let a wild step land on any plateau that lies lower.
_SUFFICIENT = 0.2
# An end is proposed this many resolutions away: what one Newton step covers, with a digit to spare.
_PROPOSAL = 0.1 / FORCING
# Beyond this many unknowns, a rescue is not worth the ten vectors that it reserves.
_MOST_RESCUED = 10**6


class Progress(NamedTuple):
    """What the tests remember of a run. Checkpoints store these names and shapes."""

    grad_norm: jax.Array
    tolerance: jax.Array
    sensitivity: Any  # The size of the start, in both entries; None unless the test is the default one.
    horizon: jax.Array  # The size of `x` at which the objective counts as unbounded.
    lowest_value: jax.Array
    lowest_norm: jax.Array
    idle: jax.Array  # Iterations since either of the two fell; negative if the next is to `verify`.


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

    def verifies(self, x: PyTree) -> bool:
        """Tell whether `verify` has a say. Under a caller's test it can only rescue a run that would fail."""
        return self.by_default or known_at_most(tree.size(x), _MOST_RESCUED)

    def start(self, space: Space, point: Point) -> tuple[Progress, jax.Array]:
        """Judge the starting point."""
        norm, size = space.max_abs(point.grad), space.max_abs(point.x)
        tolerance = jnp.asarray(0 if self.gtol is None else self.gtol).astype(norm.dtype)
        start = jnp.full(2, size) if self.by_default else None
        progress = Progress(norm, tolerance, start, largest_size(size), point.value, norm, jnp.int32(0))
        finite = jnp.isfinite(point.value) & jnp.isfinite(norm) & jnp.isfinite(size)
        return progress, select_status((~finite, Status.NON_FINITE), *self._successes(space, point, progress))

    def judge(
        self, space: Space, point: Point, progress: Progress, failure: jax.Array, k: jax.Array
    ) -> tuple[Progress, jax.Array]:
        """Judge iteration `k`, which ended at `point`, and met `failure` unless that is RUNNING."""
        norm, size = space.max_abs(point.grad), space.max_abs(point.x)
        improved = (point.value < progress.lowest_value) | (norm < progress.lowest_norm)
        progress = progress._replace(
            grad_norm=norm,
            lowest_value=jnp.minimum(point.value, progress.lowest_value),
            lowest_norm=jnp.minimum(norm, progress.lowest_norm),
            idle=jnp.where(improved, 0, progress.idle + 1),
        )
        # A method that refuses infinite values would creep up to the end of the range.
        lowest = float(jnp.finfo(point.value.dtype).min) / 16
        return progress, select_status(
            ((point.value <= lowest) | (size >= progress.horizon), Status.UNBOUNDED),
            (~(jnp.isfinite(point.value) & jnp.isfinite(norm)), Status.NON_FINITE),
            *self._successes(space, point, progress),
            (failure != Status.RUNNING, failure),
            (progress.idle > _PATIENCE + k // 2, Status.STAGNATED),
        )

    def proposed(self, space: Space, old: Point, new: Point, progress: Progress) -> Progress:
        """Set the default tolerance to the gradient at which, by the last secant, `verify` would pass."""
        if not self.by_default:
            return progress
        epsilon, (s, y) = tree.epsilon(new.x), tree.sub((new.x, new.grad), (old.x, old.grad))
        size = space.max_abs(new.x) + epsilon**0.5 * progress.sensitivity[0]
        tolerance = space.max_abs(y) * ratio(_PROPOSAL * _resolution(epsilon) * size, space.max_abs(s))
        return progress._replace(tolerance=jnp.where(jnp.isfinite(tolerance), tolerance, 0))

    def _successes(self, space: Space, point: Point, progress: Progress) -> list[Any]:
        cases = [(progress.grad_norm <= progress.tolerance, Status.CONVERGED)]
        if self.stop is None:
            return cases
        # Every shard must agree, or some would leave the loop alone.
        objections = space.sum((~self.stop(point.x, point.value, point.grad)).astype(np.int32))
        stopped = [(objections == 0, Status.STOPPED)]
        return cases + stopped if self.gtol is not None else stopped + cases


def _resolution(epsilon: float) -> float:
    return max(RESOLUTION, _ROUNDINGS * epsilon)


def largest_size(size: jax.Array) -> jax.Array:
    """Return the size of `x` beyond which an objective that still falls counts as unbounded."""
    limits = jnp.finfo(size.dtype)
    return jnp.minimum((1 + size) * max(float(limits.eps) ** -2, _FARTHEST), float(limits.max))


class Verdict(NamedTuple):
    """The outcome of `verify`. `again` asks for another Newton step, in place of one of the method's."""

    point: Point
    moved: jax.Array
    status: jax.Array
    again: jax.Array
    tolerance: jax.Array  # The gradient at which the test would just hold.
    counts: Counts


class _Trial(NamedTuple):
    point: Point
    t: jax.Array
    tries: jax.Array
    contraction: jax.Array  # θ
    noise: jax.Array
    wanted_noise: jax.Array  # That which would have let the full step pass.
    accepted: jax.Array
    done: jax.Array


def verify(
    objective: Objective, point: Point, x0: PyTree, work: jax.Array, by_default: bool, reach: Any = None
) -> Verdict:
    """Take a Newton step, and tell whether the run has converged, has failed, or goes on.

    `reach(step)` is the share of a step that may be taken.
    """
    space, epsilon, dtype = objective.space, objective.epsilon(point.x), point.value.dtype
    newton = newton_step(objective, point, x0, work)
    # Without a floor, a minimiser at zero could never be resolved.
    sizes = tree.axpy(epsilon**0.5, jax.tree.map(jnp.abs, x0), newton.sizes)
    relative = lambda v: space.max_abs(jax.tree.map(lambda a, u: ratio(jnp.abs(a), u), v, sizes))
    promised = jnp.abs(space.dot(point.grad, newton.step)).astype(dtype) / 2
    # Even at a minimum of zero, rounding `x` changes the value.
    effects = jax.tree.map(
        lambda a, w: jnp.where(w > 0, ratio(jnp.abs(a), w), 0), tree.widen(point.x), newton.weights
    )
    noise = objective.rounding(point).likely + (_ROUNDINGS * epsilon * space.norm(effects).astype(dtype)) ** 2
    saddle = (space.max_abs(newton.escape) > 0) & (promised <= SIGNIFICANT * noise)
    step = tree.where(saddle, newton.escape, newton.step)
    length = relative(step) / _resolution(epsilon)
    share = 1 if reach is None else reach(step)
    trial = _search(objective, point, newton, tree.scale(share, step), noise, ~saddle & (promised <= noise))

    full = trial.accepted & (trial.t == 1) & (share == 1)
    error = length * jnp.where(full, jnp.clip(trial.contraction, FORCING, 1), 1)
    resolved = (error <= 1) & newton.complete
    grad = objective.projected(point).grad
    explained = relative(tree.multiply(newton.weights, tree.multiply(newton.weights, grad)))
    unweighed = relative(tree.multiply(_is_zero(newton.weights), grad)) != 0
    flat = (explained <= _MOST_ROUNDINGS * epsilon) & ~unweighed
    # A solve that broke down at once promises nothing, and shows nothing.
    blind = ~((promised > 0) | newton.complete)
    in_noise = ~trial.accepted & ((promised <= trial.noise) | flat)
    status = select_status(
        ((resolved | in_noise) & ~saddle & ~blind & by_default, Status.CONVERGED),
        (trial.accepted, Status.RUNNING),
        (in_noise | resolved | saddle, Status.STAGNATED),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
    after = tree.where(trial.accepted, trial.point, point)
    tolerance = space.max_abs(objective.projected(after).grad) / jnp.where(
        (in_noise & ~resolved) | ~(error > 0), 1, error
    )
    counts = newton.counts.plus(Counts(gradients=trial.tries))
    return Verdict(after, trial.accepted, status, full & newton.convex, tolerance, counts)


def _is_zero(v: PyTree) -> PyTree:
    return jax.tree.map(lambda a: (a == 0).astype(a.dtype), v)


def _search(
    objective: Objective, point: Point, newton: NewtonStep, step: PyTree, noise: jax.Array, invisible: Any
) -> _Trial:
    """Shorten `step` until the value falls by more than its noise, or else stays while the gradient falls."""
    space, dtype = objective.space, point.value.dtype
    size = lambda grad: space.norm(tree.multiply(newton.weights, tree.widen(grad)))
    slope_at = lambda at: space.dot(at.grad, step).astype(dtype)
    origin = Sample(jnp.zeros((), dtype), point.value, slope_at(point))
    worst = objective.rounding(point).worst

    def attempt(last: _Trial) -> _Trial:
        retry = (last.tries > _SMOOTH_TRIALS) & (last.wanted_noise <= last.noise)
        t = jnp.where(retry | (last.tries == 0), 1, last.t / _SHRINK)
        trial = objective.evaluate(tree.axpy(t, step, point.x))
        rise, slope = trial.value - point.value, slope_at(trial)
        contraction = ratio(size(trial.grad), size(point.grad))
        finite = jnp.isfinite(rise) & jnp.isfinite(contraction)
        lower = armijo(origin, t, trial.value, _SUFFICIENT) & (-rise > last.noise)
        flatter = finite & (contraction <= 1 - t.astype(contraction.dtype) / 2) & (t >= 1 / _SHRINK)
        accepted = finite & (lower | (flatter & (rise <= jnp.maximum(worst, last.noise))))
        # A slope that changes over a short step shows a kink, which is no noise.
        smooth = (
            (last.tries >= _SMOOTH_TRIALS)
            & ~retry
            & finite
            & (jnp.abs(slope - origin.slope) <= -origin.slope / 2)
        )
        defect = jnp.where(smooth, _NOISE_MARGIN * jnp.abs(rise - t * (origin.slope + slope) / 2), 0)
        noise = jnp.maximum(last.noise, defect)
        wanted = jnp.where(last.tries == 0, jnp.where(flatter, rise, jnp.inf), last.wanted_noise)
        # Give up once no shorter step can show, and three have had the chance to measure the noise.
        spent = (
            (-t * origin.slope <= noise)
            & (jnp.abs(rise) <= noise)
            & (invisible | (last.tries >= 2 * _SMOOTH_TRIALS - 1))
        )
        spent &= (t < 1) | (jnp.abs(slope) <= -2 * origin.slope)
        done = accepted | retry | (spent & (wanted > noise)) | (last.tries + 1 >= _MOST_TRIALS)
        return _Trial(trial, t, last.tries + 1, contraction, noise, wanted, accepted, done)

    no, zero = jnp.bool_(False), origin.step
    start = _Trial(
        point, zero, jnp.int32(0), jnp.zeros((), tree.scalar_dtype(point.x)), noise, zero + jnp.inf, no, no
    )
    return control_flow.while_loop(lambda trial: ~trial.done, attempt, start)
