"""What `minimize` and `least_squares` do around their steps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxcg.core import control_flow, packing, tree
from jaxcg.core.controls import Controlled, controls
from jaxcg.core.derivatives import directional
from jaxcg.core.devices import in_parts_on_cpu
from jaxcg.core.info import Status, enforce, select_status
from jaxcg.core.loop import Observer, running
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.box import Box
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.stopping import RESOLUTION

State = TypeVar("State")
InfoT = TypeVar("InfoT", bound=MinimizeInfo)


# In float64. A digit finer than the minimiser's resolution.
_DERIVATIVE_RTOL = RESOLUTION / 10


class Solution(NamedTuple):
    """The parts of a result that have derivatives."""

    x: PyTree
    value: jax.Array
    aux: PyTree


@pytree
class Run(Controlled):
    """The base of each minimiser's problem."""

    x0: PyTree


def run_controls(parameters: Parameters, x0: PyTree, maxiter: Any, *options: Any) -> dict[str, Any]:
    """Check the options from `maxiter` on. A derivative is by default as fine as the minimiser."""
    fields = controls(0, None, None, maxiter, *options)
    if fields["derivative"].rtol is None and tree.epsilon(x0) < _DERIVATIVE_RTOL:
        fields["derivative"] = dataclasses.replace(fields["derivative"], rtol=_DERIVATIVE_RTOL)
    return fields | {"watch": parameters.shown_by(fields["watch"])}


def drive(problem: Run, solution: Callable[[Any], tuple[Solution, InfoT]]) -> tuple[PyTree, InfoT]:
    """Return what the caller sees of `solution(problem)`."""
    (x, value, aux), info = solution(problem)
    return tree.cast(x, problem.x0), dataclasses.replace(info, value=value, aux=aux)


def to_the_end(
    problem: Run,
    step: Callable[[State], State],
    verify: Callable[[State], State],
    needs_verifying: Callable[[State], jax.Array],
    start: State,
    report: Callable[[State], tuple[PyTree, InfoT]],
    space: Space,
    box: Box | None,
    in_parts: bool = True,
) -> tuple[Solution, InfoT]:
    """Iterate on a named tuple with `status` and `iterations`, until either ends the run.

    Each kind of iteration has a loop of its own, so that under `vmap` a step does not pay for the other.
    With `in_parts` the run compiles sooner and starts later: see `in_parts_on_cpu`.
    """
    observer, maxiter = Observer(problem.watch, problem.x0), problem.budget.limit(0)
    unfinished = lambda state: running(state) & (state.iterations < maxiter)

    def cycle(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        stepping = lambda state: unfinished(state) & ~needs_verifying(state)
        verifying = in_parts_on_cpu(lambda state: unfinished(state) & needs_verifying(state), in_parts)
        state, history, _ = observer.iterate(
            stepping, step, carry[0], report, carry[1], while_loop=packing.packed_while_loop
        )
        state, history, _ = observer.iterate(verifying, verify, state, report, history)
        return state, history

    if box is not None:
        status = select_status((box.is_empty(space), Status.INFEASIBLE), otherwise=start.status)  # type: ignore[attr-defined]
        start = start._replace(status=status)  # type: ignore[attr-defined]
    first: Any = start, observer.start(*report(start))
    end, history = control_flow.while_loop(lambda carry: unfinished(carry[0]), cycle, first)
    status = select_status((end.status == Status.RUNNING, Status.MAX_ITERATIONS), otherwise=end.status)
    x, info = report(end._replace(status=status))
    x = tree.nan_where(_has_no_point(status, box), x)
    info = observer.finish(history, x, info)
    x, info = enforce(x, info, "The minimisation") if problem.check else (x, info)
    return Solution(x, info.value, info.aux), dataclasses.replace(info, aux=None)


def _has_no_point(status: jax.Array, box: Box | None) -> jax.Array:
    spoilt = status == Status.NON_FINITE
    return spoilt if box is None else spoilt | (status == Status.INFEASIBLE)


def with_active_bounds(fun: Any, change: Any, active: PyTree) -> tuple[Any, Any]:
    """Return an `Objective` or a `Residual`, and its tangent, as functions of the bounds that are active.

    Its gradient is then that of a problem without bounds, in which the active variables play no part.
    """
    if active is None:
        return fun, change
    pinned = lambda of, sides: dataclasses.replace(
        of, fun=dataclasses.replace(of.fun, pins=(of.box, sides)), box=None
    )
    return pinned(fun, active), pinned(change, zero_from_primal(active, symbolic_zeros=True))


def defined_point(problem: Run, x: PyTree, info: MinimizeInfo, box: Box | None) -> tuple[jax.Array, PyTree]:
    """Tell whether the run has a derivative, and return `x`; or if not, a finite point to stand in for it."""
    defined = (info.status != Status.UNBOUNDED) & ~_has_no_point(info.status, box)
    start = jax.tree.map(jnp.nan_to_num, tree.cast(problem.x0, x))
    return defined, tree.where(defined, x, lax.stop_gradient(start if box is None else box.project(start)))


def solution_tangent(
    fun: Any, change: Any, x: PyTree, dx: PyTree, dvalue: jax.Array, aux: PyTree
) -> Solution:
    """Add the changes in the active bounds and in the aux, as `fun` moves by `change` and `x` by `dx`."""
    at, moves = (fun, x), (change, dx)
    daux = None if aux is None else fun.fun.directional(lambda pair: pair[0].outputs(pair[1])[1], at, moves)
    if fun.fun.pins is not None:
        dx = directional(lambda pair: pair[0].fun.pinned(pair[1]), at, moves)
    return Solution(dx, dvalue, daux)
