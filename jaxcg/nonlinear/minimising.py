"""Runs a method to its end, and gives the result the derivative of an exact minimiser."""

import functools

import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.implicit import inverse
from jaxcg.nonlinear._run.driver import Controlled, Solution, aux_tangent, to_the_end
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.objective import Objective
from jaxcg.nonlinear._run.stopping import Stopping
from jaxcg.nonlinear.method import Method, State, advance, begin, settle


@pytree
class Problem(Controlled):
    """The arguments of `minimize`, checked."""

    objective: Objective
    method: Method
    stopping: Stopping


def _report(state: State) -> tuple[PyTree, MinimizeInfo]:
    return state.x, MinimizeInfo._of(
        state.status,
        iterations=state.iterations,
        tolerance=state.progress.tolerance,
        value=state.value,
        grad_norm=state.progress.grad_norm,
        aux=state.aux,
        value_evaluations=state.counts.values,
        gradient_evaluations=state.counts.gradients,
        hvp_evaluations=state.counts.hvps,
    )


def _solve(problem: Problem) -> tuple[Solution, MinimizeInfo]:
    method, objective, stopping = problem.method, problem.objective, problem.stopping
    step, start = (
        functools.partial(advance, method, objective, stopping),
        begin(method, objective, stopping, problem.x0),
    )
    return to_the_end(problem, step, start, _report, functools.partial(settle, objective, stopping))


def _tangent(problem: Problem, change: Problem, solution: Solution, info: MinimizeInfo) -> Solution:
    """Differentiate `grad = 0`. The value needs no solve, since it is stationary in `x`."""
    objective, (x, value, _) = problem.objective, solution
    dx, dvalue = tree.zeros_like(x), jnp.zeros_like(value)
    if perturbed(change.objective.fun):
        sound = jnp.where((info.status == Status.UNBOUNDED) | (info.status == Status.NON_FINITE), jnp.nan, 1)
        shift = directional(lambda o: o.gradient(x), objective, change.objective)
        system = problem.method._system(objective, x)
        dx = tree.scale(-sound, inverse(system, shift, problem.derivative))
        dvalue = tree.scale(sound, directional(lambda o: o.value(x), objective, change.objective))
    return Solution(dx, dvalue, aux_tangent(objective, change.objective, solution, dx))


solution = implicit(_solve, _tangent)
