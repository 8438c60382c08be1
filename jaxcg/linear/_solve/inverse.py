"""`A⁻¹` as a linear map that JAX can transpose and differentiate, on `lax.custom_linear_solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.controls import Budget
from jaxcg.core.custom_solve import custom_linear_solve
from jaxcg.core.info import Status, enforce, select_status
from jaxcg.core.modes import is_transposable
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve.adjoint import adjoint_problem
from jaxcg.linear._solve.identity_rows import refine_free_unknowns
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.recurrence import Recurrence
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import RowScaling
from jaxcg.linear._solve.system import Map, System

# A solve with the matrix of `inner` must add nothing to a derivative's error, so its tolerance is this many
# epsilons.
_EPSILONS_FOR_INNER = 100

Solver = Callable[..., tuple[PyTree, Any]]


@pytree
class Inverse:
    """How the solves of a derivative are done.

    Attributes:
        self_adjoint: Whether the operator is known to be. If not, a transposed solve allows that it is not.
        rows: The scaling of its rows, if that is known already.
    """

    recurrence: Recurrence
    budget: Budget
    check: bool = static(default=False)
    self_adjoint: bool = static(default=True)
    rows: RowScaling | None = None

    @classmethod
    def of(cls, problem: Problem, recurrence: Recurrence | None = None) -> Self:
        """Take the options for the derivatives of `problem`, and by default its recurrence."""
        rows = problem.rows if problem.derivative.weighs_rows else None
        inverse = cls(
            recurrence or problem.recurrence, problem.derivative, problem.check, problem.self_adjoint, rows
        )
        return lax.stop_gradient(inverse)

    def __call__(self, system: System, c: PyTree, defined: jax.Array | bool = True) -> PyTree:
        """Return `A⁻¹ c`: linear in `c`, transposable, and differentiable in `A` to any order.

        Unless it is `defined`, the result for a nonzero `c` is NaN.
        """
        eigenvalue = None if system.null is None else _eigenvalue_on_null_space(system, c)

        def solve(system: System, c: PyTree, adjoint: bool = False) -> tuple[PyTree, None]:
            x, _ = self.solve(system, c, adjoint=adjoint, defined=defined)
            if eigenvalue is not None:
                x = tree.axpy(1 / eigenvalue, tree.sub(c, system.project(c)), x)
            return x, None

        return self.as_linear_map(system, c, solve, solve)[0]

    def solve(
        self, system: System, b: PyTree, x0: PyTree = None, adjoint: bool = False, defined: Any = True
    ) -> tuple[PyTree, jax.Array]:
        """Solve with `A` or its `adjoint`, without derivatives. Return `x` and whether it is `accepted`."""
        # A cotangent may be so small that its solution underflows. Zero is then the right answer.
        scale = power_of_two(size := system.space.max_abs(b))
        b, x0 = tree.scale(jnp.where(defined, 1 / scale, 0), (b, x0))
        problem = Problem(self.recurrence, system, b, x0, rows=self.rows, budget=self.budget)
        refine = lambda problem: self._refine(adjoint_problem(problem) if adjoint else problem)
        x, outcome = refine_free_unknowns(refine, problem, adjoint)
        # Zero has the solution zero, whatever is wrong with `A`.
        is_zero = size == 0
        x, accepted = self.accepted(x, outcome._replace(accurate=outcome.accurate | is_zero))
        x = tree.nan_where(~jnp.asarray(defined), tree.scale(scale, x))
        return tree.where(is_zero, tree.zeros_like(x), x), accepted

    def accepted(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, jax.Array]:
        """Return `x` and True if a derivative may use it. Otherwise return NaN and False, or raise."""
        accepted = outcome.accurate | self.is_capped(outcome.info)
        if self.check:
            status = select_status((accepted, Status.CONVERGED), otherwise=outcome.info.status)
            x, _ = enforce(x, dataclasses.replace(outcome.info, status=status), "The solve for a derivative")
        return tree.nan_where(~accepted, x), accepted

    def is_capped(self, info: LinearInfo) -> jax.Array:
        """Tell whether a solve ended at a `derivative_maxiter` of the caller's, which is no failure."""
        return (info.status == Status.MAX_ITERATIONS) & (self.budget.maxiter is not None)

    def as_linear_map(
        self, system: System, b: PyTree, solve: Solver, solve_transposed: Solver | None = None
    ) -> tuple[PyTree, Any]:
        """Return `solve(system, b)` as one linear operation on `b`. By default `self.solve` transposes it."""
        # `custom_linear_solve` refuses derivatives that reach it through the solver alone.
        frozen, apply = lax.stop_gradient(system), regularised(system, b)
        # If JAX cannot transpose `A` (a callback, a loop), `A` is taken to be Hermitian. The conjugated
        # system is then its own transpose. Otherwise JAX is not told of any symmetry, since a second
        # derivative involves changes in `A` that may have none.
        assume_hermitian = not is_transposable(apply, b)
        if assume_hermitian and (system.space.inner is not None or not self.recurrence.symmetric):
            # Under another inner product, or for GMRES and BiCGStab, `A` need not be Hermitian, so it cannot
            # stand for its own adjoint. Only forward mode is possible.
            return custom_linear_solve(apply, b, lambda c: solve(frozen, c), None, symmetric=False)
        conj_if_assumed = tree.conj if assume_hermitian else lambda v: v

        def transposed(c: PyTree) -> PyTree:
            solver, c = solve_transposed or self.solve, tree.conj(c)
            if system.space.inner is None:
                y = solver(frozen, c, adjoint=not (self.self_adjoint or assume_hermitian))[0]
            else:
                y = self._adjoint_under_inner(frozen, c, solver)
            return conj_if_assumed(tree.conj(y))

        forward = lambda c: solve(frozen, conj_if_assumed(c))
        product = lambda v: conj_if_assumed(apply(v))
        return custom_linear_solve(product, conj_if_assumed(b), forward, transposed, assume_hermitian)

    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        return refine(problem)

    def _adjoint_under_inner(self, system: System, c: PyTree, solve: Solver) -> PyTree:
        """Solve with the Euclidean adjoint of `A`. For `inner(u, v) = uᴴ G v` that is `G A G⁻¹`."""
        inner, plain = system.space.inner, Space(axis_name=system.space.axis_name)
        assert inner is not None
        G = lambda v: tree.conj(jax.grad(lambda u: jnp.real(inner(u, v)))(v))
        # Row sums are exact for a diagonal G, and the usual preconditioner for a mass matrix.
        sums = jax.tree.map(jnp.real, G(jax.tree.map(jnp.ones_like, c)))
        negative = jax.tree.map(lambda a: (a <= 0).astype(a.dtype), sums)
        sums = tree.where(plain.max_abs(negative) > 0, jax.tree.map(jnp.ones_like, sums), sums)
        gram = System(G, lambda r: tree.multiply(jax.tree.map(jnp.reciprocal, sums), r), plain)
        budget = Budget(_EPSILONS_FOR_INNER * tree.epsilon(c), lenient=True)
        u, _ = Inverse(self.recurrence, budget).solve(gram, c)
        return G(solve(system, u)[0])


def regularised(system: System, like: PyTree) -> Map:
    """Return `A` with a typical eigenvalue in place of zero on its null space.

    Unlike those of the pseudo-inverse, this operator's derivatives obey the rule for an inverse, also when
    the null space itself moves.
    """
    if system.null is None:
        return system.apply
    eigenvalue = _eigenvalue_on_null_space(system, like)

    def apply(v: PyTree) -> PyTree:
        kept = system.project(v)
        return tree.axpy(eigenvalue, tree.sub(v, kept), system.project(system.apply(kept)))

    return apply


def _eigenvalue_on_null_space(system: System, like: PyTree) -> jax.Array:
    unpreconditioned = dataclasses.replace(lax.stop_gradient(system), M=None)
    typical = unpreconditioned.typical_eigenvalue(lax.stop_gradient(like))
    return jnp.where(typical > 0, typical, 1)
