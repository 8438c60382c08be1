"""A step of Hessian-free optimisation (Martens, "Deep learning via Hessian-free optimization", 2010).

It is truncated Newton for an objective that changes from step to step. All that passes from one batch to the
next is the step itself, the damping and the preconditioner: every value is that of the current batch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space, ratio
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search._line import Counts, Sample, armijo, too_short_to_tell
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.steihaug_cg import Step, truncated_cg
from jaxcg.nonlinear._run.objective import Objective, Point, narrowed
from jaxcg.nonlinear._steps.acceptance import GOOD, POOR, gain_ratio
from jaxcg.operators.curvature import gauss_newton_product
from jaxcg.operators.jacobian import probe

# Martens's factor for the damping, and his power of the diagonal, which tempers a noisy estimate.
_FACTOR, _POWER = 1.5, 0.75
# Above `_FACTOR`, so that the damping settles where most steps, not half of them, help on the next batch.
_FACTOR_AFTER_HARM = 1.8
# Beyond this multiple of the curvature the step is one of steepest descent already, and would only vanish.
_MOST_DAMPING = 1e3
# Halvings before a step is given up. Each doubles the damping too, so the next try is 4,000 times as
# cautious.
_MOST_HALVINGS = 12
# Martens's constant for sufficient decrease.
_C1 = 0.01
# The first damping, over the curvature along the gradient: it shortens a gradient step by a tenth.
_FIRST_DAMPING = 0.1
# Two directions are mixed only if this share of the curvature is independent, lest rounding be magnified.
_INDEPENDENCE = 1e-3
# The diagonal is the mean of about ten probes. Their seeds repeat, since a large one loses digits in `probe`.
_FADING, _SEEDS = 0.1, 64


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


class _Backtracking(NamedTuple):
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

        # The last step may have lowered the loss of its own batch only. This batch is an independent test of
        # it.
        harmed = objective.value(tree.sub(x, memory.step)) < point.value - objective.rounding(point).likely
        undamped, B_previous = System(B, None, space), B(previous)
        damping = control_flow.when(
            harmed,
            lambda: scalar(_damping_after_harm(undamped, previous, B_previous, memory.damping, count)),
            memory.damping,
        )
        damping = self._bound_damping(undamped, grad, damping, count)
        damped = lambda v: tree.axpy(damping, v, B(v))
        M, diagonal = self._precondition(B, x, memory.diagonal, damping, count)

        pushed = tree.axpy(damping, previous, B_previous)
        found, p, predicted = self._solve(System(damped, M, space), grad, previous, pushed, damping)
        search = _backtrack(objective, point, p)
        rho = gain_ratio(scalar(point.value - search.first_value), predicted).ratio
        damping = _updated_damping(space, damping, rho, search.trials - 1, found)
        status = select_status(
            ((found.status == Status.NON_FINITE) | ~jnp.isfinite(damping), Status.NON_FINITE),
            (found.status == Status.BAD_PRECONDITIONER, Status.BAD_PRECONDITIONER),
            (search.fraction == 0, Status.LINE_SEARCH_FAILED),
        )
        taken = status == Status.RUNNING
        step = tree.where(taken, tree.cast(tree.scale(search.fraction, p), x), tree.zeros_like(x))
        probes = harmed.astype(found.iterations.dtype) + int(diagonal is not None)
        counts = Counts(values=search.trials + 1, hvps=found.iterations + 2 + probes)
        return Outcome(
            Memory(step, damping, diagonal), jnp.where(taken, search.value, point.value), counts, status
        )

    def _bound_damping(self, B: System, grad: PyTree, damping: jax.Array, count: Any) -> jax.Array:
        """Return the damping for this batch, within bounds that its curvature along the gradient sets."""
        size = B.space.norm(grad)
        typical = B.space.norm(B.apply(tree.scale(1 / size, grad)))
        typical = jnp.where(typical > 0, typical, size)
        damping = jnp.where(damping > 0, damping, _FIRST_DAMPING * typical)
        damping = jnp.where(count > 0, jnp.minimum(damping, _MOST_DAMPING * typical), damping)
        least = jnp.maximum(jnp.asarray(self.min_damping).astype(damping.dtype), tree.epsilon(grad) * typical)
        return jnp.maximum(damping, least)

    def _solve(
        self, system: System, grad: PyTree, previous: PyTree, pushed: PyTree, damping: jax.Array
    ) -> tuple[Step, PyTree, jax.Array]:
        """Run CG from the last step, whose product with the damped curvature is `pushed`.

        Return CG's report, the new step, and the model's decrease.
        """
        space, size = system.space, system.space.norm(grad)
        slope, curvature = space.dot(grad, previous), space.dot(previous, pushed)
        # If the start's residual is far larger than the gradient, CG would spend all its iterations on
        # removing it.
        share = jnp.minimum(jnp.asarray(self.warm_start, size.dtype), ratio(2 * size, space.norm(pushed)))
        share = jnp.where(curvature > 0, share, 0)
        b = tree.axpy(-share, pushed, tree.negate(grad))
        found = truncated_cg(system, b, jnp.asarray(self.inner_rtol, size.dtype) * size, self.inner_maxiter)
        found = _follow_negative_curvature(space, found, damping)
        plain = share, jnp.ones_like(share), found.decrease - share * (slope + share * curvature / 2)

        # A short solve from a poor start may not lower the model. The best combination of the start and the
        # correction always does.
        c = found.x
        cBc = 2 * (space.dot(b, c) - found.decrease)
        mixed, posed = _minimise_in_plane((slope, space.dot(grad, c)), (curvature, cBc), space.dot(pushed, c))
        s, t, decrease = tree.where(
            (share > 0) & posed & (found.status != Status.NEGATIVE_CURVATURE), mixed, plain
        )
        return found, tree.axpy(s, previous, tree.scale(t, c)), decrease

    def _precondition(
        self, B: Map, x: PyTree, diagonal: PyTree, damping: jax.Array, count: jax.Array
    ) -> tuple[Map | None, PyTree]:
        """Return `M` and the new diagonal, which is found as by Dauphin, de Vries and Bengio (2015)."""
        if diagonal is None:
            return None if self.preconditioner is None else self.preconditioner(x), None
        weight = jnp.maximum(1 / (count.astype(jnp.float32) + 1), _FADING)
        sizes = jax.tree.map(jnp.abs, B(probe(tree.widen(x), count % _SEEDS)))
        diagonal = tree.axpy(weight, tree.sub(sizes, diagonal), diagonal)
        weights = jax.tree.map(lambda d: (1 + d / damping.astype(d.dtype)) ** -_POWER, diagonal)
        return lambda r: tree.multiply(weights, r), diagonal


def _damping_after_harm(
    B: System, previous: PyTree, B_previous: PyTree, damping: jax.Array, count: jax.Array
) -> jax.Array:
    """Raise the damping after a step that was bad for this batch, but only as far as the data can justify.

    Where the noise of the gradient exceeds its mean, about every other step harms the next batch, however
    short it is. A fixed factor for each would shrink the steps geometrically, and stop the descent early.

    The damping stands for the curvature of the data outside the batch. Recursive least squares, which is
    optimal for a linear model, adds up that of all `count` earlier batches, and the multiple of the identity
    nearest to this sum is `count` times the mean eigenvalue. The limit is that, plus this batch's curvature
    along the harmful step, which matters where a few eigenvalues are far above the mean. So the steps shrink
    no faster than `1 / count`, as Robbins and Monro's condition for convergence requires.
    """
    curvature = lambda v, Bv: jnp.abs(ratio(B.space.dot(v, Bv), B.space.dot(v, v)))
    noise = probe(previous, count % _SEEDS)
    mean_eigenvalue = curvature(noise, B.apply(noise))  # Hutchinson's estimate
    limit = count.astype(mean_eigenvalue.dtype) * mean_eigenvalue + curvature(previous, B_previous)
    # `fmin` ignores a limit that is NaN after an overflow.
    return jnp.maximum(damping, jnp.fmin(_FACTOR * _FACTOR_AFTER_HARM * damping, limit.astype(damping.dtype)))


def _follow_negative_curvature(space: Space, found: Step, damping: jax.Array) -> Step:
    """Go as far as if the curvature were positive, and damped once more."""
    size = _negative_curvature(space, found)
    distance = ratio(found.slope, -found.curvature) * ratio(size, size + damping)
    return found.extended(jnp.where(found.status == Status.NEGATIVE_CURVATURE, distance, 0))


def _minimise_in_plane(slopes: Any, curvatures: Any, coupling: jax.Array) -> tuple[Any, jax.Array]:
    """Return the weights of two directions and the decrease at the model's minimum, and if it has one."""
    overlap = ratio(coupling, curvatures[1])
    slope, curvature = slopes[0] - overlap * slopes[1], curvatures[0] - overlap * coupling
    s, t = ratio(-slope, curvature), ratio(-slopes[1], curvatures[1])
    posed = (curvatures[1] > 0) & (curvature > _INDEPENDENCE * curvatures[0])
    return (s, t - s * overlap, -(s * slope + t * slopes[1]) / 2), posed


def _updated_damping(
    space: Space, damping: jax.Array, rho: jax.Array, halvings: jax.Array, found: Step
) -> jax.Array:
    """Apply Levenberg and Marquardt's rule, and make up for any halvings and negative curvature."""
    factor = jnp.where(rho > GOOD, 1 / _FACTOR, jnp.where(rho > POOR, 1, _FACTOR)).astype(damping.dtype)
    damping = damping * factor * (2**halvings).astype(damping.dtype)
    return jnp.where(
        found.status == Status.NEGATIVE_CURVATURE, damping + _negative_curvature(space, found), damping
    )


def _negative_curvature(space: Space, found: Step) -> jax.Array:
    """Return the negated curvature of the last direction, per Euclidean length."""
    return ratio(-found.curvature, space.dot(found.direction, found.direction))


def _backtrack(objective: Objective, point: Point, p: PyTree) -> _Backtracking:
    """Halve the step until it lowers this batch's value by Armijo's rule. The fraction is 0 if none does."""
    slope = jnp.minimum(objective.space.dot(point.grad, p), 0).astype(point.value.dtype)
    origin = Sample(jnp.zeros_like(slope), point.value, slope)

    def refused(search: _Backtracking) -> jax.Array:
        untold = too_short_to_tell(origin, origin.step + 1, search.value, objective.rounding(point))
        return ~(armijo(origin, search.fraction, search.value, _C1) | untold)

    def halve(search: _Backtracking) -> _Backtracking:
        value = objective.value(tree.axpy(search.fraction / 2, p, point.x))
        first_value = jnp.where(search.trials == 0, value, search.first_value)
        return _Backtracking(search.fraction / 2, value, first_value, search.trials + 1)

    nothing = jnp.full_like(point.value, jnp.inf)
    start = _Backtracking(jnp.full_like(point.value, 2), nothing, nothing, jnp.int32(0))
    search = control_flow.while_loop(
        lambda search: refused(search) & (search.trials < _MOST_HALVINGS), halve, start
    )
    return search._replace(fraction=jnp.where(refused(search), 0, search.fraction))
