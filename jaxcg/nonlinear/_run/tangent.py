"""The derivative of a solution, by the implicit function theorem.

If `F(x, θ) = 0` defines `x`, then `dx = -(∂F/∂x)⁻¹ (∂F/∂θ) dθ`. For a minimiser `F` is the gradient.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxcg.core import tree
from jaxcg.core.custom_solve import undefined_unless
from jaxcg.core.derivatives import directional, perturbed
from jaxcg.core.info import Status
from jaxcg.core.modes import Map, deferring_errors
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._run.box import on_face
from jaxcg.nonlinear._run.driver import Report, Run, Solution
from jaxcg.nonlinear._run.hessian_solve import hessian_solve
from jaxcg.nonlinear._run.info import MinimizeInfo


def root_tangent(F: Callable[[Any], PyTree], function: Any, change: Any, solve: Map) -> PyTree:
    """Return the change in `x` that keeps `F(function)` as it is, while `function` moves by `change`.

    `function` holds the caller's function as `fun`, and `solve` applies the inverse of `∂F/∂x`.
    """
    return tree.negate(solve(function.fun.directional(F, function, change)))


class Stationarity(NamedTuple):
    """The equation that a minimiser `x` satisfies.

    Attributes:
        gradient: Maps the objective to its gradient at `x`, times any constant.
        hessian: Maps a point to the derivative of that gradient there, with its preconditioner.
        units: The scale of each unknown, if it is known.
    """

    gradient: Callable[[Any], PyTree]
    hessian: Callable[[PyTree], System]
    units: PyTree = None


def minimum_tangent(problem: Any, change: Any, solution: Solution, report: Report) -> Solution:
    """Return the tangent of the solution of a `Run`, whose `stationarity` says which equation it solves."""
    info = report.info
    if report.M is not None:
        last = dataclasses.replace(problem.objective, M=lax.stop_gradient(report.M))
        problem = dataclasses.replace(problem, objective=last)
    is_defined, x = _point_of_derivative(problem, solution.x, info)
    objective, moved = _with_active_bounds(problem.objective, change.objective, info.active)
    fun = objective.fun

    def change_in_x() -> PyTree:
        equation: Stationarity = problem.stationarity(objective, x)

        def hessian(at: PyTree) -> System:
            system = equation.hessian(x if at is x else problem.objective.feasible(at))
            return system if info.active is None else on_face(system, info.active)

        grad = equation.gradient(objective)
        solve = lambda c: tree.cast(hessian_solve(problem, hessian, x, grad, equation.units, c), x)
        return root_tangent(equation.gradient, objective, moved, solve)

    dx, dvalue = tree.zeros_like(x), jnp.zeros_like(solution.value)
    if perturbed(moved.fun):
        # The value needs no solve, since it is stationary in `x`.
        dvalue = fun.directional(lambda objective: objective.value(x), objective, moved)
        dx = deferring_errors(change_in_x, x, dvalue)
        dx, dvalue = (undefined_unless(is_defined, d, objective.space) for d in (dx, dvalue))

    at, moves = (objective, x), (moved, dx)
    daux = None if solution.aux is None else fun.directional(lambda a: a[0].outputs(a[1])[1], at, moves)
    if fun.pins is not None:
        # A variable on a bound moves with that bound.
        dx = directional(lambda a: a[0].fun.pinned(a[1]), at, moves)
    return Solution(dx, dvalue, daux)


def _with_active_bounds(objective: Any, change: Any, active: PyTree) -> tuple[Any, Any]:
    """Return an `Objective` or a `Residual`, and its tangent, as functions of the bounds that are active.

    Its gradient is then that of a problem without bounds, in which the active variables play no part.
    """
    if active is None:
        return objective, change
    pinned = lambda of, sides: dataclasses.replace(
        of, fun=dataclasses.replace(of.fun, pins=(of.box, sides)), box=None
    )
    return pinned(objective, active), pinned(change, zero_from_primal(active, symbolic_zeros=True))


def _point_of_derivative(problem: Run, x: PyTree, info: MinimizeInfo) -> tuple[jax.Array, PyTree]:
    """Tell whether the run has a derivative, and return `x`; or if not, a finite point to stand in for it."""
    has_none = [Status.UNBOUNDED, Status.NON_FINITE, Status.INFEASIBLE]
    is_defined = ~jnp.isin(info.status, jnp.array(has_none, jnp.int32))
    start = problem.objective.feasible(jax.tree.map(jnp.nan_to_num, tree.cast(problem.x0, x)))
    return is_defined, tree.where(is_defined, x, lax.stop_gradient(start))
