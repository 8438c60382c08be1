"""A solve with a stored matrix that has isolated rows or columns: see `operators/boundary.py`.

Let `D` be the diagonal of `A`. Both forms are solves with a mask, which holds the isolated unknowns:

- An isolated row gives its unknown at once, as `D⁻¹ b`. That is its held value.
- The unknown of an isolated column appears in no other equation. It is held at zero, and afterwards found
  from its own equation.

The adjoint of one form is the other. This happens below the rule for derivatives, so that rule sees all of
`A`, including the zeros in those rows.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.controls import DEFAULT_RTOL
from jaxcg.core.info import Status, select_status
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.adjoint import Adjoint
from jaxcg.linear._solve.mask import free_part, restricted
from jaxcg.linear._solve.problem import Outcome, Problem

Refine = Callable[[Problem], tuple[PyTree, Outcome]]


def with_boundary(problem: Problem) -> Problem:
    """Let the solves of a symmetric method use the form of its matrix, unless the caller gave a mask."""
    system = problem.system
    if problem.mask is not None or not problem.recurrence.symmetric or system.space.inner is not None:
        return problem
    boundary = getattr(system.A, "boundary", None) if system.space.axis_name is None else None
    return dataclasses.replace(problem, system=dataclasses.replace(system, boundary=boundary))


def refine_free_unknowns(refine: Refine, problem: Problem, adjoint: bool = False) -> tuple[PyTree, Outcome]:
    """Solve with `A`, or with its `adjoint`, given a `refine` that does so for the free unknowns."""
    system, b = problem.system, problem.b
    if system.boundary is None:
        return refine(problem)
    apply = Adjoint(system.A) if adjoint else system.apply
    diagonal, is_held = (
        jnp.broadcast_to(a.reshape(len(a), *(1,) * (b.ndim - 1)), b.shape)
        for a in (system.A.diagonal(), system.A._isolated())  # type: ignore[attr-defined]
    )
    diagonal = (diagonal.conj() if adjoint else diagonal).astype(b.dtype)
    # New values may have put a zero on the diagonal.
    is_held &= diagonal != 0
    divided = lambda v: jnp.where(is_held, v / jnp.where(is_held, diagonal, 1), 0)
    held = divided(b) if (system.boundary == "rows") != adjoint else None

    def completed(y: jax.Array) -> jax.Array:
        y = free_part(~is_held, y)
        return y + (divided(b - apply(y)) if held is None else held)

    # The sizes of the rows are read from the diagonal, which the masked operator no longer has.
    reduced = restricted(problem.with_rows(problem.continues), ~is_held, held, apply)
    # The caller's tolerance is relative to all of `b`. Where the boundary values outweigh the remaining
    # right-hand side, it is applied to that instead, so that they cannot hide an error.
    b_norm, reduced_norm = system.space.norm(b), system.space.norm(reduced.b)
    budget = problem.budget
    share = jnp.where(reduced_norm > b_norm, b_norm / reduced_norm, 1)
    rtol = share * jnp.asarray(DEFAULT_RTOL if budget.rtol is None else budget.rtol, share.dtype)
    may_relax = budget.lenient or budget.rtol is None
    y, outcome = refine(
        dataclasses.replace(reduced, budget=dataclasses.replace(budget, rtol=rtol, lenient=may_relax))
    )

    if outcome.for_derivative is not None:
        better_y, its_outcome = outcome.for_derivative
        outcome = outcome._replace(for_derivative=(completed(better_y), its_outcome))
    info, x = outcome.info, tree.rounded(completed(y), problem.storage)
    norm, requested = system.space.norm(b - apply(x)), budget.requested(b_norm)
    # Beyond the residual of the free unknowns, `norm` holds only rounding errors.
    tolerance = jnp.maximum(requested, jnp.where(info.converged, norm, 0)) if may_relax else requested
    is_met = info.converged if may_relax else norm <= tolerance
    status = select_status(
        (~jnp.isfinite(norm), Status.NON_FINITE),
        (is_met, Status.CONVERGED),
        (info.converged, Status.STAGNATED),
        otherwise=info.status,
    )
    if (history := info.history) is not None:
        is_final = jnp.arange(len(history.residual_norm), dtype=jnp.int32) >= info.iterations
        iterates = None if history.x is None else jax.vmap(completed)(history.x)
        history = history._replace(residual_norm=jnp.where(is_final, norm, history.residual_norm), x=iterates)
    fields = dict(residual_norm=norm, tolerance=tolerance, history=history)
    info = dataclasses.replace(info, status=status, converged=status == Status.CONVERGED, **fields)
    accurate = (outcome.accurate | info.converged) & jnp.isfinite(norm)
    return tree.nan_where(~jnp.isfinite(norm), x), outcome._replace(info=info, accurate=accurate)
