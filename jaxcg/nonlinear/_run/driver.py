"""What `minimize` and `least_squares` do around their steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.controls import Controlled
from jaxcg.core.derivatives import directional
from jaxcg.core.info import Status, enforce, select_status
from jaxcg.core.loop import Observer, running
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.stopping import RESOLUTION

State = TypeVar("State")
InfoT = TypeVar("InfoT", bound=MinimizeInfo)


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    x: PyTree
    value: jax.Array
    aux: PyTree


@pytree
class Run(Controlled):
    """The base of each minimiser's problem."""

    x0: PyTree


def derivative_rtol_for(x0: PyTree) -> float | None:
    """Return the default tolerance of a derivative's solve: that of the minimiser, if rounding allows."""
    return RESOLUTION if tree.epsilon(x0) < RESOLUTION else None


def drive(problem: Run, solution: Callable[[Any], tuple[Solution, InfoT]]) -> tuple[PyTree, InfoT]:
    """Return what the caller sees of `solution(problem)`."""
    (x, value, aux), info = solution(problem)
    return tree.cast(x, problem.x0), dataclasses.replace(info, value=value, aux=aux)


def to_the_end(
    problem: Run,
    step: Callable[[State], State],
    start: State,
    report: Callable[[State], tuple[PyTree, InfoT]],
    settle: Callable[[State], State] = lambda state: state,
) -> tuple[Solution, InfoT]:
    """Repeat `step` on a named tuple with `status` and `iterations`, until either ends the run."""

    def condition(state: Any) -> jax.Array:
        return running(state) & (state.iterations < jnp.asarray(problem.budget.maxiter).astype(jnp.int32))

    observer = Observer(problem.watch, problem.x0)
    state, history, _ = observer.iterate(condition, step, start, report, observer.start(*report(start)))
    end: Any = settle(state)
    status = select_status((end.status == Status.RUNNING, Status.MAX_ITERATIONS), otherwise=end.status)
    x, info = report(end._replace(status=status))
    x = tree.nan_where(status == Status.NON_FINITE, x)
    info = observer.finish(history, x, info)
    x, info = enforce(x, info, "The minimisation") if problem.check else (x, info)
    return Solution(x, info.value, info.aux), dataclasses.replace(info, aux=None)


def aux_tangent(fun: Any, change: Any, solution: Solution, dx: PyTree) -> PyTree:
    """Return the change in the aux of `fun.outputs`, as `fun` moves by `change` and the minimiser by `dx`."""
    if solution.aux is None:
        return None
    return directional(lambda pair: pair[0].outputs(pair[1])[1], (fun, solution.x), (change, dx))
