"""Iterative refinement around a recurrence, so that every status rests on a recomputed residual.

A recurrence's own residual drifts away from `b - A x`. So when it meets the tolerance the true one is
computed, and if that falls short another cycle solves for the correction. Most solves take one cycle. Each
works on a residual scaled by a power of two, which keeps inner products in range, and the hot loop holds no
branch, which `vmap` would turn into a second product.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, packing, tree
from jaxcg.core.arguments import LARGEST_COUNT, at_most, known_at_most
from jaxcg.core.controls import Controlled
from jaxcg.core.devices import in_parts_on_cpu, in_turn_on_cpu
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.loop import Observer, running
from jaxcg.core.space import power_of_two
from jaxcg.core.staging import traced_once
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Recurrence, RoundingError, Start
from jaxcg.linear._solve.row_scaling import RowScaling
from jaxcg.linear._solve.system import System, lower, promoted

# The default tolerance gives way to rounding, but two digits of `b` must remain.
LOOSEST_DEFAULT_RTOL = 1e-2
# The attainable residual counts one rounding of `x`. The product adds about as much again,
_ROUNDINGS = 2
# and a long row or a function of many stages more: k roundings add up to √k, so this allows 256 of them.
MOST_ROUNDINGS = 16
# A recurrence's residual means nothing once it has fallen to a few roundings of its start.
ROUNDINGS_OF_START = 8
# A cycle that does not halve the true residual has stalled. One that restarts aims lower, to leave room.
STALL = 2
_AIM_NEAR_LIMIT, _AIM_ABOVE_LIMIT = 2.5, 4
# Near the limit a cycle may double the iterations so far, and add these for a solve that had very few.
_SPARE_ITERATIONS = 10
# In low precision the residual is recomputed after each fall by this factor. The drift of κ ε then stays
# below a tenth of the residual, so that the direction can be kept, up to a condition number of 25,000.
_FALL_IN_LOW_PRECISION = 0.03
# CG reduces the weighted norms at about the pace of the plain one, so a digit of slack spares most solves a
# cycle.
_WEIGHTED_SLACK = 10
# A solve that the CPU compiles in parts starts some microseconds later. Up to this size that would show.
_TINY = 256


class Outcome(NamedTuple):
    """All that a solve found out, besides `x`."""

    info: LinearInfo
    accurate: jax.Array  # converged, or as close as rounding allows
    monitors: dict[str, Any]


@pytree
class Problem(Controlled):
    """`A x = b`, and the recurrence to solve it with.

    Attributes:
        monitors: Pytrees that follow the iterations, by `updated(state, iteration, scale)`.
        storage: The dtypes that the leaves of `x` will be rounded to, if not those of `b`.
        transposable: Whether the solve must be one linear operation on `b`.
        fallback: Whether the solve seldom runs, so that its time to compile matters more than its pace.
    """

    recurrence: Recurrence
    system: System
    b: PyTree
    x0: PyTree = None
    monitors: dict[str, Any] = dataclasses.field(default_factory=dict)
    storage: tuple[np.dtype, ...] = static(default=())
    transposable: bool = static(default=False)
    fallback: bool = static(default=False)

    # Whether the operator is so by construction, and not only by the caller's word.
    self_adjoint: ClassVar[bool] = False

    def typed(self) -> tuple[Self, PyTree]:
        """Return the problem in the dtypes to compute in, and a vector in those of the solution."""
        like = promoted(self.system.A, self.b)
        b = control_flow.vary_like(tree.widen(like), like)
        x0 = None if self.x0 is None else tree.cast(self.x0, b)
        return dataclasses.replace(self, b=b, x0=x0, storage=tree.dtypes(like)), like

    def residual(self, x: PyTree) -> PyTree:
        """Return `b - A x`."""
        return self.system.project(tree.sub(self.b, self.system.apply(x)))

    def finish(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
        """Amend the result of `refine`, before it is checked."""
        return x, outcome


class _Cycle(NamedTuple):
    """The state between cycles."""

    x: PyTree
    r: PyTree  # what the next cycle is to remove: the residual, or its rows that are not noise
    r_norm: jax.Array
    residual_norm: jax.Array
    tolerance: jax.Array
    excess: jax.Array  # the weighted residual over its tolerance; 0 if rows are balanced or not weighed
    attainable: jax.Array  # the residual that rounding `x` causes, where it was measured
    iterations: jax.Array
    status: jax.Array
    accurate: jax.Array
    unchecked: jax.Array  # the warm start has no residual yet
    memory: Any
    history: Any
    monitors: dict[str, Any]

    @property
    def near_limit(self) -> jax.Array:
        """Whether the residual is so near the attainable one that a cycle is worth only a limited effort."""
        return (
            (self.iterations > 0)
            & (self.excess <= 1)
            & (self.residual_norm <= MOST_ROUNDINGS * self.attainable)
        )


class _Loop(NamedTuple):
    """One run of the recurrence within a cycle."""

    name: str  # in a profile
    system: System
    allowed: jax.Array  # iterations
    seldom: bool  # most solves never enter it


@traced_once
def refine(problem: Problem, batched_in_turn: bool = True) -> tuple[PyTree, Outcome]:
    """Solve the problem, without derivatives or `check`."""
    system, watch = problem.system, problem.watch
    # On one CPU a costly `M` gains nothing from a batch in lock step. Alone, each system stays in the cache
    # and stops at its own count.
    costly = getattr(system.M, "_single_device", False) and system.space.axis_name is None
    if batched_in_turn and costly and not (watch.progress or watch.callback):
        return in_turn_on_cpu(functools.partial(refine, batched_in_turn=False))(problem)
    refinement = _Refinement(problem)
    end = packing.packed_while_loop(running, refinement.cycle, refinement.start())
    info = refinement.observer.finish(end.history, end.x, refinement.info(end))
    return end.x, Outcome(info, end.accurate, end.monitors)


class _Refinement:
    """What stays fixed during one solve."""

    def __init__(self, problem: Problem) -> None:
        system, space = problem.system, problem.system.space
        # What one projection leaves of a large null component may still dwarf the rest.
        b = system.project(system.project(problem.b))
        self.problem, self.system, self.recurrence = (
            dataclasses.replace(problem, b=b),
            system,
            problem.recurrence,
        )
        self.inner_system, self.observer = system.for_iterating(), Observer(problem.watch, b)
        self.b_norm = space.norm(b)
        self.removed = None if system.null is None else space.norm(tree.sub(problem.b, b))
        self.requested, self.maxiter = (
            problem.budget.requested(self.b_norm),
            problem.budget.limit(space.size(b)),
        )
        self.epsilon = tree.epsilon(lower(b, system.working_dtype))
        self.storage_epsilon = max(
            (float(jnp.finfo(t).eps) for t in problem.storage), default=tree.epsilon(b)
        )
        self.resumes = self.recurrence.resumes and system.coarse is not None
        self.in_parts = not known_at_most(tree.size(b), _TINY)
        weighed = problem.budget.weighs_rows and space.inner is None
        self.rows = RowScaling.of(system, b, self.recurrence.definite) if weighed else None
        self.b_norms = self.rows and self.rows.norms(space, b)
        # Plain CG cannot solve what is unbalanced enough, so after its first cycle it gets Jacobi's help.
        plain = system.M is None and system.coarse is None and not problem.monitors
        self.scalable = (
            self.rows.unbalanced if self.rows and plain and self.recurrence.may_be_scaled else None
        )

    def start(self) -> _Cycle:
        b, x0 = self.problem.b, self.problem.x0
        start = _Cycle(
            # A zero `b` has the solution zero, which no relative tolerance would reach from elsewhere.
            x=tree.zeros_like(b) if x0 is None else tree.scale(self.b_norm != 0, self.system.project(x0)),
            r=b,
            r_norm=self.b_norm,
            residual_norm=self.b_norm,
            tolerance=self.requested,
            excess=jnp.zeros_like(self.b_norm),
            attainable=jnp.zeros_like(self.b_norm),
            iterations=jnp.int32(0),
            status=as_status(Status.RUNNING),
            accurate=jnp.bool_(False),
            unchecked=jnp.bool_(x0 is not None),
            memory=self.recurrence.first_memory(self.inner_system, lower(b, self.system.working_dtype)),
            history=None,
            monitors=self.problem.monitors,
        )
        return start._replace(history=self.observer.start(start.x, self.info(start)))

    def cycle(self, now: _Cycle) -> _Cycle:
        """Run the recurrence on the scaled residual, recompute the residual, and decide how to go on."""
        recurrence, r, norm = self.recurrence, now.r, now.r_norm
        start = Start(now.x, working_scale(recurrence, norm), now.memory)
        r = lower(tree.scale(1 / start.scale, r), self.system.working_dtype)
        loops = self._loops(now, r)
        state, history, monitors = recurrence.init(loops[-1].system, r, start), now.history, now.monitors
        goal = ((self._target(now, norm) / start.scale) ** 2).astype(state.rr.dtype)

        def goes_on(allowed: jax.Array, state: Any) -> jax.Array:
            return ~state.broken_down & (state.rr > goal) & (state.iterations < allowed)

        def claimed(state: Any) -> _Cycle:
            return now._replace(
                x=recurrence.iterate(start, state),
                residual_norm=start.scale * jnp.sqrt(state.rr).astype(start.scale.dtype),
                iterations=now.iterations + state.iterations,
                memory=recurrence.memory(start, state),
            )

        def monitor(monitors: dict[str, Any], before: Any, after: Any) -> dict[str, Any]:
            k = now.iterations + before.iterations
            return {name: m.updated(after, k, start.scale) for name, m in monitors.items()}

        for name, system, allowed, seldom in loops:
            with jax.named_scope(name):
                state, history, monitors = self.observer.iterate(
                    in_parts_on_cpu(functools.partial(goes_on, allowed), seldom and self.in_parts),
                    functools.partial(recurrence.step, system, start),
                    state,
                    lambda state: ((at := claimed(state)).x, self.info(at)),
                    history,
                    (monitor, monitors),
                    packing.packed_while_loop,
                )
        claim = claimed(state)
        after = self._with_true_residual(claim)
        drifted = after.residual_norm > STALL * claim.residual_norm
        # Short cycles in low precision end far above the limit, and would only waste the product.
        routine = ~drifted & (state.rr <= goal) & ~now.unchecked & self.resumes
        needed = ((after.residual_norm > self.requested) & ~routine) | (
            self.rows is not None and self.rows.unbalanced
        )
        flat, direction = recurrence.flat_direction(state)
        error = self._rounding_error(lambda: tree.where(flat, tree.cast(direction, after.x), after.x), needed)
        after = self._judged(now, self._weighed(after, error, flat), state, error, drifted)
        return after._replace(
            history=self.observer.write(history, after.x, self.info(after)), monitors=monitors
        )

    def info(self, now: _Cycle) -> LinearInfo:
        figures = dict(tolerance=now.tolerance, residual_norm=now.residual_norm, null_space_norm=self.removed)
        return self.recurrence.describe(
            LinearInfo._of(now.status, iterations=now.iterations, **figures), now.memory
        )

    def _loops(self, now: _Cycle, r: PyTree) -> list[_Loop]:
        """Return the loop on the system as it is; and then one with Jacobi, if its rows may need that."""
        allowed = jnp.where(now.unchecked, 0, self.maxiter - now.iterations)
        allowed = jnp.where(now.near_limit, jnp.minimum(allowed, now.iterations + _SPARE_ITERATIONS), allowed)
        plain = _Loop("cg_iteration", self.inner_system, allowed, seldom=self.problem.fallback)
        if self.rows is None or self.scalable is None:
            return [plain]
        space, scaled = self.system.space, self.scalable & (now.iterations > 0)
        # Without rounding, plain CG would end within the size.
        first = jnp.where(self.scalable, jnp.minimum(allowed, at_most(space.size(r), LARGEST_COUNT)), allowed)
        jacobi = dataclasses.replace(self.system, M=self.rows.jacobi(space, r, scaled))
        return [
            plain._replace(allowed=jnp.where(scaled, 0, first)),
            _Loop("scaled_iteration", jacobi, jnp.where(scaled, allowed, 0), seldom=True),
        ]

    def _target(self, now: _Cycle, norm: jax.Array) -> jax.Array:
        """Return the norm to which this cycle's recurrence reduces its own residual."""
        wanted = jnp.where(now.iterations == 0, self.requested, self.requested / STALL)
        feasible = jnp.where(
            now.near_limit, norm / _AIM_NEAR_LIMIT, jnp.minimum(now.attainable, norm / _AIM_ABOVE_LIMIT)
        )
        fall = _FALL_IN_LOW_PRECISION if self.resumes else ROUNDINGS_OF_START * self.epsilon
        target = jnp.where(
            now.excess > 1, norm / (_AIM_ABOVE_LIMIT * now.excess), jnp.maximum(wanted, feasible)
        )
        target, met = jnp.maximum(target, fall * norm), (norm <= self.requested) & (now.excess <= 1)
        # The recurrence rounds the norm in its own way. If it took no step for that, no cycle ever would.
        return jnp.where(met, jnp.inf, jnp.minimum(target, (1 - self.epsilon**0.5) * norm))

    def _with_true_residual(self, claim: _Cycle) -> _Cycle:
        x = tree.rounded(claim.x, self.problem.storage)
        r = self.problem.residual(x)
        norm = self.system.space.norm(r)
        return claim._replace(x=x, r=r, r_norm=norm, residual_norm=norm, unchecked=jnp.bool_(False))

    def _rounding_error(self, vector: Any, needed: jax.Array) -> RoundingError:
        """Spend one product on measuring `vector()`, if `needed`; otherwise return zeros."""
        system, rows = self.system, self.rows

        def measure() -> RoundingError:
            u = tree.multiply(tree.noise(v := vector()), v)
            Au = system.apply(u)
            return RoundingError(
                system.space.norm(Au),
                system.space.dot(u, Au),
                rows and rows.norms(system.space, Au, self.b_norms),
            )

        zero = jnp.zeros_like(self.b_norm)
        unmeasured = RoundingError(zero, zero, rows and jnp.stack([zero, zero]))
        return control_flow.when(needed, measure, unmeasured, self.in_parts)

    def _weighed(self, now: _Cycle, error: RoundingError, flat: Any) -> _Cycle:
        """Return `now` with its `excess`. The `error` is that of `x`, or of a `flat` direction."""
        if (rows := self.rows) is None:
            return now
        space, budget = self.system.space, self.problem.budget

        def weigh() -> tuple[PyTree, ...]:
            requested = _WEIGHTED_SLACK * dataclasses.replace(budget, atol=None).requested(
                jnp.ones_like(now.excess)
            )
            attainable = jnp.where(flat, 0, MOST_ROUNDINGS * self.storage_epsilon * error.weighted_norms)
            allowed = jnp.fmax(requested, jnp.minimum(attainable, LOOSEST_DEFAULT_RTOL))
            excess = jnp.nan_to_num(jnp.max(rows.norms(space, now.r, self.b_norms) / allowed), nan=jnp.inf)
            signal = rows.without_noise(now.r, self.problem.b, now.x, self.storage_epsilon)
            return excess, *tree.where(excess > 1, (signal, space.norm(signal)), (now.r, now.r_norm))

        explicit = budget.atol is not None and now.residual_norm <= jnp.asarray(budget.atol, now.excess.dtype)
        unweighed = jnp.zeros_like(now.excess), now.r, now.r_norm
        needed = rows.unbalanced & ~jnp.asarray(explicit)
        excess, r, norm = control_flow.when(needed, weigh, unweighed, self.in_parts)
        return now._replace(excess=excess, r=r, r_norm=norm)

    def _judged(
        self, before: _Cycle, after: _Cycle, state: Any, error: RoundingError, drifted: Any
    ) -> _Cycle:
        """Return `after` with its status, or the iterate of `before` if the cycle did harm."""
        breakdown, finite = self.recurrence.breakdown(state, error), jnp.isfinite(after.residual_norm)
        stalled = self._has_stalled(before, after, drifted)
        # The iterates run away on a singular system that has no solution, and may on rounding noise.
        worse = (breakdown.may_have_diverged | before.near_limit) & (
            after.residual_norm > before.residual_norm
        )
        revert = (state.iterations > 0) & (worse | ~finite)
        # Whatever befalls plain CG on unbalanced rows, Jacobi has yet to try.
        retry = self.scalable is not None and self.scalable & (before.iterations == 0) & (
            state.iterations > 0
        )
        # Any other reverted cycle is the last, so that `r` may stay as it is.
        r = after.r if self.scalable is None else tree.where(revert, before.r, after.r)
        kept = lambda at: (at.x, at.r_norm, at.residual_norm, at.excess)
        x, r_norm, norm, excess = tree.where(revert, kept(before), kept(after))
        measured = ~(self.recurrence.flat_direction(state)[0] | revert)
        attainable = jnp.where(measured, self.storage_epsilon * error.norm, before.attainable)

        tolerance, final = self._tolerance(attainable, stalled), ~jnp.asarray(retry)
        status = select_status(
            (~finite & final, Status.NON_FINITE),
            ((norm <= tolerance) & (excess <= 1), Status.CONVERGED),
            ((breakdown.status != Status.RUNNING) & ~before.near_limit & final, breakdown.status),
            (after.iterations >= self.maxiter, Status.MAX_ITERATIONS),
            (stalled & final, Status.STAGNATED),
        )
        limit = jnp.clip(MOST_ROUNDINGS * attainable, LOOSEST_DEFAULT_RTOL * self.b_norm, self.b_norm / STALL)
        at_limit = (
            (before.near_limit | ~jnp.asarray(breakdown.singular))
            & (norm <= limit)
            & (excess <= MOST_ROUNDINGS)
        )
        return after._replace(
            x=tree.nan_where((status == Status.NON_FINITE) & (after.iterations == 0), x),
            r=r,
            r_norm=r_norm,
            residual_norm=norm,
            excess=excess,
            tolerance=tolerance,
            attainable=attainable,
            status=status,
            accurate=(status == Status.CONVERGED) | ((status == Status.STAGNATED) & at_limit),
        )

    def _has_stalled(self, before: _Cycle, after: _Cycle, drifted: jax.Array) -> jax.Array:
        stalled = (drifted | before.near_limit) & (after.residual_norm > before.residual_norm / STALL)
        if self.rows is not None:
            # A cycle may have to clear the large rows before the next can see the small ones.
            cleared = after.r_norm < before.r_norm / STALL
            fell = (after.excess <= jnp.maximum(before.excess / STALL, 1)) | cleared
            stalled = jnp.where(before.excess > 1, ~fell, stalled & (after.excess <= 1))
        return stalled & ~before.unchecked

    def _tolerance(self, attainable: jax.Array, stalled: jax.Array) -> jax.Array:
        """Return the requested tolerance, raised to what rounding allows unless it was explicit."""
        if self.problem.budget.rtol is not None and not self.problem.budget.lenient:
            return self.requested
        allowed = jnp.where(stalled, MOST_ROUNDINGS * attainable, _ROUNDINGS * attainable)
        return jnp.fmax(self.requested, jnp.minimum(allowed, LOOSEST_DEFAULT_RTOL * self.b_norm))


def working_scale(recurrence: Recurrence, norm: jax.Array) -> jax.Array:
    """Return the power of two by which a residual of this norm is divided."""
    return power_of_two(jnp.maximum(norm / recurrence.working_norm, jnp.finfo(norm.dtype).tiny))
