"""The system `Aᴴ y = c`, which reverse mode has to solve.

GMRES and BiCGStab need no symmetry, so they solve it directly, with `Aᴴ` and `Mᴴ`.

For the other methods `A` should be self-adjoint, but a solve may succeed though it is not. Replacing boundary
rows by rows of the identity makes `A` non-symmetric, and CG still converges if `b` is zero in those rows. So
the adjoint's residual is computed with the true `Aᴴ`, and a test of symmetry chooses the method that reduces
it.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.modes import is_transposable
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear._solve.bicgstab import by_symmetry
from jaxcg.linear._solve.problem import Iterated, Problem, Run
from jaxcg.linear._solve.row_scaling import jacobi_of
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear._solve.true_residual import ROUNDING_FACTOR
from jaxcg.operators.jacobian import adjoint_of, probe

# `A v` and `Aᴴ v` count as equal within this many times the rounding error. That is the margin for comparing
# two random samples, and for an `A` that rounds more in one direction than in the other.
_ROUNDING_ERRORS = 16


def adjoint_problem(problem: Problem) -> Problem:
    """Return the problem with `Aᴴ` in place of `A`."""
    if problem.recurrence.symmetric:
        problem = problem.with_rows()
        return AdjointProblem(**vars(problem), is_symmetric=_is_symmetric(problem))
    system, M = problem.system, problem.system.M
    # Any `M` leads to the same solution, so one that JAX cannot transpose serves as it is.
    if (
        M is not None
        and not getattr(M, "_self_adjoint", False)
        and is_transposable(system.precondition, problem.b)
    ):
        M = Adjoint(M)
    if M is None and (rows := problem.rows) is not None:
        # If the rows of `A` differ in size, so do the columns of `Aᴴ`. A diagonal preconditioner on the right
        # scales those columns.
        M = jacobi_of(jax.tree.map(lambda w: jnp.where(rows.unbalanced, w, 1), rows.weights))
    return dataclasses.replace(
        problem, system=dataclasses.replace(system, A=Adjoint(system.A), M=M), rows=None
    )


@pytree
class AdjointProblem(Problem):
    """`Aᴴ x = b`. The `system` is that of `A`, whose products are often quicker than those of `Aᴴ`."""

    is_symmetric: jax.Array | bool = True

    def residual(self, x: PyTree, b_factor: Scalar = 1) -> PyTree:
        return self.system.project(tree.sub(tree.scale(b_factor, self.b), Adjoint(self.system.A)(x)))

    def iterate(self, run: Run, system: System, limit: jax.Array) -> Iterated:
        """Run the problem's own method if `A` is symmetric, and else BiCGStab."""
        adjoint = dataclasses.replace(system.quick_to_compile(), A=Adjoint(system.A))
        return by_symmetry(run, self.recurrence, system, adjoint, self.is_symmetric, limit)


@pytree
class Adjoint:
    """`Aᴴ`, by transposition."""

    A: Map

    def __call__(self, v: PyTree) -> PyTree:
        return adjoint_of(lambda u: tree.cast(self.A(u), u), v)(v)


def _is_symmetric(problem: Problem) -> jax.Array:
    """Compare `A v` with `Aᴴ v` for a random `v`, up to the rounding error of these products."""
    system, rows = problem.system, problem.rows
    if rows is not None and rows.last_product is not None:
        v, Av = rows.last_product
    else:
        v = probe(problem.b) if rows is None else tree.multiply(rows.weights, probe(problem.b))
        Av = system.apply(v)
    images = lax.map(Adjoint(system.A), basis.stack([v, tree.scale(ROUNDING_FACTOR, v)]))
    image, image_of_rescaled = basis.pick(images, 0), basis.pick(images, 1)

    def size(u: PyTree) -> jax.Array:
        return system.space.max_abs(u if rows is None else tree.multiply(rows.weights, u))

    # With few unknowns the measured error may be zero by chance, so one rounding of each entry is added.
    error = tree.axpy(-ROUNDING_FACTOR, image, image_of_rescaled)
    rounding_error = size(jax.tree.map(lambda e, a: jnp.abs(e) + tree.epsilon(a) * jnp.abs(a), error, Av))
    return ~(size(tree.sub(image, Av)) > _ROUNDING_ERRORS * rounding_error)
