"""The inverse of the Jacobian at a root, for its derivative."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import Budget
from jaxcg.core.devices import matmul
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import as_map, matrix_of
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import CG
from jaxcg.linear.gmres import gmres_for
from jaxcg.nonlinear._root.equations import Equations
from jaxcg.nonlinear._root.krylov import (
    RESTART,
    ShortRecurrence,
    has_cheap_M,
    solve_or_else,
    symmetry_and_sign,
)

# Each sweep of scaling about halves the logarithm of the imbalance between rows and columns.
_SWEEPS = 6
# A derivative is NaN if rounding may change it by more than this share.
_LARGEST_ERROR = 0.1


def solve_with_jacobian(
    equations: Equations,
    x: PyTree,
    c: PyTree,
    is_dense: bool,
    budget: Budget,
    check: bool,
    defined: jax.Array,
) -> PyTree:
    """Return `J⁻¹ c`, which can be transposed and differentiated; or NaN unless it is `defined` or zero."""
    J = equations.jacobian(x)
    system = System(as_map(matrix_of(J, x), x) if is_dense else J, equations.M, equations.space)
    kind = _DenseInverse if is_dense else _KrylovInverse
    inverse = kind(gmres_for(RESTART, system, x), lax.stop_gradient(budget), check, self_adjoint=False)
    return inverse(system if is_dense else system.with_scalars(x), c, defined)


@pytree
class _KrylovInverse(Inverse):
    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        if not has_cheap_M(problem.system):
            return refine(problem)
        is_symmetric, sign = symmetry_and_sign(problem.system, problem.b)
        short = dataclasses.replace(
            ShortRecurrence(**vars(problem)), recurrence=CG(), is_symmetric=is_symmetric
        )
        return solve_or_else(short.times(sign), problem, cap_is_final=self.budget.maxiter is not None)[:2]


@pytree
class _DenseInverse(Inverse):
    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        J, b = matrix_of(problem.system.apply, problem.b), flatten(problem.b)
        # An unknown that `mask` holds has an empty row and column, and nothing on the right-hand side.
        is_held = ~(J != 0).any(axis=0) & ~(J != 0).any(axis=1) & (b == 0)
        rows, columns = _balancing(abs(J := J + jnp.diag(is_held.astype(J.dtype))))
        A, b = rows[:, None] * J * columns[None, :], rows * b
        inverse = jnp.linalg.inv(A)
        y = matmul(inverse, b)
        y += matmul(inverse, b - matmul(A, y))
        # This measure of the condition, the trace of `|A⁻¹| |A|`, is the same in any units.
        error = tree.epsilon(problem.b) * jnp.sum(abs(inverse.T * A))
        status = select_status(
            (~(jnp.isfinite(J).all() & jnp.isfinite(b).all()), Status.NON_FINITE),
            (error <= _LARGEST_ERROR, Status.CONVERGED),
            otherwise=Status.STAGNATED,
        )
        figures = dict(tolerance=jnp.full_like(error, _LARGEST_ERROR), residual_norm=error)
        info = _DenseInfo._of(status, iterations=jnp.int32(0), **figures)
        return unflatten(columns * y, problem.b), Outcome(info, info.converged, {})


@pytree
class _DenseInfo(LinearInfo):
    def _describe(self, element: tuple[int, ...]) -> str:
        return "The Jacobian at the root is singular, or it or the tangent is not finite."


def _balancing(magnitudes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return factors for the rows and columns that bring their sums near 1 (Sinkhorn, 1964)."""
    reciprocal = lambda sums: 1 / jnp.where(sums > 0, sums, 1)

    def sweep(_: jax.Array, factors: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows = reciprocal(matmul(magnitudes, factors[1]))
        return rows, reciprocal(matmul(rows, magnitudes))

    return control_flow.repeat(_SWEEPS, sweep, (jnp.ones_like(magnitudes[0]),) * 2)
