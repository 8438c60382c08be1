"""Levenberg-Marquardt with CG inside, and geodesic acceleration (Transtrum and Sethna, 2012).

A step minimises `‖r + J v‖² + μ² ‖D v‖²`. A second solve bends it along the curved valley in which most hard
fits lie, and a step that would need much bending is refused.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import System
from jaxcg.linear.recurrence import ratio
from jaxcg.linear.truncated import TruncatedCG
from jaxcg.linear.verdict import default_maxiter
from jaxcg.nonlinear._run.residuals import PROBES, Fit, Residual, in_scaled_unknowns, reciprocal
from jaxcg.operators.jacobian import jacobian

# Up to this many unknowns CG runs to rounding. A looser solve leaves out the weakly determined directions.
_FEW = 100
_LOOSE_RTOL = 1e-2
# The fraction of the step at which its curvature is sampled, and the most bending that is trusted.
_SAMPLE, _MOST_BENDING = 0.1, 0.75
_MOST_TRIALS = 30


class Scales(NamedTuple):
    """What `D` is made of. Each has an entry for each unknown."""

    columns: PyTree  # The norms of the Jacobian's columns.
    recent: PyTree  # Their fading maximum, bounded so that a wild start freezes no unknown.
    sizes: PyTree  # The largest magnitude so far; infinite for an unknown that began at 0 and so has no size.

    @classmethod
    def start(cls, residual: Residual, x: PyTree) -> "Scales":
        """Return the scales at the start."""
        columns = residual.columns(x)
        return cls(columns, columns, jax.tree.map(lambda a: jnp.where(a == 0, jnp.inf, jnp.abs(a)), x))

    def at(self, residual: Residual, x: PyTree) -> "Scales":
        """Return the scales after a step to `x`."""
        columns = residual.columns(x)
        recent = jax.tree.map(lambda old, new: jnp.clip(old / 2, new, 100 * new), self.recent, columns)
        return Scales(columns, recent, jax.tree.map(lambda s, a: jnp.maximum(s, jnp.abs(a)), self.sizes, x))

    def metric(self, norm: jax.Array) -> PyTree:
        """Return `D`.

        Columns alone let an unknown of little effect, such as the rate of a decay that is already over, run
        off to where it has none. So a change by its own size is made to weigh a few times `‖r‖` at least.
        """
        relative = lambda size: jnp.minimum(3 * norm.astype(size.dtype) / size, jnp.finfo(size.dtype).max / 8)
        return jax.tree.map(lambda recent, size: jnp.maximum(recent, relative(size)), self.recent, self.sizes)


class Trial(NamedTuple):
    """The last step tried. `status` is `CONVERGED` if it was taken. Decreases are in units of `fit.unit²`."""

    fit: Fit
    damping: jax.Array  # μ, for the next step
    predicted: jax.Array
    blurred: jax.Array  # Whether the change in `‖r‖` was lost in rounding.
    bending: jax.Array
    tries: jax.Array
    products: jax.Array
    status: jax.Array

    @property
    def counts(self) -> Counts:
        """The cost of the iteration, with the new `Scales`. Two of their probes make one product."""
        return Counts(self.tries, self.tries + 2, self.products + PROBES // 2)


@pytree
class LevenbergMarquardt:
    """The options of the inner solve, already checked."""

    inner_rtol: Any = None
    inner_maxiter: Any = None

    def step(
        self, residual: Residual, fit: Fit, scales: Scales, damping: jax.Array, noise: jax.Array
    ) -> Trial:
        """Raise `damping` until a step lowers `‖r‖`. `noise` is the rounding error of the residuals."""
        space, unit, dtype = residual.space, fit.unit, damping.dtype
        norm, dot = lambda v: space.norm(v).astype(dtype), lambda u, v: space.dot(u, v).astype(dtype)
        _, J, adjoint = jacobian(residual, fit.x)
        D, r, noise = scales.metric(fit.norm), tree.scale(1 / unit, fit.r), noise / unit
        storage = tuple(leaf.dtype for leaf in jax.tree.leaves(residual.fun.fun.inputs[0]))

        def attempt(last: Trial) -> Trial:
            solve = functools.partial(self._solve, residual, J, adjoint, scales.columns, D, last.damping)
            v, products = solve(fit.slope, True)
            Jv = J(v)
            predicted = -dot(fit.slope, v) - dot(Jv, Jv) / 2

            ahead = tree.scale(1 / unit, residual(tree.axpy(_SAMPLE * unit, v, fit.x)))
            second = tree.scale(2 / _SAMPLE**2, tree.axpy(-_SAMPLE, Jv, tree.sub(ahead, r)))
            resolved = norm(Jv) > 20 / _SAMPLE**2 * noise
            a, more = solve(adjoint(second), resolved)
            length = norm(tree.multiply(D, v))
            bending = ratio(norm(tree.multiply(D, a)), length)
            # Curvature bends a shorter step less. What bends it more is noise in the residuals.
            a = tree.scale(believed := (bending <= 2 * last.bending) | (bending <= _MOST_BENDING), a)

            new = residual.evaluate(tree.rounded(tree.axpy(unit, tree.axpy(0.5, a, v), fit.x), storage))
            p, after = tree.scale(1 / unit, tree.sub(new.x, fit.x)), tree.scale(1 / unit, new.r)
            fall = dot(tree.sub(r, after), tree.add(r, after)) / 2
            blurred = jnp.maximum(jnp.abs(fall), predicted) <= 8 * noise
            by_slopes = -(dot(fit.slope, p) + new.unit / unit * dot(new.slope, p)) / 2
            agreement = ratio(jnp.where(blurred, by_slopes, fall), predicted)
            finite = jnp.isfinite(new.norm) & jnp.isfinite(space.max_abs(new.slope))
            taken = finite & (agreement > 1e-4) & (~believed | (bending <= _MOST_BENDING))
            unmoved = space.max_abs(p) == 0
            hopeless = unmoved | (last.tries + 1 >= _MOST_TRIALS)
            # A first try that cannot even change `x` is no failure: it calls for far less damping.
            taken |= (smothered := unmoved & (last.tries == 0))

            # Nielsen's rule (1999). A rise begins at the μ that starts to shorten this step.
            lowered = last.damping * jnp.sqrt(jnp.maximum(1 - (2 * agreement - 1) ** 3, 0.1))
            lowered = jnp.where(smothered, last.damping / 1000, lowered)
            rise = jnp.minimum(2 ** ((last.tries + 1).astype(dtype) / 2), 10)
            raised = jnp.fmax(last.damping * rise, ratio(norm(Jv), length) / 2)
            return Trial(
                fit=new,
                damping=jnp.maximum(jnp.where(taken, lowered, raised), jnp.finfo(dtype).tiny),
                predicted=predicted,
                blurred=blurred,
                bending=jnp.where(believed, bending, last.bending),
                tries=last.tries + 1,
                products=last.products + products + more + 1,
                status=first((hopeless & ~taken, Status.STAGNATED), (taken, Status.CONVERGED)),
            )

        none = jnp.int32(0)
        start = Trial(fit, damping, 0 * damping, jnp.array(False), damping + jnp.inf, none, none, first())
        trial = control_flow.while_loop(lambda trial: trial.status == Status.RUNNING, attempt, start)
        return trial._replace(fit=tree.where(trial.status == Status.CONVERGED, trial.fit, fit))

    def _solve(
        self,
        residual: Residual,
        J: Any,
        adjoint: Any,
        columns: PyTree,
        D: PyTree,
        damping: jax.Array,
        gradient: PyTree,
        wanted: Any,
    ) -> tuple[PyTree, jax.Array]:
        """Return `-(Jᴴ J + μ² D²)⁻¹ gradient` and the products spent, or zero if it is not `wanted`."""
        penalty = tree.scale(damping, D)
        scales = jax.tree.map(jnp.hypot, columns, penalty)
        inverse = reciprocal(scales)
        shift = jax.tree.map(lambda a, b: (a * b) ** 2, penalty, inverse)

        def normal(u: PyTree) -> PyTree:
            return tree.add(
                tree.multiply(inverse, adjoint(J(tree.multiply(inverse, u)))), tree.multiply(shift, u)
            )

        M = None if residual.M is None else functools.partial(in_scaled_unknowns, residual.M, scales)
        solver = TruncatedCG(System(normal, M, residual.space), tree.negate(tree.multiply(inverse, gradient)))
        size = residual.space.size(gradient)
        rtol = (0.0 if size <= _FEW else _LOOSE_RTOL) if self.inner_rtol is None else self.inner_rtol
        maxiter = default_maxiter(size + 1) if self.inner_maxiter is None else self.inner_maxiter
        # The gradient's own rounding need not lie in the range of a singular `Jᴴ J`, and would be blown up.
        floor = jnp.minimum(residual.epsilon, solver.b_norm / 100)
        tolerance = jnp.maximum(jnp.asarray(rtol, floor.dtype) * solver.b_norm, floor)
        step = solver.solve(tolerance, jnp.where(wanted, jnp.asarray(maxiter).astype(jnp.int32), 0))
        return tree.multiply(inverse, step.x), step.iterations
