"""Runs a method to its end, and gives the result the derivative of an exact minimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace

from jaxcg.core import loop, tree
from jaxcg.core.arguments import count
from jaxcg.core.check import enforce, launch
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.loop import Callback, HistoryOption, Watch
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear.implicit import DerivativeBudget, inverse
from jaxcg.nonlinear.info import MinimizeInfo
from jaxcg.nonlinear.method import Method, State, advance, begin, prepare, settle
from jaxcg.nonlinear.objective import Objective
from jaxcg.nonlinear.stopping import RESOLUTION, Stopping

# The work that a nonlinear problem needs follows its conditioning, not its size.
DEFAULT_MAXITER = 50_000
# The most entries in any array of a problem that counts as small.
_SMALL = 2**14

# `x`, the value and the aux: the parts of a result that have derivatives.
_Solution = tuple[PyTree, jax.Array, PyTree]


@pytree
class _Problem:
    objective: Objective
    x0: PyTree
    method: Method
    stopping: Stopping
    maxiter: Any
    watch: Watch
    derivative: DerivativeBudget


def drive(
    method: Method,
    objective: Objective,
    x0: PyTree,
    *,
    gtol: Any,
    stop: Any,
    maxiter: Any,
    history: HistoryOption,
    progress: bool,
    callback: Callback | None,
    check: bool,
    derivative_rtol: Any,
    derivative_maxiter: Any,
) -> tuple[PyTree, MinimizeInfo]:
    """Check the options that all minimisers share, and run `method`. `x0` has been through `as_vector`."""
    maxiter = count(DEFAULT_MAXITER if maxiter is None else maxiter, "maxiter")
    rtol = RESOLUTION if tree.epsilon(x0) < RESOLUTION else None
    problem = _Problem(
        objective,
        x0,
        prepare(method, objective, x0),
        Stopping.of(gtol, stop, objective, x0),
        maxiter,
        Watch.of(history, progress, callback, maxiter),
        DerivativeBudget.of(derivative_rtol, derivative_maxiter, rtol),
    )
    return launch(_jitted(_compiles_longer_than_it_runs(problem)), problem, check=check)


def _compiles_longer_than_it_runs(problem: _Problem) -> bool:
    """Tell whether this is a small problem on the CPU, called outside any transformation."""
    leaves = jax.tree.leaves(problem)
    small = all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves) and jax.default_backend() == "cpu"
    return small and type(find_top_trace(())).__name__ == "EvalTrace" and not tree.is_traced(leaves)


@functools.cache
def _jitted(compile_quickly: bool) -> Callable[..., tuple[PyTree, MinimizeInfo]]:
    # A minimiser is a hundred tiny kernels, which XLA's older CPU emitter compiles in less than half the
    # time. Only the outermost `jit` may ask for it, and a later XLA may not know it.
    options: Any = {"xla_cpu_use_fusion_emitters": False} if compile_quickly else None
    if options:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            options = None
    return jax.jit(_minimize, static_argnames="check", compiler_options=options)


def _minimize(problem: _Problem, check: bool) -> tuple[PyTree, MinimizeInfo]:
    derivative = dataclasses.replace(problem.derivative, check=check)
    (x, value, aux), info = _solution(dataclasses.replace(problem, derivative=derivative))
    return x, dataclasses.replace(info, value=value, aux=aux)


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


def _solve(problem: _Problem) -> tuple[_Solution, MinimizeInfo]:
    method, objective, stopping = problem.method, problem.objective, problem.stopping

    def conclude(state: State) -> tuple[PyTree, MinimizeInfo]:
        state = settle(objective, stopping, state)
        status = first((state.status == Status.RUNNING, Status.MAX_ITERATIONS), otherwise=state.status)
        return _report(state._replace(x=tree.nan_where(status == Status.NON_FINITE, state.x), status=status))

    x, info = loop.run(
        functools.partial(advance, method, objective, stopping),
        begin(method, objective, stopping, problem.x0),
        _report,
        problem.watch,
        going=lambda state: (
            loop.running(state) & (state.iterations < jnp.asarray(problem.maxiter, jnp.int32))
        ),
        conclude=conclude,
    )
    x, info = enforce(x, info, "The minimisation") if problem.derivative.check else (x, info)
    return (x, info.value, info.aux), dataclasses.replace(info, aux=None)


def _tangent(problem: _Problem, change: _Problem, solution: _Solution, info: MinimizeInfo) -> _Solution:
    """Differentiate `grad = 0`. The value needs no solve, since it is stationary in `x`."""
    objective, (x, value, aux) = problem.objective, solution
    dx, dvalue = tree.zeros_like(x), jnp.zeros_like(value)
    if perturbed(change.objective.fun):
        sound = jnp.where((info.status == Status.UNBOUNDED) | (info.status == Status.NON_FINITE), jnp.nan, 1)
        shift = directional(lambda o: o.gradient(x), objective, change.objective)
        system = problem.method._system(objective, x)
        dx = tree.scale(-sound, inverse(system, shift, problem.derivative))
        dvalue = tree.scale(sound, directional(lambda o: o.value(x), objective, change.objective))
    if aux is None:
        return dx, dvalue, None
    return dx, dvalue, directional(lambda p: p[0].outputs(p[1])[1], (objective, x), (change.objective, dx))


_solution = implicit(_solve, _tangent)
