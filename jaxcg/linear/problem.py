"""One linear solve as a differentiable function of everything that defines it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.check import enforce
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve import refinement
from jaxcg.linear._solve.implicit import inverse, linear_solve, regularised
from jaxcg.linear._solve.refinement import Outcome
from jaxcg.linear._solve.system import System
from jaxcg.linear.controls import Controlled


@pytree
class Problem(Controlled):
    """The arguments of `rounds.solve`, and the budget of the derivatives."""

    system: System
    b: PyTree
    x0: PyTree
    notes: Any = None
    lanczos_steps: int = static(default=0)
    for_derivative: bool = static(default=False)
    b_is_traced: bool = static(default=False)

    def typed(self, like: PyTree, check: bool) -> "Problem":
        """Return the problem in the dtypes to compute in, for a solution typed like `like`."""
        b = tree.cast(self.b, tree.widen(like))
        x0 = None if self.x0 is None else tree.cast(self.x0, b)
        return self.returning(like, check, b=control_flow.vary_like(b, like), x0=x0)

    def solve(self) -> tuple[PyTree, Outcome]:
        """Run CG, without derivatives or `check`."""
        return refinement.solve(
            self.system,
            self.b,
            self.budget,
            self.x0,
            options=self.derivative.options,
            watch=self.watch,
            notes=self.notes,
            storage=self.storage,
        )


def _solve(problem: Problem) -> tuple[PyTree, Outcome]:
    system, b = problem.system, problem.b
    if problem.for_derivative:
        return problem.derivative.solve(system, b, problem.x0)
    x, outcome = problem.solve()
    info = outcome.info
    if "spectrum" in outcome.notes:
        r = system.project(tree.sub(b, system.apply(x)))
        info = dataclasses.replace(info, spectrum=outcome.notes["spectrum"].spectrum(system, r))
    x, info = enforce(x, info) if problem.derivative.check else (x, info)
    return x, outcome._replace(info=info)


def _solve_linearly(problem: Problem) -> tuple[PyTree, Outcome]:
    """Solve as one linear operation, which can be transposed: the `tangent_solve` of a `custom_root` is."""
    # Inside `shard_map`, `custom_linear_solve` refuses a replicated outcome beside a sharded solution.
    if not problem.b_is_traced or control_flow.inside_shard_map():
        return _solve(problem)
    frozen = lax.stop_gradient(dataclasses.replace(problem, b=None))
    solve = lambda system, b: _solve(dataclasses.replace(frozen, system=system, b=b))
    return linear_solve(problem.system, problem.b, solve, frozen.derivative.solve)


def completed(problem: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Return the `x` that a derivative in `A` needs: solved in full whatever `atol` and `maxiter`, or NaN."""
    if problem.may_stop_short:
        rest = dataclasses.replace(
            problem, x0=x, may_stop_short=False, for_derivative=True, b_is_traced=False
        )
        return solution(rest)[0]
    return tree.scale(tree.nan_where(~accurate, jnp.float32(1)), x)


def _tangent(problem: Problem, change: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Differentiate `b - A x = 0`."""
    if not perturbed((change.system.A, change.system.null)):
        if not perturbed(change.b):
            return tree.zeros_like(x)
        db = directional(lambda b: b, problem.b, change.b)
        return inverse(problem.system, problem.system.project(db), problem.derivative)
    x = completed(problem, x, accurate)
    residual = lambda p: tree.sub(p.system.project(p.b), regularised(p.system, x)(x))
    return inverse(problem.system, directional(residual, problem, change), problem.derivative)


solution = implicit(
    _solve, lambda p, change, x, outcome: _tangent(p, change, x, outcome.accurate), _solve_linearly
)


def _given(pair: tuple[Problem, jax.Array]) -> tuple[PyTree, jax.Array]:
    return pair[0].x0, pair[1]


_attached = implicit(_given, lambda pair, change, x, accurate: _tangent(pair[0], change[0], x, accurate))


def as_solution(problem: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Give `x`, which was found by other means, the derivatives of the solution of `problem`."""
    return _attached((dataclasses.replace(problem, x0=x), accurate))[0]
