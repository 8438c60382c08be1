"""The derivatives of a linear solve, which are those of the exact solution and not of the iterations.

Differentiating `A x = b` gives `dx = A⁻¹ (db - dA x)`. So a tangent costs one more solve, which `inverse.py`
does. JAX transposes that solve to get reverse mode, and differentiates it again for higher orders.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxcg.core import control_flow, tree
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.info import enforce
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.identity_rows import refine_free_unknowns
from jaxcg.linear._solve.inverse import Inverse, regularised
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.refinement import refine


def solve(problem: Problem) -> tuple[PyTree, Outcome]:
    """Solve and check, without derivatives."""
    # Wrap the solve so that `jax.linear_transpose` in `b` works. Inside `shard_map` that is impossible, since
    # `custom_linear_solve` refuses a replicated outcome beside a sharded solution.
    if problem.transposable and not control_flow.inside_shard_map():
        frozen = lax.stop_gradient(dataclasses.replace(problem.with_rows(), b=None, transposable=False))
        forward = lambda system, b: solve(dataclasses.replace(frozen, system=system, b=b))
        return Inverse.of(frozen).as_linear_map(problem.system, problem.b, forward)
    x, outcome = problem.finish(*refine_free_unknowns(refine, problem))
    x, info = enforce(x, outcome.info) if problem.check else (x, outcome.info)
    return x, outcome._replace(info=info)


@jax.custom_jvp
def solution(problem: Problem) -> tuple[PyTree, Outcome]:
    """Solve and check. `x` has the derivatives of the exact solution, and the outcome has none."""
    return solve(problem)


def _solution_and_tangent(primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    (problem,), (change,) = primals, tangents
    # `dA x` needs an `x` as accurate as the derivative, even if `maxiter` or `atol` asked for less.
    needs_better_x = problem.may_stop_short and _moves_operator(change)
    continues = problem.continues or needs_better_x
    shared = dataclasses.replace(problem, transposable=False, continues=continues).with_rows(
        for_derivative=True
    )
    x, outcome = solution(shared)

    inverse = Inverse.of(shared)
    if needs_better_x:
        accurate_x, accurate = _with_derivative(problem, *inverse.accepted(*outcome.for_derivative))
    else:
        accurate_x, accurate = x, problem.has_derivative(outcome)
    dx = _tangent(problem, change, accurate_x, accurate, inverse)
    outcome = outcome if problem.continues else outcome._replace(for_derivative=None)
    return (x, outcome), (dx, zero_from_primal(outcome, symbolic_zeros=True))


solution.defjvp(_solution_and_tangent, symbolic_zeros=True)


def _moves_operator(change: Problem) -> bool:
    return perturbed((change.system.A, change.system.null))


def _tangent(problem: Problem, change: Problem, x: PyTree, accurate: jax.Array, inverse: Inverse) -> PyTree:
    """Return `A⁻¹ (db - dA x)`. If `dA` needs `x`, and that is not `accurate`, a nonzero tangent is NaN."""
    system = problem.system
    if not _moves_operator(change):
        db = directional(lambda b: b, problem.b, change.b)
        return inverse(system, system.project(db)) if perturbed(change.b) else tree.zeros_like(x)
    x = finite_stand_in(x, accurate)

    def residual(p: Problem) -> PyTree:
        if system.null is None:
            return p.residual(x)
        return tree.sub(p.system.project(p.b), regularised(p.system, x)(x))

    return inverse(system, directional(residual, problem, change), defined=accurate)


def finite_stand_in(x: PyTree, accurate: jax.Array) -> PyTree:
    """Return `x`, or after a failed solve a finite, nonzero vector.

    A tangent computed from that is zero only if the change is zero. So nonzero tangents can be made NaN,
    while zero ones stay zero, and a batch can drop the members that failed.
    """
    return tree.where(accurate, x, tree.noise(x))


def as_solution(problem: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Give `x`, which was found by other means, the derivatives of the solution of `problem`."""
    return _known_solution(_KnownSolution(problem, x, accurate))[0]


def solved_for_derivative(problem: Problem, x: PyTree, accurate: jax.Array) -> tuple[PyTree, jax.Array]:
    """Solve on from an `x` that was found by other means, if `maxiter` or `atol` may have cut that short."""
    if not problem.may_stop_short:
        return x, accurate
    frozen, start = lax.stop_gradient((problem, x))
    return _with_derivative(problem, *Inverse.of(frozen).solve(frozen.system, frozen.b, start))


def _with_derivative(problem: Problem, x: PyTree, accurate: jax.Array) -> tuple[PyTree, jax.Array]:
    """Give the more accurate `x` its own derivative, which a second derivative of the solution needs."""
    return as_solution(dataclasses.replace(problem, may_stop_short=False), x, accurate), accurate


class _KnownSolution(NamedTuple):
    problem: Problem
    x: PyTree
    accurate: jax.Array


def _tangent_of_known(known: _KnownSolution, change: _KnownSolution, x: PyTree, accurate: Any) -> PyTree:
    if _moves_operator(change.problem):
        x, accurate = solved_for_derivative(known.problem, x, accurate)
    return _tangent(known.problem, change.problem, x, accurate, Inverse.of(known.problem))


_known_solution: Any = implicit(lambda known: (known.x, known.accurate), _tangent_of_known)
