"""When a linear solve has converged, when it has failed, and how far its next cycle should go.

Everything here is a function of a few scalars. `refinement.py` measures them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core.controls import DEFAULT_RTOL, Budget
from jaxcg.core.info import Status, select_status
from jaxcg.linear._solve.recurrence import Breakdown

# If the precision cannot reach the default tolerance, that is relaxed, but no further than this.
LOOSEST_DEFAULT_RTOL = 1e-2
# A residual within this multiple of the measured rounding error is as small as can be expected.
_NEAR_ROUNDING = 2
# The measurement is one random sample, so a solve that has stopped improving is allowed this multiple.
WITHIN_ROUNDING = 16
# A cycle makes progress if it divides the residual by at least this.
PROGRESS = 2
# A cycle's target ratio is the share of its first residual at which its recurrence stops. A later cycle aims
# below 1 / PROGRESS, since the true residual falls less than the recurrence's. Near the rounding error there
# is less to gain.
_RESTART_RATIO, _RESTART_RATIO_NEAR_ROUNDING = 0.25, 0.4
# The target ratio is at most the first number, so that a cycle takes a step however its norms round. With
# Jacobi scaling it is at most the second, since the plain norm follows the weighted one only roughly.
_HIGHEST_RATIO, _HIGHEST_RATIO_IF_SCALED = 0.99, 1 / 16
# A recurrence's own residual means nothing once it has fallen to this many epsilons of its start.
EPSILONS_OF_START = 8
# If the residual is above this share of `b`, then `x` may be no better than zero, even at the rounding error.
_LOOSEST_USABLE_RTOL = 0.5
# The relative tolerances of the weighted residuals: in the 2-norm, and for their largest entry. CG reduces
# them at about the pace of the plain residual, so this slack spares most solves a second cycle.
WEIGHTED_RTOL, WEIGHTED_ENTRY_RTOL = 10 * DEFAULT_RTOL, 100 * DEFAULT_RTOL


class Goal(NamedTuple):
    """What one solve has to reach, in absolute terms.

    Attributes:
        b_norm: `‖b‖`.
        requested: `max(rtol ‖b‖, atol)`.
        atol: A residual below this needs no test with weighted rows.
        maxiter: The count of iterations at which to stop.
        may_relax: Whether `requested` is raised if rounding errors forbid it.
        weighs_rows: Whether the weighted residuals must be small too.
    """

    b_norm: jax.Array
    requested: jax.Array
    atol: Any
    maxiter: jax.Array
    may_relax: Any
    weighs_rows: Any

    @classmethod
    def of(cls, budget: Budget, b_norm: jax.Array, size: int) -> "Goal":
        """Read the options of a solve with `size` unknowns."""
        atol = jnp.asarray(0 if budget.atol is None else budget.atol, b_norm.dtype)
        may_relax = budget.rtol is None or budget.lenient
        return cls(b_norm, budget.requested(b_norm), atol, budget.limit(size), may_relax, budget.weighs_rows)


class Sizes(NamedTuple):
    """How large the residual `r = b - A x` is.

    Attributes:
        norm: `‖r‖`.
        rounding_error: The error in `r` that comes from rounding `x` and from the arithmetic of `A`. No
            solver can get far below it. It is 0 if it was not measured.
        weighted_excess: The largest ratio of a weighted residual to its tolerance. It is 0 if the rows are
            balanced.
    """

    norm: jax.Array
    rounding_error: jax.Array
    weighted_excess: jax.Array


class Ending(NamedTuple):
    """How one cycle went.

    Attributes:
        breakdown: Why the recurrence refused a step, if it did.
        iterations: The count so far, with this cycle's.
        is_finite: Whether its residual was finite.
        drifted: Whether the true residual fell much less than the recurrence's own.
        rhs_fell: Whether its own right-hand side, as weighted, was halved. With unbalanced rows,
            a cycle may have to clear the large rows before the next can see the small ones.
        was_near_rounding: Whether `is_near_rounding` held when it began.
        changed_nothing: Whether it took no step and learnt nothing, so that the next would do the same.
        only_measured: Whether it was only there to compute the residual of `x0`.
        jacobi_is_next: Whether it ran without scaling on unbalanced rows. Its failure is then not final,
            since the next cycle uses Jacobi scaling.
    """

    breakdown: Breakdown
    iterations: jax.Array
    is_finite: Any
    drifted: Any
    rhs_fell: Any
    was_near_rounding: Any
    changed_nothing: Any
    only_measured: Any
    jacobi_is_next: Any


class Verdict(NamedTuple):
    """How a cycle is judged.

    Attributes:
        status: `RUNNING` asks for another cycle.
        tolerance: The bound on `‖r‖` that was applied.
        accurate: Whether a derivative may rest on `x`, and otherwise is NaN. It may if the solve converged,
            or stagnated either at its rounding error or below the loosest default tolerance.
    """

    status: jax.Array
    tolerance: jax.Array
    accurate: jax.Array


def decide(goal: Goal, before: Sizes, after: Sizes, ending: Ending) -> Verdict:
    """Judge a cycle that took the residual from `before` to `after`."""
    breakdown, is_final = ending.breakdown, ~jnp.asarray(ending.jacobi_is_next)
    stalled = _has_stalled(goal, before, after, ending)
    # Close to the rounding error, a breakdown says more about rounding than about `A`.
    broke_down = (breakdown.status != Status.RUNNING) & ~ending.was_near_rounding
    status = select_status(
        (~ending.is_finite & is_final, Status.NON_FINITE),
        (is_met(goal, after, stalled), Status.CONVERGED),
        (broke_down & is_final, breakdown.status),
        (ending.iterations >= goal.maxiter, Status.MAX_ITERATIONS),
        (stalled & is_final, Status.STAGNATED),
    )
    # A singular system without a solution stagnates too, but not because of rounding.
    blames_rounding = ending.was_near_rounding | ~jnp.asarray(breakdown.singular)
    is_within_rounding = (after.norm <= WITHIN_ROUNDING * after.rounding_error) & (
        after.norm / _LOOSEST_USABLE_RTOL <= goal.b_norm
    )
    is_small = is_within_rounding | (after.norm / LOOSEST_DEFAULT_RTOL <= goal.b_norm)
    is_usable = blames_rounding & is_small & (_excess(goal, after) <= WITHIN_ROUNDING)
    accurate = (status == Status.CONVERGED) | ((status == Status.STAGNATED) & is_usable)
    return Verdict(status, _tolerance(goal, after, stalled), accurate)


def is_met(goal: Goal, sizes: Sizes, stalled: Any = False) -> jax.Array:
    """Tell whether a residual passes the test of convergence."""
    return (sizes.norm <= _tolerance(goal, sizes, stalled)) & (_excess(goal, sizes) <= 1)


def is_met_as_requested(goal: Goal, sizes: Sizes) -> jax.Array:
    """Tell whether a residual passes it without any allowance for rounding errors."""
    return (sizes.norm <= goal.requested) & (_excess(goal, sizes) <= 1)


def is_near_rounding(goal: Goal, sizes: Sizes, iterations: jax.Array) -> jax.Array:
    """Tell whether the residual is so close to its rounding error that another cycle can gain little."""
    is_close = sizes.norm <= WITHIN_ROUNDING * sizes.rounding_error
    return is_close & (_excess(goal, sizes) <= 1) & (iterations > 0)


def target_ratio(goal: Goal, sizes: Sizes, iterations: jax.Array, lowest: float, is_scaled: Any) -> jax.Array:
    """Return the share of its first residual, not below `lowest`, at which the next cycle is to stop."""
    wanted = goal.requested / jnp.where(iterations == 0, sizes.norm, PROGRESS * sizes.norm)
    feasible = jnp.where(
        is_near_rounding(goal, sizes, iterations),
        _RESTART_RATIO_NEAR_ROUNDING,
        jnp.minimum(sizes.rounding_error / sizes.norm, _RESTART_RATIO),
    )
    excess = _excess(goal, sizes)
    target = jnp.where(excess > 1, _RESTART_RATIO / excess, jnp.maximum(wanted, feasible))
    target = jnp.where(
        is_scaled, jnp.minimum(target, _HIGHEST_RATIO_IF_SCALED), jnp.minimum(target, _HIGHEST_RATIO)
    )
    return jnp.where(is_met_as_requested(goal, sizes), 1, jnp.maximum(target, lowest))


def _tolerance(goal: Goal, sizes: Sizes, stalled: Any) -> jax.Array:
    if goal.may_relax is False:
        return goal.requested
    attainable = jnp.where(
        stalled, WITHIN_ROUNDING * sizes.rounding_error, _NEAR_ROUNDING * sizes.rounding_error
    )
    relaxed = jnp.minimum(attainable, LOOSEST_DEFAULT_RTOL * goal.b_norm)
    return jnp.where(goal.may_relax & (relaxed > goal.requested), relaxed, goal.requested)


def _excess(goal: Goal, sizes: Sizes) -> jax.Array:
    """Return the weighted excess, or 0 where the goal does not ask for weighted rows."""
    return jnp.where(goal.weighs_rows & ~(sizes.norm <= goal.atol), sizes.weighted_excess, 0)


def _has_stalled(goal: Goal, before: Sizes, after: Sizes, ending: Ending) -> jax.Array:
    excess_before, excess = _excess(goal, before), _excess(goal, after)
    weighted_stalled = excess > jnp.maximum(excess_before / PROGRESS, 1)
    # Without drift, a cycle that gains little was cut short, and the next can go on from there.
    plain_stalled = (after.norm > before.norm / PROGRESS) & (ending.drifted | ending.was_near_rounding)
    stalled = jnp.where(excess_before > 1, weighted_stalled, plain_stalled & (excess <= 1))
    # A method that ended the cycle in order to restart reports a lack of progress through its own status.
    asked_to_restart = ending.breakdown.restarts & ~ending.was_near_rounding
    return ((stalled & ~ending.rhs_fell) | ending.changed_nothing) & ~ending.only_measured & ~asked_to_restart
