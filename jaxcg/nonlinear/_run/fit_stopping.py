"""When a least-squares fit ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.residuals import Fit, Residual, reciprocal
from jaxcg.nonlinear._run.stopping import verify

# The relative change in every unknown at which a fit is finished: the 11 digits that NIST certifies, and one
# more.
_RESOLUTION = 1e-12
# The steps without progress that end a run, where the gradient is small and where it is not. Progress is a
# gradient that falls to this fraction of its lowest.
_PATIENCE, _PROGRESS = (5, 30), 0.9


class FitState(NamedTuple):
    fit: Fit
    scales: Any
    damping: jax.Array
    noise: jax.Array  # The rounding error of the residuals.
    predicted: jax.Array  # The square root of the last step's predicted decrease.
    lowest: jax.Array  # Of the scaled gradient.
    idle: jax.Array  # Steps without progress; -1 if the next is that of `verified_fit`.
    tolerance: jax.Array
    iterations: jax.Array
    counts: Counts
    status: jax.Array


def judge_fit(residual: Residual, gtol: Any, state: FitState, step: PyTree, stuck: Any) -> FitState:
    """Decide how to go on after `step`, which is None at the start.

    A small gradient says little about the unknowns of an ill-conditioned fit. So by default it is necessary,
    but the run goes on until the steps vanish as well, or stop making progress.
    """
    fit, columns, space, epsilon = state.fit, state.scales.columns, residual.space, residual.epsilon
    effects = jax.tree.map(lambda c, a: c * jnp.abs(a), columns, fit.x)
    grad = residual.projected(fit)
    extent, largest = fit.norm + space.norm(effects), space.max_abs(grad)
    scaled_gradient = fit.unit * space.max_abs(tree.multiply(reciprocal(columns), grad))
    idle = jnp.where(scaled_gradient < _PROGRESS * state.lowest, 0, state.idle)
    if gtol is None:
        small = scaled_gradient <= epsilon**0.5 * extent
        tolerance = epsilon**0.5 * extent * space.max_abs(columns)
        stuck |= idle >= jnp.where(small, *_PATIENCE)
        converged = (largest == 0) | (small & stuck)
        if step is not None:
            allowed = jax.tree.map(lambda e: _RESOLUTION * e + 2 * epsilon * extent.astype(e.dtype), effects)
            converged |= small & (
                space.max_abs(tree.multiply(reciprocal(allowed), tree.multiply(columns, step))) <= 1
            )
    else:
        tolerance = jnp.asarray(gtol).astype(extent.dtype)
        stuck |= idle >= _PATIENCE[1]
        converged = largest <= tolerance / fit.unit
    finite = jnp.isfinite(fit.norm) & jnp.isfinite(largest) & jnp.isfinite(space.max_abs(fit.x))
    return state._replace(
        noise=epsilon * extent,
        lowest=jnp.where(idle == 0, scaled_gradient, state.lowest),
        idle=jnp.where(stuck, -1, idle),
        tolerance=tolerance,
        status=select_status((~finite, Status.NON_FINITE), (converged, Status.CONVERGED)),
    )


def verified_fit(residual: Residual, gtol: Any, x0: PyTree, state: FitState) -> FitState:
    """Let a Newton step decide on a fit that is stuck. It sees the curvature that `Jᴴ J` leaves out."""
    fit, space = state.fit, residual.space
    objective = Objective(_HalfSquare(residual, fit.unit), space, residual.M, residual.box)  # type: ignore[arg-type]
    point = Point(fit.x, (fit.norm / fit.unit) ** 2 / 2, tree.scale(1 / fit.unit, fit.grad), None)
    verdict = verify(objective, point, x0, state.counts.gradients + state.counts.hvps, gtol is None)
    storage = tree.dtypes(residual.fun.fun.inputs[0])
    fit = residual.evaluate(tree.rounded(verdict.point.x, storage))
    grad_norm = fit.unit * space.max_abs(residual.projected(fit))
    tolerance = state.tolerance if gtol is not None else jnp.maximum(state.tolerance, grad_norm)
    status = select_status(
        ((grad_norm <= tolerance) & (gtol is not None), Status.CONVERGED),
        (verdict.status == Status.LINE_SEARCH_FAILED, Status.STAGNATED),
        otherwise=verdict.status,
    )
    return state._replace(
        fit=fit,
        scales=state.scales.grown(fit.x),
        idle=jnp.where(verdict.again, -1, jnp.int32(0)),
        tolerance=jnp.where(status == Status.CONVERGED, tolerance, state.tolerance),
        iterations=state.iterations + verdict.moved.astype(jnp.int32),
        counts=state.counts.plus(verdict.counts).plus(Counts(gradients=1)),
        status=status,
    )


@pytree
class _HalfSquare:
    """`‖r / unit‖² / 2`, as an objective."""

    residual: Residual
    unit: jax.Array

    def __call__(self, x: PyTree) -> tuple[jax.Array, None]:
        r = tree.scale(1 / self.unit, self.residual(x))
        return self.residual.space.dot(r, r).astype(self.unit.dtype) / 2, None

    @property
    def output(self) -> PyTree:
        return self.residual.fun.fun.inputs[0], self.residual.fun.output
