"""Truncated Newton in a trust region (Nocedal and Wright, *Numerical Optimization*, sections 4.1 and 7.1)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import nonnegative
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.line_search._line import Counts, Sample, safeguarded_cubic, secant, within
from jaxcg.linear.steihaug_cg import Step
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.acceptance import gain_ratio
from jaxcg.nonlinear._steps.truncated_newton import Memory, TruncatedNewton
from jaxcg.nonlinear.method import Method, Move

# As in the line searches. Each trial at least halves the step.
_MOST_TRIALS = 40
# A model's relative error grows with the length, so the next radius aims at this error,
_ERROR_AIMED_AT = 0.5
# or, beyond a fourfold radius, at this one. Below the last, an error is rounding.
_MOST_USUAL_GROWTH, _ERROR_AIMED_AT_BEYOND, _LEAST_ERROR = 4, 0.01, 1e-5
# Slopes that differ from the model's by less than this share confirm the model.
_BORNE_OUT = 0.05


class TrustRegionState(NamedTuple):
    memory: Memory
    radius: jax.Array


class _Trial(NamedTuple):
    point: Point
    fraction: jax.Array  # Of the step: the accepted one, or the next to try.
    rho: jax.Array  # The gain ratio.
    contrary: jax.Array  # The value rose although both slopes fall.
    tries: jax.Array
    status: jax.Array


@pytree
class TrustRegionCG(TruncatedNewton):
    """Take the step of `jaxcg.steihaug_cg`, within a radius that follows how well its model predicts.

    A step that is refused is shortened by interpolation, which spares a second solve. Lengths are in the norm
    of the preconditioner's inverse. A saddle is left along a direction of negative curvature.

    Args:
        initial_radius: By default there is no radius until a step gains less than predicted, so no scale of
            `x` is assumed.
        max_radius: A bound on the length of every step.
        eta: The least ratio of actual to predicted decrease at which a step is taken.
        inner_rtol: A fixed relative tolerance for CG. By default it tightens as the gradient falls.
        inner_maxiter: The cap on products for one step. Ten times the size by default.
        hvp: `hvp(x, v, *args)`, to use in place of JAX's Hessian-vector product.
        preconditioner: `preconditioner(x, *args)` returns an approximate inverse of the Hessian at `x`.

    Examples:
        >>> method = jaxcg.TrustRegionCG(initial_radius=0.5)
        >>> x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.cos(x)), jnp.zeros(2), method=method)
        >>> print(info.value)
        -2.0

    Reference:
        Nocedal and Yuan, "Combining trust region and line search techniques" (1998).
    """

    initial_radius: Scalar = float("inf")
    max_radius: Scalar = float("inf")
    eta: Scalar = 0.01

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        if isinstance(eta := nonnegative(self.eta, "eta"), float) and eta >= 1:
            raise ValueError(f"`eta` must be below 1, but is {eta}.")
        radii: dict[str, Any] = {}
        for name in ("initial_radius", "max_radius"):
            radius = nonnegative(getattr(self, name), name)
            if isinstance(radius, float) and radius == 0:
                raise ValueError(f"`{name}` must be positive, but is 0.")
            radii[name] = float("inf") if radius is None else radius
        return TruncatedNewton._prepare(dataclasses.replace(self, **radii), objective, x)

    def _reach(self, objective: Objective, step: PyTree) -> jax.Array:
        # The norm of `M⁻¹` is not to be had from `M`, so it is estimated by a Rayleigh quotient.
        space, norm = objective.space, objective.space.norm(step)
        unit = tree.scale(1 / norm, step)
        length = norm * jax.lax.rsqrt(space.dot(unit, objective.precondition(unit)))
        return jnp.fmin(jnp.asarray(self.max_radius).astype(norm.dtype) / length, 1)

    def _init(self, objective: Objective, x: PyTree) -> TrustRegionState:
        return TrustRegionState(
            Memory.start(x), jnp.asarray(self.initial_radius).astype(tree.scalar_dtype(x))
        )

    def _step(self, objective: Objective, point: Point, inner: TrustRegionState) -> Move:
        largest = jnp.asarray(self.max_radius).astype(inner.radius.dtype)
        step, memory = self._propose(objective, point, inner.memory, jnp.minimum(inner.radius, largest))
        trial = _shorten(
            objective, point, step, jnp.minimum(ratio(largest, step.length), 1), self.eta, memory.magnitude
        )
        taken, rho = trial.status == Status.CONVERGED, trial.rho.astype(largest.dtype)

        error = jnp.maximum(jnp.abs(1 - rho), _LEAST_ERROR)
        growth = jnp.minimum(
            _ERROR_AIMED_AT / error, jnp.maximum(_MOST_USUAL_GROWTH, _ERROR_AIMED_AT_BEYOND / error)
        )
        growth = jnp.where(rho > 1, jnp.maximum(growth, 2), growth)
        growth = jnp.where(trial.tries > 1, jnp.minimum(growth, 2), growth)
        radius = growth * trial.fraction.astype(largest.dtype) * step.length
        untested = ~step.cut_short & (trial.tries == 1) & (growth >= 1)
        radius = jnp.where(untested, jnp.maximum(radius, inner.radius), radius)

        after = TrustRegionState(memory, jnp.where(taken, radius, jnp.inf))
        failure = select_status((~taken, trial.status))
        move = Move(tree.where(taken, trial.point, point), after, Counts(gradients=trial.tries), failure)
        return self._conclude(objective, point, move, step)


def _shorten(
    objective: Objective, point: Point, step: Step, fraction: jax.Array, eta: Scalar, magnitude: jax.Array
) -> _Trial:
    """Try fractions of `step` until one lowers the objective as the model says. That is `CONVERGED`."""
    dtype = point.value.dtype
    slope_at = lambda point: objective.space.dot(point.grad, step.x).astype(dtype)
    origin = Sample(jnp.zeros((), dtype), point.value, slope_at(point))
    curvature = -step.decrease.astype(dtype) - origin.slope
    usual_noise, most_noise = objective.rounding(point).worst, objective.rounding(point, magnitude).likely

    def attempt(last: _Trial) -> _Trial:
        t = last.fraction
        trial = objective.evaluate(tree.axpy(t, step.x, point.x))
        sample, decrease = Sample(t, trial.value, slope_at(trial)), point.value - trial.value
        predicted, slopes = -t * (origin.slope + t * curvature), (t * origin.slope, t * sample.slope)
        finite = jnp.isfinite(sample.value) & jnp.isfinite(sample.slope)
        # If the slopes confirm the model and the value does not, the value is probably spoilt by rounding.
        borne_out = (jnp.abs(sum(slopes) / 2 + predicted) <= _BORNE_OUT * predicted) & (last.tries == 0)
        noise = jnp.maximum(usual_noise, jnp.where(borne_out, most_noise, 0))
        rho, below_rounding = gain_ratio(decrease, predicted, slopes, noise)
        status = select_status(
            (~(predicted > 0) | ((decrease == 0) & (sample.slope == origin.slope)), Status.STAGNATED),
            # If the values have just contradicted the slopes, the slopes are not used to estimate the
            # decrease.
            (below_rounding & last.contrary & (decrease <= 0), Status.LINE_SEARCH_FAILED),
            (finite & (rho > jnp.asarray(eta, dtype)), Status.CONVERGED),
            (last.tries + 1 >= _MOST_TRIALS, Status.LINE_SEARCH_FAILED),
        )
        # A step shrinks at most tenfold, and a hundredfold once three trials have failed.
        shortest = t * jnp.where(last.tries < 3, 0.1, 0.01).astype(dtype)
        guess = jnp.where(below_rounding, secant(origin, sample), safeguarded_cubic(origin, sample))
        shorter = within(guess, shortest, t / 2, shortest)
        contrary = (decrease < 0) & (sample.slope < 0)
        t = jnp.where(status == Status.RUNNING, shorter, t)
        return _Trial(trial, t, rho, contrary, last.tries + 1, status)

    start = _Trial(
        point, fraction.astype(dtype), origin.step, jnp.array(False), jnp.int32(0), as_status(Status.RUNNING)
    )
    return control_flow.while_loop(lambda trial: trial.status == Status.RUNNING, attempt, start)
