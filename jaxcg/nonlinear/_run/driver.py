"""What `minimize` and `least_squares` do around their steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, packing, tree
from jaxcg.core.controls import Controlled, controls
from jaxcg.core.devices import in_parts_on_cpu
from jaxcg.core.info import Status, enforce, select_status
from jaxcg.core.loop import Observer, running
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.newton_check import Phase
from jaxcg.nonlinear._run.parameters import Parameters

State = TypeVar("State")
InfoT = TypeVar("InfoT", bound=MinimizeInfo)


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    x: PyTree
    value: jax.Array
    aux: PyTree


@pytree
class Run(Controlled):
    """The base of each minimiser's problem. `objective` is an `Objective` or a `Residual`."""

    x0: PyTree
    objective: Any
    # Whether the run refreshes the `M` of its objective.
    refreshes: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})


class Report(NamedTuple):
    """The parts of a result that have no derivative. `M` is the preconditioner as last refreshed, or None."""

    info: Any
    M: Any


def run_controls(parameters: Parameters, maxiter: Any, *options: Any) -> dict[str, Any]:
    """Check the options from `maxiter` on, and return them as the fields of a `Run`."""
    fields = controls(0, None, None, maxiter, *options)
    return fields | {"watch": parameters.shown_by(fields["watch"])}


def drive(problem: Run, solution: Callable[[Any], tuple[Solution, Report]]) -> tuple[PyTree, Any]:
    """Return what the caller sees of `solution(problem)`."""
    (x, value, aux), (info, _) = solution(problem)
    return tree.cast(x, problem.x0), dataclasses.replace(info, value=value, aux=aux)


def to_the_end(
    problem: Run,
    step: Callable[[State], State],
    check: Callable[[State], State],
    start: State,
    report: Callable[[State], tuple[PyTree, InfoT]],
    in_parts: bool = True,
    checks_at_cap: bool = False,
) -> tuple[Solution, Report]:
    """Take steps and checks on a state with `status`, `iterations`, `phase` and `upkeep`, until the run ends.

    Each of the two has a loop of its own, so that under `vmap` a step does not pay for a check. A state with
    -1 iterations has yet to be evaluated, which its first step does. With `in_parts` the run compiles sooner,
    and each call takes a little longer: see `in_parts_on_cpu`. With `checks_at_cap`, a check may still run
    after `maxiter` iterations. `check` must then leave the count of iterations as it is.
    """
    observer, maxiter = Observer(problem.watch, problem.x0), problem.budget.limit(0)
    box, space = problem.objective.box, problem.objective.space
    is_feasible = True if box is None else ~box.is_empty(space)
    is_running = lambda state: running(state) & is_feasible
    needs_step = lambda state: (
        is_running(state) & (state.phase == Phase.METHOD) & (state.iterations < maxiter)
    )
    needs_check = lambda state: (
        is_running(state) & (state.phase != Phase.METHOD) & (checks_at_cap or state.iterations < maxiter)
    )
    is_unfinished = lambda state: needs_step(state) | needs_check(state)

    def steps_then_checks(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, log = carry
        state, log, _ = observer.iterate(
            needs_step, step, state, report, log, while_loop=packing.packed_while_loop
        )
        state, log, _ = observer.iterate(in_parts_on_cpu(needs_check, in_parts), check, state, report, log)
        return state, log

    first: Any = start, observer.start(*report(start))
    end, log = control_flow.while_loop(lambda carry: is_unfinished(carry[0]), steps_then_checks, first)
    x, info = report(end)
    status = select_status(
        (~jnp.asarray(is_feasible), Status.INFEASIBLE),
        (end.status == Status.RUNNING, Status.MAX_ITERATIONS),
        otherwise=end.status,
    )
    info = dataclasses.replace(info, status=status, converged=status == Status.CONVERGED)
    x = tree.nan_where(~info._has_point(), x)
    info = observer.finish(log, x, info)
    x, info = enforce(x, info, "The minimisation") if problem.check else (x, info)
    M = None if end.upkeep is None else end.upkeep.M
    return Solution(x, info.value, info.aux), Report(dataclasses.replace(info, aux=None), M)
