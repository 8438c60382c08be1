"""Iterative refinement around a recurrence, so that every status rests on a recomputed residual.

A recurrence's own residual drifts away from `b - A x`. So a solve goes in cycles, and most need only one:

    r = b
    while the status is RUNNING:
        d = the recurrence's solution of A d = r
        x = x + d
        r = b - A x, computed anew                (true_residual.py)
        status = decide(the size of r, ...)       (convergence.py)

The rare cases change only the values that go into this loop:

- A warm start is a first cycle of no iterations.
- Unbalanced rows get weights `W`, and the recurrence gets `W²` as its preconditioner. Otherwise `W = 1`.
- If a derivative needs a more accurate `x` than the caller asked for, the loop keeps the caller's result and
  runs on toward the derivative's goal.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, packing, tree
from jaxcg.core.arguments import LARGEST_COUNT, at_most
from jaxcg.core.devices import in_turn_on_cpu
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.loop import Observer
from jaxcg.core.space import ratio
from jaxcg.core.staging import traced_once
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve import convergence, row_scaling
from jaxcg.linear._solve.convergence import (
    EPSILONS_OF_START,
    LOOSEST_DEFAULT_RTOL,
    PROGRESS,
    Goal,
    Sizes,
    Verdict,
)
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Iterated, Outcome, Problem
from jaxcg.linear._solve.recurrence import Recurrence, Start
from jaxcg.linear._solve.system import System, lower
from jaxcg.linear._solve.true_residual import Meter

# Near the rounding error, a cycle takes at most as many iterations as all before it, plus this many.
_SPARE_ITERATIONS = 10
# In low precision the residual is recomputed whenever it has fallen to this share. The drift of κ ε then
# stays below a tenth of it, so that the direction can be kept, up to a condition number of 25,000.
_RATIO_IN_LOW_PRECISION = 0.03


class _State(NamedTuple):
    """The state between cycles."""

    x: PyTree
    r: PyTree
    sizes: Sizes
    verdict: Verdict
    is_running: jax.Array
    iterations: jax.Array
    only_measures: Any  # whether the next cycle is only to compute the residual of `x0`
    memory: Any
    log: Any
    monitors: dict[str, Any]
    asymmetric: Any  # whether `A` was seen not to be self-adjoint; None if that is not tested
    # If the problem `continues`: whether the caller's result is final, and that `x` with its `Outcome`.
    is_continuing: Any = None
    result: Any = None


@traced_once
def refine(problem: Problem, batched_in_turn: bool = True) -> tuple[PyTree, Outcome]:
    """Solve the problem, without derivatives or `check`."""
    system, watch = problem.system, problem.watch
    # On one CPU a costly `M` gains nothing from a batch in lock step. Alone, each system stays in the cache
    # and stops at its own count.
    costly = system.has_costly_M and system.space.axis_name is None
    if batched_in_turn and costly and not (watch.progress or watch.callback):
        return in_turn_on_cpu(functools.partial(refine, batched_in_turn=False))(problem)

    refinement = _Refinement(problem.with_rows(problem.continues))
    end = control_flow.while_loop(lambda now: now.is_running, refinement.cycle, refinement.start())
    x, outcome = last = refinement.result(end)
    if problem.continues:
        x, outcome = end.result[0], end.result[1]._replace(for_derivative=last)
    return x, outcome._replace(info=refinement.observer.finish(end.log, x, outcome.info))


class _Refinement:
    """The steps of one solve, and what stays fixed during it."""

    def __init__(self, problem: Problem) -> None:
        system, space = problem.system, problem.system.space
        # What one projection leaves of a large null component may still dwarf the rest.
        b = system.project(system.project(problem.b))
        self.null_space_norm = None if system.null is None else space.norm(tree.sub(problem.b, b))
        self.problem = dataclasses.replace(problem, b=b)
        self.system, self.recurrence, self.rows = system, problem.recurrence, problem.rows
        self.working_system, self.size = system.for_iterating(), space.size(b)
        self.meter, self.observer = Meter(self.problem), Observer(problem.watch, b)
        self.goal = Goal.of(problem.budget, self.meter.b_norm, self.size)
        self.has_short_cycles = self.recurrence.resumes and system.low_precision is not None
        # The caller's own preconditioner takes the place of Jacobi scaling. Monitors follow `A` as it is.
        is_plain = system.M is None and system.low_precision is None and not problem.monitors
        self.may_scale = self.rows is not None and is_plain and self.recurrence.may_be_scaled
        self.tests_symmetry = problem.tests_symmetry and space.inner is None and system.null is None

    def start(self) -> _State:
        """Return the state before the first cycle."""
        b, x0, b_norm = self.problem.b, self.problem.x0, self.goal.b_norm
        zero = jnp.zeros_like(b_norm)
        now = _State(
            # A zero `b` has the solution zero, which no relative tolerance would reach from elsewhere.
            x=tree.zeros_like(b) if x0 is None else tree.scale(b_norm != 0, self.system.project(x0)),
            r=b,
            sizes=Sizes(norm=b_norm, rounding_error=zero, weighted_excess=zero),
            verdict=Verdict(as_status(Status.RUNNING), self.goal.requested, accurate=jnp.bool_(False)),
            is_running=jnp.bool_(True),
            iterations=jnp.int32(0),
            only_measures=jnp.bool_(x0 is not None),
            memory=self.recurrence.first_memory(self.working_system, lower(b, self.system.working_dtype)),
            log=None,
            monitors=self.problem.monitors,
            asymmetric=jnp.bool_(False) if self.tests_symmetry else None,
        )
        if self.problem.continues:
            now = now._replace(is_continuing=jnp.bool_(False), result=self.result(now))
        return now._replace(log=self.observer.start(*self._shown(now)))

    def cycle(self, before: _State) -> _State:
        """Solve for a correction, recompute the residual, and decide how to go on."""
        goal = self._current_goal(before) if self.problem.continues else self.goal
        after = self._cycle_toward(goal, before)
        if self.problem.continues:
            after = self._keep_result_and_go_on(after)
        log = self.observer.write(after.log, *self._shown(after))
        return after._replace(log=log, is_running=after.verdict.status == Status.RUNNING)

    def result(self, now: _State) -> tuple[PyTree, Outcome]:
        """Return `x` and its outcome, but for the history."""
        info = LinearInfo._of(
            now.verdict.status,
            iterations=now.iterations,
            tolerance=now.verdict.tolerance,
            residual_norm=now.sizes.norm,
            null_space_norm=self.null_space_norm,
            asymmetric=now.asymmetric,
        )
        return now.x, Outcome(self.recurrence.describe(info, now.memory), now.verdict.accurate, now.monitors)

    def _cycle_toward(self, goal: Goal, before: _State) -> _State:
        # Solve for a correction.
        weights = self._weights(goal, before)
        r, r_size = self._right_hand_side(goal, before, weights)
        start = Start(before.x, self.recurrence.working_scale(r_size), before.memory)
        iterated = self._iterate(goal, before, start, tree.scale(1 / start.scale, r), weights)
        after = self._advanced(before, start, iterated.state)
        after = after._replace(log=iterated.log, monitors=iterated.monitors)

        # Compute its true residual.
        x = tree.rounded(after.x, self.problem.storage)
        is_flat, direction = self.recurrence.flat_direction(iterated.state)
        drifted = lambda sizes: ~(sizes.norm <= PROGRESS * iterated.reached_ratio * before.sizes.norm)
        needs_rounding_error = functools.partial(self._needs_rounding_error, goal, before, after, drifted)
        is_random = is_flat | (self.tests_symmetry and self._has_failed(goal, before, after, iterated))
        r, sizes, random_curvature, asymmetric = self.meter.measure(
            x, needs_rounding_error, is_random, direction, self.tests_symmetry
        )
        after = after._replace(asymmetric=None if asymmetric is None else asymmetric | before.asymmetric)
        # If the second product went to a random vector, the last measurement of rounding has to serve.
        rounding_error = jnp.where(is_random, before.sizes.rounding_error, sizes.rounding_error)
        sizes = sizes._replace(rounding_error=rounding_error)

        # Undo the cycle if it did harm. The iterates run away on a singular system that has no solution, and
        # may do so on a residual that is only rounding error.
        breakdown = self.recurrence.breakdown(iterated.state, random_curvature)
        was_near_rounding = convergence.is_near_rounding(goal, before.sizes, before.iterations)
        is_finite = jnp.isfinite(jnp.maximum(sizes.norm, goal.b_norm))
        took_steps = after.iterations > before.iterations
        ran_away = (breakdown.may_have_diverged | was_near_rounding) & (sizes.norm > before.sizes.norm)
        did_harm = took_steps & (ran_away | ~is_finite)
        x, r, kept_sizes = tree.where(did_harm, (before.x, before.r, before.sizes), (x, r, sizes))
        after = after._replace(x=x, r=r, sizes=kept_sizes, only_measures=jnp.bool_(False))

        # Decide. A NaN or an infinity before the first step must come from `A`, `b`, `x0` or `M`.
        has_bad_input = (after.iterations == 0) & (~is_finite | (breakdown.status == Status.NON_FINITE))
        ending = convergence.Ending(
            breakdown=breakdown,
            iterations=after.iterations,
            is_finite=is_finite & ~has_bad_input,
            drifted=drifted(sizes),
            rhs_fell=self._right_hand_side(goal, after, weights)[1] < r_size / PROGRESS,
            was_near_rounding=was_near_rounding,
            changed_nothing=~took_steps & ~jnp.asarray(is_flat),
            only_measured=before.only_measures,
            jacobi_is_next=self._wants_scaling(goal) & (before.iterations == 0) & took_steps,
        )
        verdict = convergence.decide(goal, before.sizes, after.sizes, ending)
        return after._replace(x=tree.nan_where(has_bad_input, x), verdict=verdict)

    def _wants_scaling(self, goal: Goal) -> Any:
        """Tell whether the cycles after the first use Jacobi scaling.

        The first never does, so that a solve that needs no help takes the textbook's iterates.
        """
        return self.may_scale and goal.weighs_rows & self.rows.unbalanced  # type: ignore[union-attr]

    def _weights(self, goal: Goal, now: _State) -> PyTree:
        """Return the next cycle's `W`, or None if no cycle of this solve can have one."""
        if self.rows is None or not self.may_scale:
            return None
        is_scaled = self._wants_scaling(goal) & (now.iterations > 0)
        return jax.tree.map(lambda w: jnp.where(is_scaled, w, 1), self.rows.weights)

    def _right_hand_side(self, goal: Goal, now: _State, weights: PyTree) -> tuple[PyTree, jax.Array]:
        """Return the residual that a correction to `now.x` is to remove, and its weighted size."""
        if self.rows is None:
            return now.r, now.sizes.norm
        is_weighted = goal.weighs_rows & self.rows.unbalanced
        r = self.rows.without_rounding_errors(now.r, self.problem.b, now.x, self.meter.storage_epsilon)
        weighted = r if weights is None else tree.multiply(weights, r)
        if weights is not None and not self.recurrence.symmetric:
            weighted = tree.multiply(weights, weighted)
        size = self.system.space.max_abs(weighted)
        return tree.where(is_weighted, (r, size), (now.r, now.sizes.norm))

    def _iterate(self, goal: Goal, now: _State, start: Start, r: PyTree, weights: PyTree) -> Iterated:
        """Run the recurrence on `r`, until its own residual is small enough or it has to stop."""
        r = lower(r, self.system.working_dtype)
        lowest = _RATIO_IN_LOW_PRECISION if self.has_short_cycles else EPSILONS_OF_START * tree.epsilon(r)
        is_scaled = self._wants_scaling(goal) & (now.iterations > 0)
        target_ratio = convergence.target_ratio(goal, now.sizes, now.iterations, lowest, is_scaled)

        def shown(state: Any) -> tuple[PyTree, LinearInfo]:
            norm = jnp.sqrt(state.rr) if weights is None else self.system.space.norm(state.r)
            sizes = now.sizes._replace(norm=start.scale * norm.astype(start.scale.dtype))
            return self._shown(self._advanced(now, start, state)._replace(sizes=sizes))

        def follow(monitors: dict[str, Any], before: Any, after: Any) -> dict[str, Any]:
            k = now.iterations + before.iterations
            return {name: monitor.updated(after, k, start.scale) for name, monitor in monitors.items()}

        def run(recurrence: Recurrence, system: System, limit: jax.Array) -> Iterated:
            first = recurrence.init(system.quick_to_compile(), r, start)
            target = (target_ratio**2).astype(first.rr.dtype) * first.rr
            with jax.named_scope("cg_iteration"):
                last, log, monitors = self.observer.iterate(
                    lambda state: ~state.broken_down & (state.rr > target) & (state.iterations < limit),
                    functools.partial(recurrence.step, system, start),
                    first,
                    shown,
                    now.log,
                    (follow, now.monitors),
                    packing.packed_while_loop,
                )
            return Iterated(
                last, jnp.sqrt(ratio(last.rr, first.rr)).astype(target_ratio.dtype), log, monitors
            )

        system = self.working_system
        if weights is not None:
            system = row_scaling.with_jacobi(system, weights, self.recurrence.symmetric)
        return self.problem.iterate(run, system, self._iteration_limit(goal, now))

    def _iteration_limit(self, goal: Goal, now: _State) -> jax.Array:
        """Return the most iterations that the next cycle may take."""
        # Under `vmap` a solve that has ended goes through the cycles of the others, where it must stay idle.
        left = jnp.where(now.only_measures | ~now.is_running, 0, goal.maxiter - now.iterations)
        is_near_rounding = convergence.is_near_rounding(goal, now.sizes, now.iterations)
        limit = jnp.where(is_near_rounding, jnp.minimum(left, now.iterations + _SPARE_ITERATIONS), left)
        if not self.may_scale:
            return limit
        # In exact arithmetic CG ends within `size` steps. If it has not, it is time for Jacobi scaling.
        jacobi_is_next = self._wants_scaling(goal) & (now.iterations == 0)
        return jnp.where(jacobi_is_next, jnp.minimum(limit, at_most(self.size, LARGEST_COUNT)), limit)

    def _advanced(self, now: _State, start: Start, state: Any) -> _State:
        """Return `now` with the correction, the count and the memory that the recurrence's `state` gives."""
        return now._replace(
            x=self.recurrence.corrected_x(start, state),
            iterations=now.iterations + state.iterations,
            memory=self.recurrence.memory(start, state),
        )

    def _has_failed(self, goal: Goal, before: _State, after: _State, iterated: Iterated) -> Any:
        """Tell whether a cycle had to stop far above any tolerance, which a lack of symmetry may explain."""
        # A solve that runs on for a derivative is not at its end. A caller who caps the derivative too means
        # to stop short, and should not pay for an explanation.
        if self.problem.continues:
            return False
        is_capped = self.problem.derivative.maxiter is None and after.iterations >= goal.maxiter
        is_far_off = iterated.reached_ratio * before.sizes.norm / LOOSEST_DEFAULT_RTOL > goal.b_norm
        return (iterated.state.broken_down | is_capped) & is_far_off & ~before.only_measures

    def _needs_rounding_error(
        self, goal: Goal, before: _State, after: _State, drifted: Any, sizes: Sizes
    ) -> jax.Array:
        """Tell whether knowing the rounding error could change the verdict, and so is worth a product."""
        # Unless a solve has stalled, rounding errors can only matter below the loosest tolerance. It has not
        # stalled at `x0`, and at `maxiter` it ends anyway.
        is_capped = self.problem.budget.maxiter is not None and after.iterations >= goal.maxiter
        is_at_x0_or_cap = before.only_measures | is_capped
        is_far_off = is_at_x0_or_cap & (sizes.norm / LOOSEST_DEFAULT_RTOL > goal.b_norm)
        if self.has_short_cycles:
            # Such a cycle ends early by design. If its residual has not drifted, rounding is not the limit.
            is_far_off |= ~is_at_x0_or_cap & ~drifted(sizes)
        return ~convergence.is_met_as_requested(goal, sizes) & ~is_far_off

    def _shown(self, now: _State) -> tuple[PyTree, LinearInfo]:
        """Return what history, progress and callback see: nothing after the caller's result."""
        x, outcome = self.result(now)
        if not self.problem.continues:
            return x, outcome.info
        return tree.where(now.is_continuing, (now.result[0], now.result[1].info), (x, outcome.info))

    def _derivative_goal(self, iterations: jax.Array) -> Goal:
        """Return the goal of a derivative, with a cap that counts from these `iterations` on."""
        goal = Goal.of(self.problem.derivative, self.goal.b_norm, self.size)
        return goal._replace(maxiter=iterations + jnp.minimum(goal.maxiter, LARGEST_COUNT - iterations))

    def _current_goal(self, now: _State) -> Goal:
        return tree.where(now.is_continuing, self._derivative_goal(now.result[1].info.iterations), self.goal)

    def _keep_result_and_go_on(self, now: _State) -> _State:
        """If the caller's solve has just ended, keep its result, and see if the derivative needs more."""
        status, goal = now.verdict.status, self._derivative_goal(now.iterations)
        ends_now = ~now.is_continuing & (status != Status.RUNNING)
        is_enough = ends_now & convergence.is_met(goal, now.sizes)
        can_go_on = ends_now & ((status == Status.CONVERGED) | (status == Status.MAX_ITERATIONS))
        status = select_status((is_enough, Status.CONVERGED), (can_go_on, Status.RUNNING), otherwise=status)
        return now._replace(
            result=tree.where(now.is_continuing, now.result, self.result(now)),
            is_continuing=now.is_continuing | ends_now,
            verdict=now.verdict._replace(status=status, accurate=now.verdict.accurate | is_enough),
        )
