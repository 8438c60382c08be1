"""`least_squares`: the fit of a nonlinear model."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import known_at_most, nonnegative, public_solver
from jaxcg.core.controls import launch
from jaxcg.core.derivatives import implicit
from jaxcg.core.devices import in_turn_on_cpu
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._run.bounds import box_of
from jaxcg.nonlinear._run.box import either
from jaxcg.nonlinear._run.driver import Report, Run, Solution, drive, run_controls, to_the_end
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.nonlinear._run.info import LeastSquaresInfo
from jaxcg.nonlinear._run.linearisation import UNIT_RANGE, Linearisation
from jaxcg.nonlinear._run.losses import robust
from jaxcg.nonlinear._run.newton_check import Phase, check_by_newton, select_phase, worth_checking
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.refreshing import Upkeep, automatic, is_auto, refreshable, refreshed_for_a_fit
from jaxcg.nonlinear._run.residuals import Residual, check_residuals, reciprocal
from jaxcg.nonlinear._run.tangent import Stationarity, minimum_tangent
from jaxcg.nonlinear._steps.truncated_newton import check_inner
from jaxcg.nonlinear.levenberg_marquardt import Damping, LevenbergMarquardt
from jaxcg.operators.derivative import Derivative
from jaxcg.operators.jacobian import linearised
from jaxcg.preconditioners._resolve import fitted

# From a poor start, a fit of three unknowns can take thousands of steps along one valley.
DEFAULT_MAXITER = 10_000


@public_solver
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    mask: Any = None,
    loss: str | Callable[[jax.Array], jax.Array] = "linear",
    f_scale: Scalar = 1.0,
    gtol: Scalar | None = None,
    maxiter: int | jax.Array | None = None,
    has_aux: bool = False,
    M: Any = None,
    refresh: bool = False,
    inner_rtol: Scalar | None = None,
    inner_maxiter: int | jax.Array | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LeastSquaresInfo]:
    """Find a local minimum of `‖residual(x, *args)‖²/2`, by Levenberg-Marquardt.

    For up to 32 unknowns the Jacobian `J` is formed and factorised. For more, or if `M`, `inner_rtol` or
    `inner_maxiter` is given, each step is found by CG on products with `J`. Units do not matter.
    Derivatives of `x`, `info.value` and `info.aux` in `args`, `bounds`, `f_scale` and whatever `residual`
    closes over follow from `Jᴴ r = 0`, to any order.

    Args:
        residual: Returns an array or any pytree, real or complex.
        x0: The start: an array or any pytree, such as a model. It is read as by `minimize`.
        args: Further arguments of `residual`, of any type. What is not a tuple is a single argument.
        bounds: `(lower, upper)`, each None, a number, or arrays shaped like `x0` or a prefix of it. The
            function is never evaluated outside.
        mask: Booleans shaped like `x0` or a prefix of it, or a function that returns these. What is False is
            frozen.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"`, `"arctan"`, or a function `ρ(z)`. As in SciPy,
            the value is then `Σ f_scale² ρ(|r / f_scale|²) / 2`.
        f_scale: The size of residual beyond which a robust loss begins to discount it.
        gtol: An absolute tolerance on `max|Jᴴ r|`. By default a Newton step must show that each unknown is
            right to 1e-12 of its size (in float32, 1e-6), or as right as rounding allows.
        maxiter: The cap on the steps that are taken, 10,000 by default.
        has_aux: Whether `residual` returns `(residuals, aux)`. `info.aux` is then the aux at `x`.
        M: An approximate inverse of `Jᴴ J`, to use in CG in place of the scaling of the columns. `"auto"`
            finds the pattern of `J`, builds a preconditioner for the damped `Jᴴ J`, and refreshes that.
            Inside `jit`, or if `J` is not sparse, it stands for no `M`.
        refresh: Whether to refresh the preconditioner `M` from the damped `Jᴴ J`, when that pays.
        inner_rtol: The relative tolerance of CG: by default rounding for up to 100 unknowns, and 0.01 for
            more.
        inner_maxiter: Its cap. About ten times the size by default.
        history: True to record values and gradient norms in `info.history`; `"iterates"` adds `x`.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each step.
        check: Whether to raise if the fit, or the solve of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the residuals or the unknowns span.
        derivative_rtol: The tolerance of a derivative's solve by CG. By default that goes on to rounding.
        derivative_maxiter: Its cap. By default ten times the size, and at least 1,000. Without one, and
            without `M`, the Hessian of up to 128 unknowns is factorised instead.

    Returns:
        The best point found, with the structure, dtypes and sharding of `x0`, and a `LeastSquaresInfo`.

    Examples:
        >>> t = jnp.arange(5.0)
        >>> residual = lambda p, y: p["size"] * jnp.exp(-p["rate"] * t) - y
        >>> p, info = jaxcg.least_squares(residual, {"size": 1.0, "rate": 1.0}, (300 * 0.5**t,))
        >>> print(f"{p['size']:.1f} {p['rate']:.3f}", info.converged)
        300.0 0.693 True

    Reference:
        Transtrum and Sethna, "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
        minimization" (2012).
    """
    if callable(x0) and not callable(residual):
        raise TypeError("`residual` and `x0` are swapped. Call `least_squares(residual, x0)`.")
    parameters = Parameters.of_start(x0, mask, residual, args).packed()
    x0, box, refreshes = parameters.part(), box_of(bounds, parameters), is_auto(M) or bool(refresh)
    function = UserFunction.of(
        parameters.taken_by(residual), x0, args, has_aux, "residual", axis_name, robust(loss, f_scale)
    )
    check_residuals(function.output, has_aux)
    residuals = Residual(function, Space(axis_name=axis_name), None, box)
    if is_auto(M):
        jacobian = lambda: Derivative.of(lambda x, v: linearised(residuals, x)[1](v), tree.widen(x0))
        M = automatic(jacobian, "gram", x0, box, axis_name)
    elif refreshes:
        M = refreshable(M, parameters)
    elif M is not None:
        M = fitted(parameters.block(M), x0, "x0")
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    options = run_controls(
        parameters, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = _Problem(
        x0,
        dataclasses.replace(residuals, M=M),
        LevenbergMarquardt(*check_inner(inner_rtol, inner_maxiter), is_sparse=refreshes and M is not None),
        nonnegative(gtol, "gtol"),
        refreshes=refreshes and M is not None,
        **options,
    )
    problem = dataclasses.replace(problem, may_be_batched=tree.is_traced(problem))
    return parameters.result(*launch(drive, problem, check=check, solution=_solution))


# The relative error in an unknown that counts as negligible: the 11 digits that NIST certifies, and one more.
_RESOLUTION = 1e-12
# A model of more unknowns may well hold a matrix, whose products a batch should share.
_MOST_IN_TURN = 16
# If the damping has changed by this factor, CG with the old `M` may take about as many times the iterations.
_MOST_CHANGE_IN_DAMPING = 10
# After a step that lowers the value by this share, an old `M` for `Jᴴ J` would cost far more than a refresh.
_FAR = 0.01


@pytree
class _Problem(Run):
    """The arguments of `least_squares`, checked."""

    objective: Residual
    method: LevenbergMarquardt
    gtol: Any
    # Whether the call is traced. If not, no `vmap` can reach it.
    may_be_batched: bool = static(default=False)

    def stationarity(self, residual: Residual, x: PyTree) -> Stationarity:
        """Return the equation `Jᴴ r = 0`. Its derivative is the full Hessian, and not only `Jᴴ J`."""
        fixed, at = lax.stop_gradient((residual, x))
        columns, space = fixed.columns(at), residual.space
        norm = space.norm(fixed(at)).astype(tree.scalar_dtype(x))
        unit = power_of_two(jnp.maximum(space.norm(tree.multiply(columns, at)), norm / UNIT_RANGE))

        def hessian(x: PyTree) -> System:
            product = residual.fun.second_derivative(residual.objective(unit).gradient, x)
            return System(product, fixed.preconditioner(unit), space)

        return Stationarity(
            gradient=lambda residual: residual.objective(unit).gradient(x),
            hessian=hessian,
            units=tree.scale(unit, reciprocal(columns)),
        )


class _State(NamedTuple):
    """A fit between two trial steps."""

    fit: Linearisation
    is_stale: jax.Array  # Whether `fit.point` is new, so that the rest of `fit` has yet to be computed.
    damping: Damping
    grad_norm: jax.Array
    tolerance: jax.Array
    iterations: jax.Array
    counts: Counts
    phase: jax.Array
    status: jax.Array
    upkeep: Upkeep | None
    refreshed_mu: Any  # the damping for which `M` was last refreshed


def _solve(problem: _Problem) -> tuple[Solution, Report]:
    # In lock step each loop runs for the slowest member of a batch. One CPU is several times quicker at a
    # batch of small fits if it takes them in turn.
    is_small = known_at_most(tree.size(problem.x0), _MOST_IN_TURN)
    is_watched = problem.watch.progress or problem.watch.callback
    # A function that names the batch's axis, or that prints, must see the batch as it is.
    is_alone = problem.objective.space.axis_name is None and not problem.objective.fun.fun.program.has_effects
    if problem.may_be_batched and is_small and is_alone and not is_watched:
        # Compiling in parts adds a cost to each run, which every member of the batch would pay.
        return in_turn_on_cpu(functools.partial(_fit, in_parts=False))(problem)
    return _fit(problem)


def _fit(problem: _Problem, in_parts: bool = True) -> tuple[Solution, Report]:
    residual = problem.objective
    problem = dataclasses.replace(problem, x0=residual.feasible(tree.widen(problem.x0)))
    fit = Linearisation.blank(residual, problem.x0, problem.method.forms_jacobian(residual, problem.x0))
    start = _State(
        fit,
        is_stale=jnp.bool_(True),
        damping=Damping.start(residual, problem.x0, problem.method.is_sparse),
        grad_norm=fit.point.value,
        tolerance=jnp.asarray(0 if problem.gtol is None else problem.gtol).astype(fit.unit.dtype),
        iterations=jnp.int32(-1),
        counts=Counts().plus(Counts()),
        phase=jnp.int32(Phase.METHOD),
        status=as_status(Status.RUNNING),
        upkeep=Upkeep.of(residual.M) if problem.refreshes else None,
        refreshed_mu=jnp.zeros_like(fit.unit) if problem.refreshes else None,
    )
    step, checked = functools.partial(_step, problem), functools.partial(_checked, problem)
    return to_the_end(
        problem, step, checked, start, functools.partial(_report, residual), in_parts, checks_at_cap=True
    )


def _step(problem: _Problem, state: _State) -> _State:
    """Try one step, and ask for a check if Levenberg-Marquardt can do no more."""
    residual = problem.objective
    if problem.refreshes:
        is_whole = residual.space.max_abs(tree.cast(state.damping.frozen, state.fit.columns)) == 0
        fresh = _with_fresh_M(residual, state, is_forced=~is_whole)
        residual = dataclasses.replace(residual, M=fresh.upkeep.M)  # type: ignore[union-attr]
        # An `M` for which some unknowns are frozen serves this step only. The next check needs a whole one.
        state = control_flow.cond(is_whole, lambda: fresh, lambda: state)
    negligible = worth_checking(_RESOLUTION, residual.epsilon)
    trial = problem.method.attempt(residual, state.fit, state.damping, state.is_stale, negligible)
    has_moved_far = trial.fit.unscaled(trial.fit.point.value) < (1 - _FAR) * state.fit.unscaled(
        state.fit.point.value
    )
    is_counted = trial.taken & (~state.is_stale | (state.iterations < 0))
    after = state._replace(
        fit=trial.fit,
        is_stale=jnp.bool_(False),
        damping=trial.damping,
        iterations=state.iterations + is_counted.astype(jnp.int32),
        counts=state.counts.plus(trial.counts),
        phase=select_phase((trial.is_finished, Phase.CHECK)),
        upkeep=state.upkeep
        and state.upkeep.after_solve(trial.counts.hvps - trial.fit.cost.hvps, has_moved_far),
    )
    return _judged(problem, after, Status.RUNNING)


def _with_fresh_M(residual: Residual, state: _State, is_forced: jax.Array) -> _State:
    """Refresh the preconditioner, if the last solves were slow or the damping has changed much."""
    fit, damping = state.fit, state.damping
    assert state.upkeep is not None

    def refresh(M: Any) -> Any:
        x, penalty = fit.point.x, tree.scale(fit.unit * damping.mu, damping.metric(fit))
        fixed = damping.frozen
        fixed = fixed if residual.box is None else either(fixed, residual.box.binding(x, fit.point.grad))
        J = linearised(residual, x)[1]
        return refreshed_for_a_fit(M, J, tree.multiply(penalty, penalty), x, fixed)

    # A damping below the square root of epsilon adds nothing to the diagonal.
    now, then = (jnp.maximum(mu, residual.epsilon**0.5) for mu in (damping.mu, state.refreshed_mu))
    is_forced |= jnp.maximum(now / then, then / now) > _MOST_CHANGE_IN_DAMPING
    upkeep = state.upkeep.before_solve(refresh, ~state.is_stale, is_forced)
    was_refreshed = ~state.is_stale & (state.upkeep.is_due | is_forced)
    return state._replace(
        upkeep=upkeep, refreshed_mu=jnp.where(was_refreshed, damping.mu, state.refreshed_mu)
    )


def _checked(problem: _Problem, state: _State) -> _State:
    """Check the fit by a Newton step, which sees the curvature that `Jᴴ J` leaves out."""
    residual, fit = problem.objective, state.fit
    residual = residual if state.upkeep is None else dataclasses.replace(residual, M=state.upkeep.M)
    verdict = check_by_newton(
        residual.objective(fit.unit),
        fit.point,
        problem.x0,
        state.phase,
        state.counts,
        resolution=_RESOLUTION,
        may_converge=problem.gtol is None,
        stand_in=fit.gauss_newton(residual),
    )
    # A check after the last step that is allowed may still end the run. It counts as part of that step.
    is_at_cap = state.iterations >= problem.budget.limit(0)
    x = tree.rounded(verdict.point.x, residual.storage)
    # Unknowns of small effect that the check finds unfitted go back to Levenberg-Marquardt, on their own.
    differs = jax.tree.map(lambda a, b: (a & ~b).astype(jnp.float32), verdict.left_out, state.damping.frozen)
    is_new = residual.space.max_abs(differs) > 0
    after = state._replace(
        damping=state.damping.freezing(verdict.left_out, is_new & (not problem.method.is_sparse)),
        fit=fit._replace(point=verdict.point._replace(x=x)),
        is_stale=state.is_stale | verdict.moved,
        tolerance=fit.unscaled(verdict.tolerance) if problem.gtol is None else state.tolerance,
        iterations=state.iterations + (verdict.moved & ~is_at_cap).astype(jnp.int32),
        counts=verdict.counts,
        phase=jnp.where(is_new | (is_at_cap & verdict.moved), jnp.int32(Phase.METHOD), verdict.phase),
    )
    is_stuck = verdict.status == Status.LINE_SEARCH_FAILED
    return _judged(problem, after, select_status((is_stuck, Status.STAGNATED), otherwise=verdict.status))


def _judged(problem: _Problem, state: _State, otherwise: Any) -> _State:
    """Return the state with its status, which is `otherwise` unless its point ends the run."""
    residual, fit = problem.objective, state.fit
    largest = residual.space.max_abs(residual.objective(fit.unit).projected(fit.point).grad)
    grad_norm = fit.unscaled(largest)
    is_finite = jnp.isfinite(fit.point.value) & jnp.isfinite(largest)
    # A gradient may underflow when it is unscaled.
    meets_gtol = problem.gtol is not None and largest <= fit.scaled(fit.scaled(state.tolerance))
    status = select_status(
        (~is_finite, Status.NON_FINITE), ((largest == 0) | meets_gtol, Status.CONVERGED), otherwise=otherwise
    )
    return state._replace(grad_norm=grad_norm, status=status)


def _report(residual: Residual, state: _State) -> tuple[PyTree, LeastSquaresInfo]:
    point = state.fit.point
    return point.x, LeastSquaresInfo._of(
        state.status,
        iterations=jnp.maximum(state.iterations, 0),
        tolerance=state.tolerance,
        value=state.fit.unscaled(point.value),
        grad_norm=state.grad_norm,
        aux=point.aux,
        value_evaluations=state.counts.values,
        gradient_evaluations=state.counts.gradients,
        hvp_evaluations=state.counts.hvps,
        active=residual.box and residual.box.active(point.x, point.grad),
    )


_solution = implicit(_solve, minimum_tangent)
