"""`least_squares`: the fit of a nonlinear model."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import known_at_most, nonnegative, public_solver
from jaxcg.core.controls import launch
from jaxcg.core.custom_solve import undefined_unless
from jaxcg.core.derivatives import implicit, perturbed
from jaxcg.core.devices import in_turn_on_cpu
from jaxcg.core.info import Status, as_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.modes import deferring_errors
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.row_scaling import Scaled
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._run.bounds import box_of
from jaxcg.nonlinear._run.driver import (
    Run,
    Solution,
    defined_point,
    drive,
    run_controls,
    solution_tangent,
    to_the_end,
    with_active_bounds,
)
from jaxcg.nonlinear._run.fit_stopping import FitState, judge_fit, verified_fit
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.nonlinear._run.hessian_solve import hessian_solve
from jaxcg.nonlinear._run.info import LeastSquaresInfo
from jaxcg.nonlinear._run.losses import robust
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.residuals import PROBES, Residual, check_residuals, reciprocal
from jaxcg.nonlinear._steps.truncated_newton import check_inner
from jaxcg.nonlinear.levenberg_marquardt import LevenbergMarquardt, Scales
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
    """Find a local minimum of `‖residual(x, *args)‖²/2`, by Levenberg-Marquardt with CG inside.

    The Jacobian `J` is formed only for a function that has one mode of differentiation. Units do not matter.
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
        gtol: An absolute tolerance on `max|Jᴴ r|`. By default each entry must be negligible beside its column
            of `J`, and the run goes on until the unknowns stop changing.
        maxiter: The cap on steps, 10,000 by default.
        has_aux: Whether `residual` returns `(residuals, aux)`. `info.aux` is then the aux at `x`.
        M: An approximate inverse of `Jᴴ J`, to use in CG in place of the scaling of the columns.
        inner_rtol: The relative tolerance of CG: by default rounding for up to 100 unknowns, and 0.01 for
            more.
        inner_maxiter: Its cap. About ten times the size by default.
        history: True to record values and gradient norms in `info.history`; `"iterates"` adds `x`.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each step.
        check: Whether to raise if the fit, or the solve of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the residuals or the unknowns span.
        derivative_rtol: The tolerance of a derivative's solve: 1e-10 in float64, else that of `cg`.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is.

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
    parameters = Parameters.of_start(x0, mask, residual, args)
    x0, M = parameters.part(), parameters.block(M)
    box = box_of(bounds, parameters, x0)
    function = UserFunction.of(
        parameters.taken_by(residual), x0, args, has_aux, "residual", axis_name, robust(loss, f_scale)
    )
    check_residuals(function.output, has_aux)
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    options = run_controls(
        parameters, x0, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = _Problem(
        x0,
        Residual(function, Space(axis_name=axis_name), None if M is None else fitted(M, x0, "x0"), box),
        LevenbergMarquardt(*check_inner(inner_rtol, inner_maxiter)),
        nonnegative(gtol, "gtol"),
        **options,
    )
    return parameters.result(*launch(drive, problem, check=check, solution=_solution))


# μ² is then a thousandth of the diagonal of Jᴴ J, which is Madsen, Nielsen and Tingleff's advice.
_FIRST_DAMPING = 0.03
# A model of more unknowns may well hold a matrix, whose products a batch should share.
_MOST_IN_TURN = 16


@pytree
class _Problem(Run):
    """The arguments of `least_squares`, checked."""

    residual: Residual
    method: LevenbergMarquardt
    gtol: Any


def _solve(problem: _Problem) -> tuple[Solution, LeastSquaresInfo]:
    # In lock step each loop runs for its slowest member, and with bounds the members differ widely. One CPU
    # is three times quicker at a batch of small fits if it takes them in turn.
    residual, watch = problem.residual, problem.watch
    small = known_at_most(tree.size(problem.x0), _MOST_IN_TURN)
    alone = residual.space.axis_name is None and not (watch.progress or watch.callback)
    if residual.box is not None and small and alone:
        # Each member would pay the later start of a run in parts.
        return in_turn_on_cpu(functools.partial(_fit, in_parts=False))(problem)
    return _fit(problem)


def _fit(problem: _Problem, in_parts: bool = True) -> tuple[Solution, LeastSquaresInfo]:
    residual, problem = (
        problem.residual,
        dataclasses.replace(problem, x0=problem.residual.feasible(tree.widen(problem.x0))),
    )
    fit, none = residual.evaluate(problem.x0), jnp.int32(0)
    zero, counts = jnp.zeros_like(fit.norm), Counts().plus(Counts(gradients=2, hvps=PROBES // 2))
    scales = Scales.start(residual, fit.x)
    start = FitState(
        fit,
        scales,
        zero + _FIRST_DAMPING,
        zero,
        zero,
        zero + jnp.inf,
        none,
        zero,
        none,
        counts,
        as_status(Status.RUNNING),
    )

    judge = functools.partial(judge_fit, residual, problem.gtol)

    def step(state: FitState) -> FitState:
        trial = problem.method.step(residual, state.fit, state.scales, state.damping, state.noise)
        # A step that promises far more than the last shows that damping, not rounding, held that one back.
        predicted = state.fit.unit * jnp.sqrt(jnp.abs(trial.predicted))
        waking = (trial.tries == 1) & (predicted > 2 * state.predicted)
        after = state._replace(
            fit=trial.fit,
            scales=state.scales.at(residual, trial.fit.x),
            damping=trial.damping,
            predicted=predicted,
            idle=jnp.where(trial.below_rounding, state.idle + (~waking).astype(jnp.int32), 0),
            iterations=state.iterations + 1,
            counts=state.counts.plus(trial.counts),
        )
        return judge(after, tree.sub(trial.fit.x, state.fit.x), trial.status != Status.CONVERGED)

    def report(state: FitState) -> tuple[PyTree, LeastSquaresInfo]:
        return state.fit.x, LeastSquaresInfo._of(
            state.status,
            iterations=state.iterations,
            tolerance=state.tolerance,
            value=state.fit.norm**2 / 2,
            grad_norm=state.fit.unit * residual.space.max_abs(residual.projected(state.fit)),
            aux=state.fit.aux,
            value_evaluations=state.counts.values,
            gradient_evaluations=state.counts.gradients,
            hvp_evaluations=state.counts.hvps,
            active=residual.box and residual.box.active(state.fit.x, state.fit.grad),
        )

    verify = functools.partial(verified_fit, residual, problem.gtol, problem.x0)
    stuck, start = lambda state: state.idle < 0, judge(start, None, False)
    return to_the_end(problem, step, verify, stuck, start, report, residual.space, residual.box, in_parts)


def _tangent(problem: _Problem, change: _Problem, solution: Solution, info: LeastSquaresInfo) -> Solution:
    """Differentiate `Jᴴ r = 0`. That takes the full Hessian: `Jᴴ J` is right only if the residuals vanish."""
    value, (defined, x) = solution.value, defined_point(problem, solution.x, info, problem.residual.box)
    residual, moved = with_active_bounds(problem.residual, change.residual, info.active)
    dx, dvalue = tree.zeros_like(x), jnp.zeros_like(value)
    if perturbed(moved.fun):
        dvalue = residual.fun.directional(lambda f: f.value(x), residual, moved)
        dx = deferring_errors(lambda: _response(problem, residual, moved, x), x, dvalue)
        dx, dvalue = (undefined_unless(defined, d, residual.space) for d in (dx, dvalue))
    return solution_tangent(residual, moved, x, dx, dvalue, solution.aux)


def _response(problem: _Problem, residual: Residual, moved: Residual, x: PyTree) -> PyTree:
    """Return the change in the free variables that keeps `Jᴴ r` as it is."""
    fixed, at = lax.stop_gradient((residual, x))
    columns, space, directional = fixed.columns(at), residual.space, residual.fun.directional
    unit = power_of_two(
        space.norm(fixed(at)).astype(tree.scalar_dtype(x)) + space.norm(tree.multiply(columns, at))
    )
    rows = reciprocal(columns)
    steps = tree.scale(unit, rows)
    hessian = residual.fun.second_derivative(lambda x: residual.pull_back(x, unit), x)
    M = None if fixed.M is None else Scaled(fixed.M, reciprocal(rows))
    system = System(jax.tree_util.Partial(_scaled, hessian, rows, steps), M, space)
    shift = tree.multiply(rows, directional(lambda f: f.pull_back(x, unit), residual, moved))
    scaled = tree.multiply(reciprocal(steps), at), tree.multiply(rows, fixed.pull_back(at, unit))
    return tree.negate(tree.multiply(steps, hessian_solve(problem, system, *scaled, shift)))


def _scaled(product: Any, rows: PyTree, columns: PyTree, v: PyTree) -> PyTree:
    return tree.multiply(rows, product(tree.multiply(columns, v)))


_solution = implicit(_solve, _tangent)
