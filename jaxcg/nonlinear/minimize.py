"""`minimize`: the smallest value of a smooth function of any pytree."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import choose, public_solver
from jaxcg.core.controls import launch
from jaxcg.core.derivatives import implicit
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search import Probing
from jaxcg.nonlinear._run.bounds import box_of
from jaxcg.nonlinear._run.driver import Report, Run, Solution, drive, run_controls, to_the_end
from jaxcg.nonlinear._run.function import as_arguments
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.newton_check import Phase
from jaxcg.nonlinear._run.objective import Objective
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.refreshing import Upkeep, automatic, is_auto, refreshable, refreshed
from jaxcg.nonlinear._run.stopping import Stopping
from jaxcg.nonlinear._run.tangent import Stationarity, minimum_tangent
from jaxcg.nonlinear._steps.truncated_newton import TruncatedNewton
from jaxcg.nonlinear.baselines.bfgs import BFGS
from jaxcg.nonlinear.baselines.coordinate_descent import CoordinateDescent
from jaxcg.nonlinear.baselines.newton import Newton
from jaxcg.nonlinear.baselines.sr1 import SR1
from jaxcg.nonlinear.baselines.steepest_descent import SteepestDescent
from jaxcg.nonlinear.cg import NonlinearCG
from jaxcg.nonlinear.lbfgs import LBFGS
from jaxcg.nonlinear.method import Method, PhasedState, begin, checked, iterate, prepare
from jaxcg.nonlinear.newton_cg import NewtonCG
from jaxcg.nonlinear.trust_region import TrustRegionCG
from jaxcg.operators.derivative import Derivative

# The work that a nonlinear problem needs follows its conditioning, not its size.
DEFAULT_MAXITER = 50_000

METHODS: dict[str, Method] = {
    "cg": NonlinearCG(memory="auto", line_search=Probing(rtol=0.1)),
    "lbfgs": LBFGS(),
    "bfgs": BFGS(),
    "sr1": SR1(),
    "newton": Newton(),
    "steepest-descent": SteepestDescent(),
    "coordinate-descent": CoordinateDescent(),
    "newton-cg": NewtonCG(),
    "trust-ncg": TrustRegionCG(),
}


@public_solver
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "cg",
    bounds: Any = None,
    mask: Any = None,
    gtol: Scalar | None = None,
    stop: Callable[[PyTree, jax.Array, PyTree], Any] | None = None,
    maxiter: int | jax.Array | None = None,
    has_aux: bool = False,
    M: Any = None,
    refresh: bool = False,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, MinimizeInfo]:
    """Find a local minimum of the smooth real function `fun(x, *args)`.

    The run converges when `max|grad| <= info.tolerance`, but for variables that press on a bound. Derivatives
    of `x`, `info.value` and `info.aux` in `args`, `bounds` and whatever `fun` closes over follow from `grad =
    0`, to any order.

    Args:
        fun: The objective. First-order methods need only `jax.value_and_grad(fun)`.
        x0: The start: an array or any pytree, real or complex, such as a model. Leaves that are not floats
            pass through, except integers that stand for floats, as in `{"a": 1, "b": 0.5}`.
        args: Further arguments of `fun`, of any type. What is not a tuple is a single argument.
        method: A name (`"cg"`, `"newton-cg"`, `"trust-ncg"`, `"lbfgs"`, `"bfgs"`, `"sr1"`, `"newton"`,
            `"steepest-descent"`, `"coordinate-descent"`), or a configured object such as `NonlinearCG()`.
        bounds: `(lower, upper)`, each None, a number, or arrays shaped like `x0` or a prefix of it. The
            function is never evaluated outside.
        mask: Booleans shaped like `x0` or a prefix of it, or a function that returns these. What is False is
            frozen.
        gtol: The absolute tolerance on the gradient. By default a Newton step must show that `x` is right
            to 1e-9 (in float32, 1e-6), or as right as rounding allows, whatever the units.
        stop: A test `stop(x, value, grad)` that replaces the default one, and ends with `STOPPED`.
        maxiter: The cap on iterations, 50,000 by default.
        has_aux: Whether `fun` returns `(value, aux)`. `info.aux` is then the aux at `x`.
        M: An approximate inverse of the Hessian: a matrix, a linear function or a preconditioner. For
            `"newton-cg"` and `"trust-ncg"`, `"auto"` finds the Hessian's pattern, builds a preconditioner for
            it, and refreshes that. Inside `jit`, or if the Hessian is not sparse, it stands for no `M`.
        refresh: Whether those two methods refresh the preconditioner `M` from the Hessian, when that pays.
        history: True to record values and gradient norms in `info.history`; `"iterates"` adds `x`.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each iteration.
        check: Whether to raise if the run, or the solve of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the problem spans. A value that varies over them is one
            shard's share and is summed; one that does not is taken as the total.
        derivative_rtol: The tolerance of a derivative's solve by CG. By default that goes on to rounding.
        derivative_maxiter: Its cap. By default ten times the size, and at least 1,000. Without one, and
            without `M`, the Hessian of up to 128 unknowns is factorised instead.

    Returns:
        The best point found, with the structure, dtypes and sharding of `x0`, and a `MinimizeInfo`.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> x, info = jaxcg.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(x.round(2), info.converged)
        [1. 1.] True

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, chapters 5 and 7. Each method's class names its own
        source.
    """
    if callable(x0) and not callable(fun):
        raise TypeError("`fun` and `x0` are swapped. Call `minimize(fun, x0)`.")
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an object, not its class. Write `{method.__name__}()`.")
    method = method if isinstance(method, Method) else choose(method, METHODS, "method")
    parameters = Parameters.of_start(x0, mask, fun, args).packed()
    x0 = parameters.part()
    box, refreshes = box_of(bounds, parameters), is_auto(M) or bool(refresh)
    if refreshes and not isinstance(method, TruncatedNewton):
        raise ValueError("`M='auto'` and `refresh=True` need the method 'newton-cg' or 'trust-ncg'.")
    fixed_M = None if refreshes else parameters.block(M)
    objective = Objective.of(parameters.taken_by(fun), x0, args, has_aux, axis_name, fixed_M, box=box)
    if refreshes:
        hessian = lambda: Derivative.of(lambda x, v: objective.hessian(x)(v), x0)
        M = automatic(hessian, "hessian", x0, box, axis_name) if is_auto(M) else refreshable(M, parameters)
        objective = dataclasses.replace(objective, M=M)
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    options = run_controls(
        parameters, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = _Problem(
        x0,
        objective,
        prepare(method._bind(as_arguments(args), parameters), objective, x0),
        Stopping.of(gtol, parameters.taken_by(stop, vectors=(2,)), objective, x0),
        refreshes=refreshes and M is not None,
        **options,
    )
    return parameters.result(*launch(drive, problem, check=check, solution=_solution))


@pytree
class _Problem(Run):
    """The arguments of `minimize`, checked."""

    objective: Objective
    method: Method
    stopping: Stopping

    def stationarity(self, objective: Objective, x: PyTree) -> Stationarity:
        """Return the equation `grad = 0`, for `minimum_tangent`."""
        return Stationarity(
            gradient=lambda objective: objective.gradient(x),
            hessian=functools.partial(self.method._derivative_system, objective),
        )


def _report(objective: Objective, now: PhasedState) -> tuple[PyTree, MinimizeInfo]:
    state = now.state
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
        active=objective.box and objective.box.active(state.x, state.grad),
    )


def _step(problem: _Problem, now: PhasedState) -> PhasedState:
    """Take an iteration, after refreshing the preconditioner if that is due."""
    objective, (x, _, grad, _) = problem.objective, now.state.point
    start = objective.feasible(problem.x0)
    if now.upkeep is None:
        return iterate(problem.method, objective, problem.stopping, start, now)
    fixed = None if objective.box is None else objective.box.binding(x, grad)
    method = problem.method
    assert isinstance(method, TruncatedNewton)
    hessian = lambda: method._system(objective, x).A
    upkeep = now.upkeep.before_solve(lambda M: refreshed(M, hessian(), tree.widen(x), fixed))
    after = iterate(problem.method, dataclasses.replace(objective, M=upkeep.M), problem.stopping, start, now)
    return after._replace(upkeep=upkeep.after_solve(after.state.counts.hvps - now.state.counts.hvps))


def _check(problem: _Problem, now: PhasedState) -> PhasedState:
    objective = (
        problem.objective if now.upkeep is None else dataclasses.replace(problem.objective, M=now.upkeep.M)
    )
    return checked(problem.method, objective, problem.stopping, objective.feasible(problem.x0), now)


def _solve(problem: _Problem) -> tuple[Solution, Report]:
    objective = problem.objective
    # An `M` that has yet to be refreshed is not worth compiling for the test of a stationary start.
    at_start = dataclasses.replace(objective, M=None) if problem.refreshes else objective
    first = begin(problem.method, at_start, problem.stopping, objective.feasible(problem.x0))
    upkeep = Upkeep.of(objective.M) if problem.refreshes else None
    start = PhasedState(first, jnp.int32(Phase.METHOD), jnp.bool_(True), upkeep)
    step, check = functools.partial(_step, problem), functools.partial(_check, problem)
    return to_the_end(problem, step, check, start, functools.partial(_report, objective))


_solution = implicit(_solve, minimum_tangent)
