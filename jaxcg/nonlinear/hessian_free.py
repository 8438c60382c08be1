"""A step of Hessian-free optimisation (Martens, "Deep learning via Hessian-free optimization", 2010).

It is truncated Newton for an objective that changes from step to step. All that passes from one batch to the
next is the step itself, the damping and the preconditioner: every value is that of the current batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.recurrence import ratio
from jaxcg.linear.truncated import Step, TruncatedCG
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.truncated_newton import narrowed
from jaxcg.operators.curvature import gauss_newton_product
from jaxcg.operators.jacobian import probe

# Martens's factor for the damping, and his power of the diagonal, which tempers a noisy estimate.
_FACTOR, _POWER = 1.5, 0.75
# Above `_FACTOR`, so that the damping settles where most steps, not half of them, help on the next batch.
_FACTOR_AFTER_HARM = 1.8
# Beyond this multiple of the curvature the step is one of steepest descent already, and would only vanish.
_MOST_DAMPING = 1e3
_MOST_HALVINGS = 12


class Memory(NamedTuple):
    """What a step leaves for the next."""

    step: PyTree
    damping: jax.Array  # 0 until it is set from the first batch
    diagonal: PyTree  # A running estimate of the size of each row of the curvature, or None.


class Outcome(NamedTuple):
    """A step. Its `status` is `RUNNING` if it was taken."""

    memory: Memory
    value: jax.Array
    counts: Counts
    status: jax.Array


class _Guard(NamedTuple):
    fraction: jax.Array
    value: jax.Array
    first_value: jax.Array
    trials: jax.Array


@pytree
class HessianFree:
    """The options. The last three are traced functions or None. Without a model, `B` is the Hessian."""

    min_damping: Scalar
    warm_start: Scalar
    inner_rtol: Scalar
    inner_maxiter: Any
    model: Any = None
    loss: Any = None
    preconditioner: Any = None

    def step(self, objective: Objective, point: Point, memory: Memory, count: jax.Array) -> Outcome:
        """Take step number `count` from `point`, whose gradient is finite and not zero."""
        x, space, grad = point.x, objective.space, tree.widen(point.grad)
        product = (
            objective.hessian(x) if self.model is None else gauss_newton_product(self.model, self.loss, x)
        )
        B, previous = System(narrowed(product, x)).apply, tree.widen(memory.step)
        scalar = lambda a: jnp.asarray(a).astype(memory.damping.dtype)

        # A step that fits its own batch may harm all others. This batch is the first that can tell.
        noise = 4 * objective.epsilon(x) * jnp.abs(point.value)
        harmed = objective.value(tree.sub(x, memory.step)) < point.value - noise
        uphill = tree.scale(1 / space.norm(grad), grad)
        typical = space.norm(B(uphill))
        typical = jnp.where(typical > 0, typical, space.norm(grad))
        damping = jnp.where(memory.damping > 0, memory.damping, typical / 10)
        damping = jnp.where(harmed, _FACTOR * _FACTOR_AFTER_HARM * damping, damping)
        least = jnp.maximum(scalar(self.min_damping), tree.epsilon(grad) * typical)
        damping = jnp.maximum(
            jnp.where(count > 0, jnp.minimum(damping, _MOST_DAMPING * typical), damping), least
        )
        damped = lambda v: tree.axpy(damping, v, B(v))
        M, diagonal = self._precondition(B, x, memory.diagonal, damping, count)

        found, p, predicted = self._solve(System(damped, M, space), grad, previous, damping)
        curved = found.status == Status.NEGATIVE_CURVATURE

        guard = _guard(objective, point, p, noise)
        agreement = ratio(scalar(point.value - guard.first_value), predicted)
        factor = jnp.where(agreement > 0.75, 1 / _FACTOR, jnp.where(agreement > 0.25, 1, _FACTOR))
        damping = damping * scalar(factor) * scalar(2 ** (guard.trials - 1))
        damping = jnp.where(curved, damping + _bent(space, found), damping)
        status = first(
            ((found.status == Status.NON_FINITE) | ~jnp.isfinite(damping), Status.NON_FINITE),
            (found.status == Status.BAD_PRECONDITIONER, Status.BAD_PRECONDITIONER),
            (guard.fraction == 0, Status.LINE_SEARCH_FAILED),
        )
        taken = status == Status.RUNNING
        step = tree.where(taken, tree.cast(tree.scale(guard.fraction, p), x), tree.zeros_like(x))
        counts = Counts(values=guard.trials + 1, hvps=found.iterations + 2 + int(diagonal is not None))
        return Outcome(
            Memory(step, damping, diagonal), jnp.where(taken, guard.value, point.value), counts, status
        )

    def _solve(
        self, system: System, grad: PyTree, previous: PyTree, damping: jax.Array
    ) -> tuple[Step, PyTree, jax.Array]:
        """Run CG from the last step. Return its report, the new step, and the model's decrease."""
        space, size, pushed = system.space, system.space.norm(grad), system.apply(previous)
        slope, bend = space.dot(grad, previous), space.dot(previous, pushed)
        # A start that swamps the gradient would spend the whole solve on being undone.
        share = jnp.minimum(jnp.asarray(self.warm_start, size.dtype), ratio(2 * size, space.norm(pushed)))
        share = jnp.where(bend > 0, share, 0)
        b = tree.axpy(-share, pushed, tree.negate(grad))
        found = TruncatedCG(system, b).solve(
            jnp.asarray(self.inner_rtol, size.dtype) * size, self.inner_maxiter
        )

        # Follow negative curvature as far as if it were positive and damped once more.
        curved, bent = found.status == Status.NEGATIVE_CURVATURE, _bent(space, found)
        distance = ratio(found.slope, -found.curvature) * ratio(bent, bent + damping)
        found = found.extended(jnp.where(curved, distance, 0))
        plain = share, jnp.ones_like(share), found.decrease - share * (slope + share * bend / 2)

        # A short solve may not make up for its start. The best mixture of the two always lowers the model.
        c = found.x
        gc, cBc, coupling = space.dot(grad, c), 2 * (space.dot(b, c) - found.decrease), space.dot(pushed, c)
        overlap = ratio(coupling, cBc)
        own_slope, own_bend = slope - overlap * gc, bend - overlap * coupling
        s, t = ratio(-own_slope, own_bend), ratio(-gc, cBc)
        mixed = s, t - s * overlap, -(s * own_slope + t * gc) / 2
        s, t, decrease = tree.where(
            (share > 0) & (cBc > 0) & (own_bend > bend / 1000) & ~curved, mixed, plain
        )
        return found, tree.axpy(s, previous, tree.scale(t, c)), decrease

    def _precondition(
        self, B: Map, x: PyTree, diagonal: PyTree, damping: jax.Array, count: jax.Array
    ) -> tuple[Map | None, PyTree]:
        """Return `M` and the new diagonal, which is found as by Dauphin, de Vries and Bengio (2015)."""
        if diagonal is None:
            return None if self.preconditioner is None else self.preconditioner(x), None
        weight = jnp.maximum(1 / (count.astype(jnp.float32) + 1), 0.1)
        sizes = jax.tree.map(jnp.abs, B(probe(tree.widen(x), count % 64)))
        diagonal = tree.axpy(weight, tree.sub(sizes, diagonal), diagonal)
        weights = jax.tree.map(lambda d: (1 + d / damping.astype(d.dtype)) ** -_POWER, diagonal)
        return lambda r: tree.multiply(weights, r), diagonal


def _bent(space: Space, found: Step) -> jax.Array:
    """Return the negated curvature of the last direction, per Euclidean length."""
    return ratio(-found.curvature, space.dot(found.direction, found.direction))


def _guard(objective: Objective, point: Point, p: PyTree, noise: jax.Array) -> _Guard:
    """Halve the step until it lowers this batch's value by Armijo's rule. The fraction is 0 if none does."""
    slope = objective.space.dot(point.grad, p).astype(point.value.dtype)

    def refused(guard: _Guard) -> jax.Array:
        blurred = (-slope <= noise) & (guard.value <= point.value + noise)
        enough = guard.value <= point.value + 0.01 * guard.fraction * jnp.minimum(slope, 0)
        return ~(jnp.isfinite(guard.value) & (enough | blurred))

    def halve(guard: _Guard) -> _Guard:
        value = objective.value(tree.axpy(guard.fraction / 2, p, point.x))
        first_value = jnp.where(guard.trials == 0, value, guard.first_value)
        return _Guard(guard.fraction / 2, value, first_value, guard.trials + 1)

    nothing = jnp.full_like(point.value, jnp.inf)
    start = _Guard(jnp.full_like(point.value, 2), nothing, nothing, jnp.int32(0))
    guard = control_flow.while_loop(
        lambda guard: refused(guard) & (guard.trials < _MOST_HALVINGS), halve, start
    )
    return guard._replace(fraction=jnp.where(refused(guard), 0, guard.fraction))
