"""Runs Levenberg-Marquardt to its end, and gives the result the derivative of an exact fit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.implicit import inverse
from jaxcg.linear._solve.system import System
from jaxcg.nonlinear._run.driver import Controlled, Solution, aux_tangent, to_the_end
from jaxcg.nonlinear._run.info import MinimizeInfo
from jaxcg.nonlinear._run.residuals import PROBES, Fit, Residual, in_scaled_unknowns, reciprocal
from jaxcg.nonlinear.levenberg_marquardt import LevenbergMarquardt, Scales

_FIRST_DAMPING = 0.03
# The relative change in every unknown at which a fit is finished, unless rounding ends it first.
_RESOLUTION = 1e-12
# The steps without progress that end a run, where the gradient is small and where it is not.
_PATIENCE = (5, 30)

_ADVICE = {
    Status.MAX_ITERATIONS: "Raise `maxiter`, or start nearer the fit.",
    Status.STAGNATED: (
        "No step lowers the residuals, though the gradient is above the tolerance. Start elsewhere if an "
        "unknown has run off to where it has no effect. Otherwise loosen `gtol` or leave it unset, check "
        "that `residual` is smooth, and check its gradient (`jax.test_util.check_grads`)."
    ),
    Status.NON_FINITE: "The residuals or their gradient are NaN or infinite at `x0`. Check it, and the data.",
}


@pytree
class LeastSquaresInfo(MinimizeInfo):
    """How a fit ended. `value` is `‖r‖²/2`, and `hvp_evaluations` counts the products with `Jᴴ J`."""

    def _advice(self, status: Status, lane: tuple[int, ...]) -> str:
        return _ADVICE.get(status, "")


@pytree
class Problem(Controlled):
    """The arguments of `least_squares`, checked."""

    residual: Residual
    method: LevenbergMarquardt
    gtol: Any


class _State(NamedTuple):
    fit: Fit
    scales: Scales
    damping: jax.Array
    noise: jax.Array  # The rounding error of the residuals.
    predicted: jax.Array  # The square root of the last step's predicted decrease.
    lowest: jax.Array  # Of the scaled gradient.
    idle: jax.Array
    tolerance: jax.Array
    iterations: jax.Array
    counts: Counts
    status: jax.Array


def _solve(problem: Problem) -> tuple[Solution, LeastSquaresInfo]:
    residual, problem = problem.residual, dataclasses.replace(problem, x0=tree.widen(problem.x0))
    fit, none = residual.evaluate(problem.x0), jnp.int32(0)
    zero, counts = jnp.zeros_like(fit.norm), Counts().plus(Counts(gradients=2, hvps=PROBES // 2))
    scales = Scales.start(residual, fit.x)
    start = _State(
        fit, scales, zero + _FIRST_DAMPING, zero, zero, zero + jnp.inf, none, zero, none, counts, first()
    )

    def step(state: _State) -> _State:
        trial = problem.method.step(residual, state.fit, state.scales, state.damping, state.noise)
        # A step that promises far more than the last shows that damping, not rounding, held that one back.
        predicted = state.fit.unit * jnp.sqrt(jnp.abs(trial.predicted))
        waking = (trial.tries == 1) & (predicted > 2 * state.predicted)
        after = state._replace(
            fit=trial.fit,
            scales=state.scales.at(residual, trial.fit.x),
            damping=trial.damping,
            predicted=predicted,
            idle=jnp.where(trial.blurred, state.idle + (~waking).astype(jnp.int32), 0),
            iterations=state.iterations + 1,
            counts=state.counts.plus(trial.counts),
        )
        return _judge(problem, after, tree.sub(trial.fit.x, state.fit.x), trial.status != Status.CONVERGED)

    def report(state: _State) -> tuple[PyTree, LeastSquaresInfo]:
        return state.fit.x, LeastSquaresInfo._of(
            state.status,
            iterations=state.iterations,
            tolerance=state.tolerance,
            value=state.fit.norm**2 / 2,
            grad_norm=state.fit.unit * residual.space.max_abs(state.fit.slope),
            aux=state.fit.aux,
            value_evaluations=state.counts.values,
            gradient_evaluations=state.counts.gradients,
            hvp_evaluations=state.counts.hvps,
        )

    return to_the_end(problem, step, _judge(problem, start, None, False), report)


def _judge(problem: Problem, state: _State, step: PyTree, stuck: Any) -> _State:
    """Decide how to go on after `step`, which is None at the start.

    A small gradient says little about the unknowns of an ill-conditioned fit. So by default it is necessary,
    but the run goes on until the steps vanish as well, or stop making progress.
    """
    fit, columns = state.fit, state.scales.columns
    space, epsilon = problem.residual.space, problem.residual.epsilon
    effects = jax.tree.map(lambda c, a: c * jnp.abs(a), columns, fit.x)
    extent, largest = fit.norm + space.norm(effects), space.max_abs(fit.slope)
    scaled = fit.unit * space.max_abs(tree.multiply(reciprocal(columns), fit.slope))
    idle = jnp.where(scaled < 0.9 * state.lowest, 0, state.idle)
    if problem.gtol is None:
        small, tolerance = scaled <= epsilon**0.5 * extent, epsilon**0.5 * extent * space.max_abs(columns)
        stuck |= idle >= jnp.where(small, *_PATIENCE)
        # An exact fit at zero has no size of its own to measure rounding by.
        vanished = stuck & (space.max_abs(fit.x) <= 100 * epsilon * space.max_abs(problem.x0))
        allowance = jnp.where(vanished, 100 * epsilon * space.norm(tree.multiply(columns, problem.x0)), 0)
        tolerance = jnp.maximum(tolerance, allowance * space.max_abs(columns))
        converged = (largest == 0) | (small & stuck) | (scaled <= allowance)
        if step is not None:
            allowed = jax.tree.map(lambda e: _RESOLUTION * e + 2 * epsilon * extent.astype(e.dtype), effects)
            moved = tree.multiply(reciprocal(allowed), tree.multiply(columns, step))
            converged |= small & (space.max_abs(moved) <= 1)
    else:
        tolerance = jnp.asarray(problem.gtol).astype(extent.dtype)
        stuck |= idle >= _PATIENCE[1]
        converged = largest <= tolerance / fit.unit
    finite = jnp.isfinite(fit.norm) & jnp.isfinite(largest) & jnp.isfinite(space.max_abs(fit.x))
    return state._replace(
        noise=epsilon * extent,
        lowest=jnp.where(idle == 0, scaled, state.lowest),
        idle=idle,
        tolerance=tolerance,
        status=first((~finite, Status.NON_FINITE), (converged, Status.CONVERGED), (stuck, Status.STAGNATED)),
    )


def _tangent(problem: Problem, change: Problem, solution: Solution, info: LeastSquaresInfo) -> Solution:
    """Differentiate `Jᴴ r = 0`. That takes the full Hessian: `Jᴴ J` is right only if the residuals vanish."""
    residual, (x, value, _) = problem.residual, solution
    dx, dvalue = tree.zeros_like(x), jnp.zeros_like(value)
    if perturbed(change.residual.fun):
        fixed, at = lax.stop_gradient((residual, x))
        columns, space = fixed.columns(at), residual.space
        unit = power_of_two(
            space.norm(fixed(at)).astype(value.dtype) + space.norm(tree.multiply(columns, at))
        )
        rows = reciprocal(columns)
        steps = tree.scale(unit, rows)
        hessian = jax.linearize(lambda x: residual.pull_back(x, unit), x)[1]
        M = None if fixed.M is None else jax.tree_util.Partial(in_scaled_unknowns, fixed.M, reciprocal(rows))
        system = System(jax.tree_util.Partial(_scaled, hessian, rows, steps), M, space)
        shift = tree.multiply(rows, directional(lambda f: f.pull_back(x, unit), residual, change.residual))
        dx = tree.negate(tree.multiply(steps, inverse(system, shift, problem.derivative)))
        dvalue = directional(lambda f: f.value(x), residual, change.residual)
    return Solution(dx, dvalue, aux_tangent(residual, change.residual, solution, dx))


def _scaled(product: Any, rows: PyTree, columns: PyTree, v: PyTree) -> PyTree:
    return tree.multiply(rows, product(tree.multiply(columns, v)))


solution = implicit(_solve, _tangent)
