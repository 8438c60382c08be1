"""BiCGStab for `A x = b`, with `A` any regular operator (van der Vorst, 1992).

The two halves of an iteration are in `_solve/bicgstab.py`, since the derivatives of other solvers use them
too. This file adds the recovery from a breakdown: a new cycle, with a new shadow residual.
"""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.info import Status, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear._solve.bicgstab import State, half_step, initial_state
from jaxcg.linear._solve.convergence import PROGRESS
from jaxcg.linear._solve.entry import solve_with
from jaxcg.linear._solve.general import GeneralRecurrence
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Breakdown, Start
from jaxcg.linear._solve.system import Inputs, System
from jaxcg.operators.jacobian import probe

# The solve gives up after this many cycles in a row that broke down without progress. The first has the
# textbook's shadow residual. If two random ones fail as well, the cause lies in `A`.
_MOST_FAILURES = 3


@pytree
class BiCGStab(GeneralRecurrence):
    """The recurrence. Its memory counts the cycles in a row that have failed."""

    def first_memory(self, system: System, b: PyTree) -> jax.Array:
        return jnp.int32(0)

    def init(self, system: System, r: PyTree, start: Start) -> State:
        state = initial_state(
            system, r, shadow=tree.where(start.memory > 0, _noisy(system, r, start.memory), r)
        )
        return state._replace(failures=start.memory)

    def step(self, system: System, start: Start, state: State) -> State:
        halfway = half_step(system, state, is_first_half=True)
        end = half_step(system, halfway, is_first_half=False)
        # The rounding errors of a residual that has grown by 1 / ε are as large as the first residual.
        has_diverged = ~(tree.epsilon(end.r) ** 2 * end.rr < end.first_rr)
        return end._replace(
            iterations=state.iterations + (~halfway.broken_down).astype(jnp.int32),
            broken_down=halfway.broken_down | end.broken_down | has_diverged,
        )

    def memory(self, start: Start, state: State) -> jax.Array:
        return _failures(state)

    def breakdown(self, state: State, random_curvature: jax.Array) -> Breakdown:
        status = select_status(
            (~jnp.isfinite(state.sigma) & (state.iterations == 0), Status.NON_FINITE),
            (_failures(state) >= _MOST_FAILURES, Status.BREAKDOWN),
        )
        return Breakdown(status, may_have_diverged=state.broken_down, restarts=state.broken_down)


def _noisy(system: System, r: PyTree, seed: jax.Array) -> PyTree:
    """Add noise of the size of `r` to every entry.

    If the shadow were zero wherever `r` is, a residual that moves to other entries would be orthogonal to it.
    """
    noise = probe(r, seed)
    if system.is_scaled:
        # Each entry of the noise gets the size of its row.
        weights = system.precondition(jax.tree.map(jnp.ones_like, r))
        noise = jax.tree.map(jnp.divide, noise, weights)
    # The shared solve has scaled `r` to a size of about 1.
    return tree.add(r, noise)


def _failures(state: State) -> jax.Array:
    has_failed = state.broken_down & ~(PROGRESS**2 * state.rr <= state.first_rr)
    return jnp.where(has_failed, state.failures + 1, 0)


@public_solver
def bicgstab(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    mask: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `A x = b` for a square `A` that need not be symmetric, in the memory of a few vectors.

    An iteration is a step of BiCG, `s = r - α A M p`, and then `r = s - ω A M s` with the `ω` that minimises
    `‖r‖`.

    An iteration takes two products with `A` and two with `M`. The residual may rise on the way. After a
    breakdown the method starts again from where it stands, and if that keeps failing the status is
    `BREAKDOWN`. `jaxcg.gmres` never breaks down, but needs more memory.

    The test of convergence, the derivatives and the options are those of `jaxcg.cg`. Reverse mode solves with
    the transposes of `A` and `M`.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function of one pytree.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        M: An approximate inverse of `A`. It must be linear, but need not be symmetric.
        mask: True where an unknown may move. The others keep their values in `x0`, as for `jaxcg.cg`.

    Returns:
        `x`, with the structure and sharding of `b`, and a `LinearInfo`.

    Examples:
        >>> x, info = jaxcg.bicgstab([[2, 1], [0, 1]], [4, 2])
        >>> print(x.round(3), info.converged)
        [1. 2.] True

    Reference:
        Van der Vorst (1992), Bi-CGSTAB.
    """
    inputs = Inputs(A, b).masked(mask, x0)
    options = rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    return solve_with(lambda *_: BiCGStab(), inputs, x0, M, axis_name, check, options, symmetric=False)
