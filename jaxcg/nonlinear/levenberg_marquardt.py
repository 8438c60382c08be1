"""Levenberg-Marquardt with CG inside, and geodesic acceleration (Transtrum and Sethna, 2012).

A step minimises `‖r + J v‖² + μ² ‖D v‖²`. A second solve bends it along the curved valley in which most hard
fits lie, and a step that would need much bending is refused.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import default_maxiter
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.row_scaling import Scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.steihaug_cg import truncated_cg
from jaxcg.nonlinear._run.box import FaceStep, on_face, step_within, without
from jaxcg.nonlinear._run.residuals import PROBES, Fit, Residual, reciprocal
from jaxcg.nonlinear._steps.acceptance import ACCEPTABLE, Gain, gain_ratio
from jaxcg.operators.jacobian import jacobian

# Up to this many unknowns CG runs to rounding. A looser solve leaves out the weakly determined directions.
_FEW, _LOOSE_RTOL = 100, 1e-2
# Transtrum and Sethna's step for the second difference, and their bound on the acceleration over the
# velocity.
_SAMPLE, _MOST_ACCELERATION = 0.1, 0.75
# That difference magnifies noise by 2 / _SAMPLE², and is used only if a tenth of the step's effect exceeds
# it.
_RESOLVED = 10 * 2 / _SAMPLE**2
# A decrease multiplies two residuals, each of norm up to 2 in its unit, and each with its own noise.
_NOISE_IN_DECREASE = 8
# With these trials the damping can rise by 25 decades.
_MOST_TRIALS = 30
# The most by which one step changes μ: μ² falls tenfold after an exact model, and μ rises tenfold at most. A
# step that cannot even change `x` says nothing of the model, and cuts μ by three digits.
_MOST_FALL, _MOST_RISE, _OVERDAMPED_CUT = 0.1, 10, 1000
# The metric may lag behind a shrinking column by this factor; and weighs a change of an unknown by its own
# size as at least this many times `‖r‖`.
_MOST_LAG, _WEIGHT_OF_SIZE = 100, 3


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
        recent = jax.tree.map(lambda old, new: jnp.clip(old / 2, new, _MOST_LAG * new), self.recent, columns)
        return Scales(columns, recent, self.sizes).grown(x)

    def grown(self, x: PyTree) -> "Scales":
        """Return the scales with the sizes of `x` taken in."""
        return self._replace(sizes=jax.tree.map(lambda s, a: jnp.maximum(s, jnp.abs(a)), self.sizes, x))

    def metric(self, norm: jax.Array) -> PyTree:
        """Return `D`.

        Columns alone let an unknown of little effect, such as the rate of a decay that is already over, run
        off to where it has none. So a change by its own size is made to weigh a few times `‖r‖` at least.
        """
        relative = lambda size: jnp.minimum(
            _WEIGHT_OF_SIZE * norm.astype(size.dtype) / size, jnp.finfo(size.dtype).max / 8
        )
        return jax.tree.map(lambda recent, size: jnp.maximum(recent, relative(size)), self.recent, self.sizes)


class Trial(NamedTuple):
    """The last step tried. `status` is `CONVERGED` if it was taken. Decreases are in units of `fit.unit²`."""

    fit: Fit
    damping: jax.Array  # μ, for the next step
    predicted: jax.Array
    below_rounding: jax.Array  # Whether the change in `‖r‖` was lost in rounding.
    acceleration: jax.Array  # ‖D a‖ / ‖D v‖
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
        _, J, adjoint = jacobian(residual, fit.x, residual.fun.whole)
        D, r, noise = scales.metric(fit.norm), tree.scale(1 / unit, fit.r), noise / unit
        storage = tuple(leaf.dtype for leaf in jax.tree.leaves(residual.fun.fun.inputs[0]))

        def velocity(solve: Any, penalty: PyTree) -> tuple[PyTree, jax.Array, Any]:
            """Return the step, its cost, and the solve on the variables that it leaves free."""
            if residual.box is None:
                step, products = solve(None, fit.grad, True)
                return step, products, functools.partial(solve, None)

            def solve_on_face(fixed: PyTree, grad: PyTree) -> FaceStep:
                step, products = solve(fixed, grad, True)
                return FaceStep(step, None, products)

            H = lambda v: tree.add(adjoint(J(v)), tree.multiply(penalty, tree.multiply(penalty, v)))
            within = step_within(residual.box.steps_from(fit.x, unit), space, fit.grad, H, solve_on_face)
            return within.step, within.products, functools.partial(solve, within.fixed)

        def acceleration(solve: Any, v: PyTree, Jv: PyTree) -> tuple[PyTree, jax.Array]:
            ahead = tree.scale(1 / unit, residual(residual.feasible(tree.axpy(_SAMPLE * unit, v, fit.x))))
            second = tree.scale(2 / _SAMPLE**2, tree.axpy(-_SAMPLE, Jv, tree.sub(ahead, r)))
            return solve(adjoint(second), norm(Jv) > _RESOLVED * noise)

        def gain(new: Fit, p: PyTree, predicted: jax.Array) -> Gain:
            after, slopes = (
                tree.scale(1 / unit, new.r),
                (dot(fit.grad, p), new.unit / unit * dot(new.grad, p)),
            )
            decrease = dot(tree.sub(r, after), tree.add(r, after)) / 2
            return gain_ratio(decrease, predicted, slopes, _NOISE_IN_DECREASE * noise)

        def attempt(last: Trial) -> Trial:
            solve = functools.partial(self._solve, residual, J, adjoint, scales.columns, D, last.damping)
            v, products, solve = velocity(solve, tree.scale(last.damping, D))
            Jv, length = J(v), norm(tree.multiply(D, v))
            predicted = -dot(fit.grad, v) - dot(Jv, Jv) / 2
            a, more = acceleration(solve, v, Jv)
            relative = ratio(norm(tree.multiply(D, a)), length)
            # Curvature bends a shorter step less. What bends it more is noise in the residuals.
            believed = (relative <= 2 * last.acceleration) | (relative <= _MOST_ACCELERATION)
            step = tree.axpy(0.5, tree.scale(believed, a), v)

            new = residual.evaluate(tree.rounded(tree.axpy(unit, step, fit.x), storage))
            p = tree.scale(1 / unit, tree.sub(new.x, fit.x))
            rho, below_rounding = gain(new, p, predicted)
            finite = jnp.isfinite(new.norm) & jnp.isfinite(space.max_abs(new.grad))
            unmoved = space.max_abs(p) == 0
            overdamped = unmoved & (last.tries == 0)
            taken = overdamped | (
                finite & (rho > ACCEPTABLE) & (~believed | (relative <= _MOST_ACCELERATION))
            )
            hopeless = unmoved | (last.tries + 1 >= _MOST_TRIALS)
            return Trial(
                fit=new,
                damping=_updated_damping(last, rho, taken, overdamped, ratio(norm(Jv), length)),
                predicted=predicted,
                below_rounding=below_rounding,
                acceleration=jnp.where(believed, relative, last.acceleration),
                tries=last.tries + 1,
                products=last.products + products + more + 1,
                status=select_status((taken, Status.CONVERGED), (hopeless, Status.STAGNATED)),
            )

        none = jnp.int32(0)
        start = Trial(
            fit,
            damping,
            0 * damping,
            jnp.array(False),
            damping + jnp.inf,
            none,
            none,
            as_status(Status.RUNNING),
        )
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
        fixed: PyTree,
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

        M = None if residual.M is None else Scaled(residual.M, scales)
        b = tree.negate(tree.multiply(inverse, gradient))
        system = System(normal, M, residual.space)
        if fixed is not None:
            system, b = on_face(system, fixed), without(fixed, b)
        size, b_norm = residual.space.size(b), residual.space.norm(b)
        rtol = (
            jnp.where(jnp.asarray(size, float) <= _FEW, 0.0, _LOOSE_RTOL)
            if self.inner_rtol is None
            else self.inner_rtol
        )
        maxiter = default_maxiter(size + 1) if self.inner_maxiter is None else self.inner_maxiter
        # The gradient's own rounding need not lie in the range of a singular `Jᴴ J`, and would be blown up.
        floor = jnp.minimum(residual.epsilon, _LOOSE_RTOL * b_norm)
        tolerance = jnp.maximum(jnp.asarray(rtol, floor.dtype) * b_norm, floor)
        step = truncated_cg(
            system,
            b,
            tolerance,
            jnp.where(wanted, jnp.asarray(maxiter).astype(jnp.int32), 0),
        )
        return tree.multiply(inverse, step.x), step.iterations


def _updated_damping(
    last: Trial, rho: jax.Array, taken: Any, overdamped: Any, stiffness: jax.Array
) -> jax.Array:
    """Apply Nielsen's rule (1999). A rise begins at half the step's `stiffness`, where μ starts to tell."""
    lowered = last.damping * jnp.sqrt(jnp.maximum(1 - (2 * rho - 1) ** 3, _MOST_FALL))
    lowered = jnp.where(overdamped, last.damping / _OVERDAMPED_CUT, lowered)
    rise = jnp.minimum(2 ** ((last.tries + 1).astype(rho.dtype) / 2), _MOST_RISE)
    raised = jnp.fmax(last.damping * rise, stiffness / 2)
    return jnp.maximum(jnp.where(taken, lowered, raised), jnp.finfo(rho.dtype).tiny)
