"""The rule for a linear solve's status, as a table. `‖b‖` is 1 throughout."""

import jax.numpy as jnp
import pytest

from jaxcg import Status
from jaxcg.core.controls import Budget
from jaxcg.linear._solve.convergence import Ending, Goal, Sizes, decide
from jaxcg.linear._solve.recurrence import Breakdown

STALLED = dict(before=1e-3, drifted=True)


def judged(
    norm, before=1.0, rounding=0.0, excess=0.0, rtol=None, atol=0.0, breakdown=Status.RUNNING, **ending
):
    goal = Goal.of(Budget.of(rtol, atol, 100), jnp.ones(()), size=10)
    flags = dict.fromkeys(Ending._fields[3:], False) | dict(iterations=10, is_finite=True) | ending
    flags = {name: jnp.asarray(value) for name, value in flags.items()}
    sizes = lambda norm: Sizes(*map(jnp.asarray, (norm, rounding, excess)))
    return decide(goal, sizes(before), sizes(norm), Ending(Breakdown(jnp.int32(breakdown)), **flags))


@pytest.mark.parametrize(
    ("case", "status", "tolerance", "accurate"),
    [
        (dict(norm=1e-5), "CONVERGED", 1e-5, True),
        (dict(norm=2e-5), "RUNNING", 1e-5, False),
        (dict(norm=1e-5, iterations=100), "CONVERGED", 1e-5, True),
        (dict(norm=2e-5, iterations=100), "MAX_ITERATIONS", 1e-5, False),
        (dict(norm=jnp.nan, is_finite=False), "NON_FINITE", 1e-5, False),
        # Rounding relaxes the default tolerance: more so once the solve has stalled, and never beyond 1e-2.
        (dict(norm=2e-4, rounding=1e-4), "CONVERGED", 2e-4, True),
        (dict(norm=1e-3, rounding=1e-4), "RUNNING", 2e-4, False),
        (dict(norm=1e-3, rounding=1e-4, **STALLED), "CONVERGED", 16e-4, True),
        (dict(norm=0.1, rounding=0.1, **STALLED), "STAGNATED", 1e-2, True),
        (dict(norm=0.9, rounding=1.0, **STALLED), "STAGNATED", 1e-2, False),
        (dict(norm=0.1, rounding=1e-7, **STALLED), "STAGNATED", 1e-5, False),
        (dict(norm=1e-3, rounding=1e-3, rtol=1e-6, **STALLED), "STAGNATED", 1e-6, True),
        # A cycle that was cut short, or that cleared other rows, has not stalled.
        (dict(norm=1e-3, before=1e-3), "RUNNING", 1e-5, False),
        (dict(norm=1e-3, rhs_fell=True, **STALLED), "RUNNING", 1e-5, False),
        (dict(norm=1e-3, only_measured=True, **STALLED), "RUNNING", 1e-5, False),
        (dict(norm=1.0, changed_nothing=True), "STAGNATED", 1e-5, False),
        # Only the default tolerance weighs the rows.
        (dict(norm=1e-6, excess=50.0, rhs_fell=True), "RUNNING", 1e-5, False),
        (dict(norm=1e-6, excess=50.0), "STAGNATED", 1e-5, False),
        (dict(norm=1e-6, excess=50.0, rtol=1e-5), "CONVERGED", 1e-5, True),
        (dict(norm=1e-6, excess=50.0, atol=1e-4), "CONVERGED", 1e-4, True),
        (dict(norm=0.5, breakdown=Status.NOT_POSITIVE_DEFINITE), "NOT_POSITIVE_DEFINITE", 1e-5, False),
        (dict(norm=0.5, breakdown=Status.NOT_POSITIVE_DEFINITE, jacobi_is_next=True), "RUNNING", 1e-5, False),
    ],
)
def test_the_verdict(case, status, tolerance, accurate):
    verdict = judged(**case)
    assert (Status(verdict.status).name, bool(verdict.accurate)) == (status, accurate)
    assert verdict.tolerance == pytest.approx(tolerance)
