"""What `minimize` and `least_squares` do around their steps: the options, the loop and the launch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import count
from jaxcg.core.check import enforce, launch
from jaxcg.core.compilation import compiled
from jaxcg.core.derivatives import directional
from jaxcg.core.loop import Callback, HistoryOption, Observer, Watch, running
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.implicit import DerivativeBudget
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
class Controlled:
    """The base of each minimiser's problem. `controls` gives its fields."""

    _: dataclasses.KW_ONLY
    x0: PyTree
    maxiter: Any
    watch: Watch
    derivative: DerivativeBudget


def controls(
    x0: PyTree,
    maxiter: Any,
    watching: tuple[HistoryOption, bool, Callback | None],
    differentiating: tuple[Any, Any],
) -> dict[str, Any]:
    """Check the options, which are grouped as for the linear solvers. `x0` has been through `as_vector`."""
    maxiter, rtol = count(maxiter, "maxiter"), RESOLUTION if tree.epsilon(x0) < RESOLUTION else None
    watch, derivative = Watch.of(*watching, maxiter), DerivativeBudget.of(*differentiating, rtol)
    return {"x0": x0, "maxiter": maxiter, "watch": watch, "derivative": derivative}


def drive(
    solution: Callable[[Any], tuple[Solution, InfoT]], problem: Controlled, check: bool
) -> tuple[PyTree, InfoT]:
    """Compile and call `solution(problem)`, which is a module-level function."""
    return launch(functools.partial(_minimise, solution=solution), problem, check=check)


def to_the_end(
    problem: Controlled,
    step: Callable[[State], State],
    start: State,
    report: Callable[[State], tuple[PyTree, InfoT]],
    settle: Callable[[State], State] = lambda state: state,
) -> tuple[Solution, InfoT]:
    """Repeat `step` on a named tuple with `status` and `iterations`, until either ends the run."""

    def going(state: Any) -> jax.Array:
        return running(state) & (state.iterations < jnp.asarray(problem.maxiter).astype(jnp.int32))

    observer = Observer(problem.watch, problem.x0)
    state, history = observer.iterate(going, step, start, report, observer.start(*report(start)))
    end: Any = settle(state)
    status = first((end.status == Status.RUNNING, Status.MAX_ITERATIONS), otherwise=end.status)
    x, info = report(end._replace(status=status))
    x = tree.nan_where(status == Status.NON_FINITE, x)
    info = observer.finish(history, x, info)
    x, info = enforce(x, info, "The minimisation") if problem.derivative.check else (x, info)
    return Solution(x, info.value, info.aux), dataclasses.replace(info, aux=None)


def aux_tangent(fun: Any, change: Any, solution: Solution, dx: PyTree) -> PyTree:
    """Return the change in the aux of `fun.outputs`, as `fun` moves by `change` and the minimiser by `dx`."""
    if solution.aux is None:
        return None
    return directional(lambda pair: pair[0].outputs(pair[1])[1], (fun, solution.x), (change, dx))


@compiled
def _minimise(
    problem: Controlled, solution: Callable[[Any], Any], check: bool
) -> tuple[PyTree, MinimizeInfo]:
    derivative = dataclasses.replace(problem.derivative, check=check)
    (x, value, aux), info = solution(dataclasses.replace(problem, derivative=derivative))
    return tree.cast(x, problem.x0), dataclasses.replace(info, value=value, aux=aux)
