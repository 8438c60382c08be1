"""When a least-squares fit ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.info import Status, select_status
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.residuals import Fit, Residual, reciprocal

# The relative change in every unknown at which a fit is finished, unless rounding ends it first.
_RESOLUTION = 1e-12
# The steps without progress that end a run, where the gradient is small and where it is not.
_PATIENCE = (5, 30)


class FitState(NamedTuple):
    fit: Fit
    scales: Any
    damping: jax.Array
    noise: jax.Array  # The rounding error of the residuals.
    predicted: jax.Array  # The square root of the last step's predicted decrease.
    lowest: jax.Array  # Of the scaled gradient.
    idle: jax.Array
    tolerance: jax.Array
    iterations: jax.Array
    counts: Counts
    status: jax.Array


def judge_fit(
    residual: Residual, gtol: Any, x0: PyTree, state: FitState, step: PyTree, stuck: Any
) -> FitState:
    """Decide how to go on after `step`, which is None at the start.

    A small gradient says little about the unknowns of an ill-conditioned fit. So by default it is necessary,
    but the run goes on until the steps vanish as well, or stop making progress.
    """
    fit, columns = state.fit, state.scales.columns
    space, epsilon = residual.space, residual.epsilon
    effects = jax.tree.map(lambda c, a: c * jnp.abs(a), columns, fit.x)
    extent, largest = fit.norm + space.norm(effects), space.max_abs(fit.grad)
    scaled = fit.unit * space.max_abs(tree.multiply(reciprocal(columns), fit.grad))
    idle = jnp.where(scaled < 0.9 * state.lowest, 0, state.idle)
    if gtol is None:
        small, tolerance = scaled <= epsilon**0.5 * extent, epsilon**0.5 * extent * space.max_abs(columns)
        stuck |= idle >= jnp.where(small, *_PATIENCE)
        # An exact fit at zero has no size of its own to measure rounding by.
        vanished = stuck & (space.max_abs(fit.x) <= 100 * epsilon * space.max_abs(x0))
        allowance = jnp.where(vanished, 100 * epsilon * space.norm(tree.multiply(columns, x0)), 0)
        tolerance = jnp.maximum(tolerance, allowance * space.max_abs(columns))
        converged = (largest == 0) | (small & stuck) | (scaled <= allowance)
        if step is not None:
            allowed = jax.tree.map(lambda e: _RESOLUTION * e + 2 * epsilon * extent.astype(e.dtype), effects)
            moved = tree.multiply(reciprocal(allowed), tree.multiply(columns, step))
            converged |= small & (space.max_abs(moved) <= 1)
    else:
        tolerance = jnp.asarray(gtol).astype(extent.dtype)
        stuck |= idle >= _PATIENCE[1]
        converged = largest <= tolerance / fit.unit
    finite = jnp.isfinite(fit.norm) & jnp.isfinite(largest) & jnp.isfinite(space.max_abs(fit.x))
    return state._replace(
        noise=epsilon * extent,
        lowest=jnp.where(idle == 0, scaled, state.lowest),
        idle=idle,
        tolerance=tolerance,
        status=select_status(
            (~finite, Status.NON_FINITE), (converged, Status.CONVERGED), (stuck, Status.STAGNATED)
        ),
    )
