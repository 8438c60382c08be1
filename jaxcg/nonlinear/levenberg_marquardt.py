"""Levenberg-Marquardt, with geodesic acceleration (Transtrum and Sethna, 2012).

A step `v` minimises `‖r + J v‖² + μ² ‖D v‖²`. A second solve bends it along the curved valley in which most
hard fits lie, and a step that would need much bending is refused. Both solves use a factorisation for few
unknowns, and CG for many.

Here the residuals, `J` and `D` are all divided by the linearisation's `unit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import known_at_most
from jaxcg.core.controls import default_maxiter
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.modes import Map
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.row_scaling import Scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.steihaug_cg import truncated_cg
from jaxcg.nonlinear._run.box import FaceStep, either, on_face, step_within, without
from jaxcg.nonlinear._run.conjugate_axes import (
    ConjugateAxes,
    combination,
    has_few_unknowns,
    on_flat_vectors,
    times,
)
from jaxcg.nonlinear._run.linearisation import Linearisation
from jaxcg.nonlinear._run.residuals import Residual, reciprocal
from jaxcg.nonlinear._steps.acceptance import ACCEPTABLE, gain_ratio

# Up to this many unknowns, forming `J` takes fewer products than the two solves by CG would.
_MOST_COLUMNS = 32
# The most entries of a Jacobian that is formed: 128 MB in float64, of which a step holds two copies.
_MOST_ENTRIES = 2**24
# Up to this many unknowns CG runs to rounding. A looser solve leaves out the weakly determined directions.
_MOST_SOLVED_EXACTLY, _LOOSE_RTOL = 100, 1e-2
# With a good preconditioner, finding those directions takes few iterations, and saves many steps.
_SPARSE_RTOL = 1e-5
# Transtrum and Sethna's step for the second difference, and their bound on the acceleration over the
# velocity.
_SAMPLE, _MOST_ACCELERATION = 0.1, 0.75
# That difference magnifies noise by 2 / _SAMPLE². It is used only if a tenth of the step's effect exceeds
# that.
_NOISE_IN_ACCELERATION = 10 * 2 / _SAMPLE**2
# A decrease multiplies the sum and the difference of two residuals, each with its own rounding error.
_NOISE_IN_DECREASE = 4
# With this many refusals in a row the damping can rise by 25 decades.
_MOST_REFUSALS = 30
# At first μ² is a thousandth of the diagonal of Jᴴ J, which is Madsen, Nielsen and Tingleff's advice.
_FIRST_DAMPING = 0.03
# The most by which one step changes μ: μ² falls tenfold after an exact model, and μ rises tenfold at most. A
# step too short to show says nothing of the model, and cuts μ by three digits.
_MOST_FALL, _MOST_RISE, _OVERDAMPED_CUT = 0.1, 10, 1000
# If a column of `J` shrinks, its entry of `D` may stay this many times larger. It weighs a change of an
# unknown by its own size as at least this many times `‖r‖`.
_MOST_LAG, _WEIGHT_OF_SIZE = 100, 3


class Damping(NamedTuple):
    """`μ`, and what `D` is made of.

    Attributes:
        mu: The damping parameter.
        refusals: The steps refused since the last that was taken.
        acceleration: `‖D a‖ / ‖D v‖` of the last step that was refused; infinite if there is none.
        columns: A decaying maximum of the norms of `J`'s columns. It is bounded, so that huge columns at a
            poor start do not stop their unknowns from moving later.
        sizes: The largest magnitude of each unknown so far; infinite if it began at 0, and so has no size.
        frozen: For each unknown, whether it stays where it is while those of smaller effect are fitted.
    """

    mu: jax.Array
    refusals: jax.Array
    acceleration: jax.Array
    columns: PyTree
    sizes: PyTree
    frozen: PyTree

    @classmethod
    def start(cls, residual: Residual, x0: PyTree, is_sparse: bool = False) -> "Damping":
        """Return the damping before the first evaluation.

        A caller's `M` is for `Jᴴ J` without damping. So with one, the first step is not damped.
        The unknowns of a sparse problem, such as coordinates, are often near zero by chance, and get no size.
        """
        dtype = tree.scalar_dtype(x0)
        return cls(
            mu=jnp.asarray(_FIRST_DAMPING if residual.M is None else jnp.finfo(dtype).tiny, dtype),
            refusals=jnp.int32(0),
            acceleration=jnp.asarray(jnp.inf, dtype),
            columns=jax.tree.map(lambda a: jnp.zeros_like(a.real), x0),
            sizes=jax.tree.map(lambda a: jnp.where((a == 0) | is_sparse, jnp.inf, abs(a)), x0),
            frozen=jax.tree.map(lambda a: jnp.zeros_like(a, bool), x0),
        )

    def freezing(self, frozen: PyTree, is_new: jax.Array) -> "Damping":
        """Freeze these unknowns. If the problem that is left `is_new`, start `μ` afresh."""
        return self._replace(mu=jnp.where(is_new, _FIRST_DAMPING, self.mu), frozen=frozen)

    def metric(self, fit: Linearisation) -> PyTree:
        """Return `D`.

        Columns alone let an unknown of little effect, such as the rate of a decay that is already over, run
        off to where it has none. So a change by its own size is made to weigh a few times `‖r‖` at least.
        """

        def leaf(column: jax.Array, size: jax.Array) -> jax.Array:
            by_size = _WEIGHT_OF_SIZE * fit.norm.astype(size.dtype) / size
            return jnp.maximum(column, jnp.minimum(by_size, jnp.finfo(size.dtype).max / 8))

        return jax.tree.map(leaf, fit.scaled(self.columns), self.sizes)

    def after_step(self, fit: Linearisation, rho: jax.Array, keeps_mu: jax.Array) -> "Damping":
        """Apply Nielsen's rule (1999) to a step to `fit` with the gain ratio `rho`, unless it `keeps_mu`."""
        factor = jnp.sqrt(jnp.maximum(1 - (2 * rho - 1) ** 3, _MOST_FALL))
        faded = lambda old, new: jnp.clip(old / 2, new, _MOST_LAG * new)
        return self._replace(
            mu=jnp.where(keeps_mu, self.mu, factor * self.mu),
            refusals=jnp.zeros_like(self.refusals),
            acceleration=jnp.full_like(self.acceleration, jnp.inf),
            columns=jax.tree.map(faded, self.columns, fit.columns),
            sizes=jax.tree.map(lambda size, a: jnp.maximum(size, abs(a)), self.sizes, fit.point.x),
        )

    def after_refusal(self, acceleration: jax.Array, stiffness: jax.Array) -> "Damping":
        """Raise `μ`, at least to half the step's `stiffness` `‖J v‖ / ‖D v‖`, where it starts to matter."""
        rise = jnp.minimum(2 ** ((self.refusals + 1).astype(self.mu.dtype) / 2), _MOST_RISE)
        mu = jnp.fmax(self.mu * rise, stiffness / 2)
        return self._replace(mu=mu, refusals=self.refusals + 1, acceleration=acceleration)


class Trial(NamedTuple):
    """The outcome of one attempt at a step.

    Attributes:
        fit: Where the fit now is.
        taken: Whether that is the new point.
        is_finished: Whether the step was negligible or lost in rounding, or too many in a row were refused.
    """

    fit: Linearisation
    damping: Damping
    taken: jax.Array
    is_finished: jax.Array
    counts: Counts


# Maps a gradient to `-(Jᴴ J + μ² D²)⁻¹ gradient`, and the products that this took.
Solve = Callable[[PyTree], tuple[PyTree, Any]]


@pytree
class LevenbergMarquardt:
    """The options of the inner solve, already checked.

    A problem `is_sparse` if it has a preconditioner that is refreshed. Its steps are then not accelerated. An
    undamped step is usually good there however much it bends, and damping it disturbs the weak directions.
    """

    inner_rtol: Any = None
    inner_maxiter: Any = None
    is_sparse: bool = static(default=False)

    def forms_jacobian(self, residual: Residual, x: PyTree) -> bool:
        """Tell whether `J` is formed and factorised. It is not if the caller gave any option of CG."""
        asks_for_cg = any(option is not None for option in (residual.M, self.inner_rtol, self.inner_maxiter))
        fits_in_memory = known_at_most(tree.size(x) * tree.size(residual.fun.output), _MOST_ENTRIES)
        return has_few_unknowns(residual.space, x, _MOST_COLUMNS) and fits_in_memory and not asks_for_cg

    def attempt(
        self,
        residual: Residual,
        fit: Linearisation,
        damping: Damping,
        only_linearises: jax.Array,
        negligible: float,
    ) -> Trial:
        """Try one step. If it `only_linearises`, the step is zero.

        A step `v` is `negligible` if `‖J v‖` is at most that share of `fit.extent`.
        """
        x, grad = fit.point.x, _unless(only_linearises, without(damping.frozen, fit.point.grad))
        (J, adjoint), D = fit.products(residual), damping.metric(fit)
        extent = fit.extent(residual.space, damping.frozen)

        # The velocity is the step of plain Levenberg-Marquardt.
        penalty = tree.scale(damping.mu, D)
        v, products, solve = self._velocity(residual, fit, J, adjoint, penalty, damping.frozen, grad)
        v = _unless(only_linearises, v)
        Jv = J(v)
        Jv_norm = jnp.sqrt(residual.space.dot(Jv, Jv).astype(extent.dtype))

        # The acceleration follows from a second difference of the residuals along the velocity.
        a, more_products = tree.zeros_like(v), 0
        if not self.is_sparse:
            ahead = fit.scaled(residual(residual.feasible(tree.axpy(_SAMPLE, v, x))))
            excess = _excess_over(tree.scale(_SAMPLE, Jv), fit.scaled(fit.r), ahead, residual.epsilon)
            is_noise = ~(Jv_norm > _NOISE_IN_ACCELERATION * residual.epsilon * extent)
            a, more_products = solve(_unless(is_noise, adjoint(tree.scale(2 / _SAMPLE**2, excess))))
        Dv, Da = tree.multiply(D, v), tree.multiply(D, a)
        slope, Dv_squared, Da_squared = residual.space.dots((grad, v), (Dv, Dv), (Da, Da))
        acceleration, stiffness = jnp.sqrt(ratio(Da_squared, Dv_squared)), Jv_norm * lax.rsqrt(Dv_squared)
        # Curvature bends a shorter step less. If a shorter step is bent more, the residuals are noisy.
        is_reliable = (acceleration <= 2 * damping.acceleration) | (acceleration <= _MOST_ACCELERATION)
        step = _unless(only_linearises, tree.axpy(0.5, _unless(~is_reliable, a), v))

        # Take the step if it gains enough, or if both the actual and the predicted decrease are below the
        # rounding error.
        moved = residual.feasible(tree.rounded(tree.add(x, step), residual.storage))
        new = Linearisation.at(residual, moved, fit.J is not None)
        decrease, noise = _decrease_and_noise(residual, fit, new, Jv, extent)
        rho, below_rounding = gain_ratio(decrease, -slope - Jv_norm**2 / 2, noise=noise)
        is_finite = jnp.isfinite(new.point.value) & jnp.isfinite(residual.space.max_abs(new.point.grad))
        is_too_bent = is_reliable & (acceleration > _MOST_ACCELERATION)
        # For a singular `J`, rounding can give a step that predicts a rise. Its ratio is then positive too.
        has_gained = (rho > ACCEPTABLE) & (decrease > 0)
        taken = only_linearises | (is_finite & (has_gained | below_rounding) & ~is_too_bent)
        seen = jnp.where(is_reliable, acceleration, damping.acceleration)
        after = tree.where(
            taken,
            damping.after_step(new, rho, only_linearises | below_rounding),
            damping.after_refusal(seen, stiffness),
        )

        is_short = below_rounding | (Jv_norm <= negligible * extent)
        needs_cut, is_finished = _after_short_step(residual, x, damping, stiffness, below_rounding)
        needs_cut, is_finished = (flag & is_short & ~only_linearises for flag in (needs_cut, is_finished))
        is_finished |= after.refusals >= _MOST_REFUSALS
        mu = jnp.maximum(
            jnp.where(needs_cut, 0 if self.is_sparse else damping.mu / _OVERDAMPED_CUT, after.mu),
            jnp.finfo(rho.dtype).tiny,
        )
        after = after._replace(mu=mu, refusals=jnp.where(is_finished, 0, after.refusals))
        # A step that is only repeated with less damping would use up an iteration for nothing.
        taken &= ~(needs_cut & below_rounding)
        bending = Counts() if self.is_sparse else Counts(values=1, gradients=fit.J is None)
        counts = new.cost.plus(bending).plus(Counts(hvps=products + more_products))
        return Trial(tree.where(taken, new, fit), after, taken, is_finished, counts)

    def _velocity(
        self,
        residual: Residual,
        fit: Linearisation,
        J: Map,
        adjoint: Map,
        penalty: PyTree,
        frozen: PyTree,
        grad: PyTree,
    ) -> tuple[PyTree, Any, Solve]:
        """Return the damped step, its products, and the solve on the variables that it left free."""
        solve_with = lambda fixed: self._solve(residual, fit, J, adjoint, penalty, fixed)
        if residual.box is None:
            solve = solve_with(frozen)
            return *solve(grad), solve

        def solve_on_face(fixed: PyTree, grad: PyTree) -> FaceStep:
            step, products = solve_with(either(fixed, frozen))(grad)
            return FaceStep(step, None, jnp.int32(products))

        H = lambda v: tree.add(adjoint(J(v)), tree.multiply(penalty, tree.multiply(penalty, v)))
        within = step_within(residual.box.steps_from(fit.point.x), residual.space, grad, H, solve_on_face)
        return within.step, within.products if fit.J is None else 0, solve_with(either(within.fixed, frozen))

    def _solve(
        self, residual: Residual, fit: Linearisation, J: Map, adjoint: Map, penalty: PyTree, fixed: PyTree
    ) -> Solve:
        """Return the solve with `Jᴴ J + penalty²`, for the variables that are not `fixed`."""
        # In these units the diagonal is 1.
        scales = jax.tree.map(jnp.hypot, fit.scaled(fit.columns), penalty)
        units = reciprocal(scales)
        shift = jax.tree.map(lambda a, b: (a * b) ** 2, penalty, units)

        def normal(u: PyTree) -> PyTree:
            return tree.add(
                tree.multiply(units, adjoint(J(tree.multiply(units, u)))), tree.multiply(shift, u)
            )

        M = residual.preconditioner(fit.unit)
        system = System(normal, M and Scaled(M, scales), residual.space)
        system = on_face(system, fixed)
        # The gradient's own rounding error need not lie in the range of a singular `Jᴴ J`, and an exact solve
        # would magnify it.
        rounding = residual.epsilon * fit.norm
        invert = (
            self._by_cg(system, rounding)
            if fit.J is None
            else _by_conjugate_axes(system, fit.point.x, rounding)
        )

        def solve(grad: PyTree) -> tuple[PyTree, Any]:
            b = tree.negate(tree.multiply(units, grad))
            u, products = invert(without(fixed, b))
            return tree.multiply(units, u), products

        return solve

    def _by_cg(self, system: System, rounding: jax.Array) -> Solve:
        def solve(b: PyTree) -> tuple[PyTree, Any]:
            size, b_norm = system.space.size(b), system.space.norm(b)
            by_size = jnp.where(
                jnp.asarray(size, float) <= _MOST_SOLVED_EXACTLY,
                0.0,
                _SPARSE_RTOL if self.is_sparse else _LOOSE_RTOL,
            )
            rtol = jnp.asarray(by_size if self.inner_rtol is None else self.inner_rtol, b_norm.dtype)
            maxiter = default_maxiter(size + 1) if self.inner_maxiter is None else self.inner_maxiter
            tolerance = jnp.maximum(rtol * b_norm, jnp.minimum(rounding, _LOOSE_RTOL * b_norm))
            step = truncated_cg(system, b, tolerance, jnp.asarray(maxiter).astype(jnp.int32))
            return step.x, step.iterations

        return solve


def _after_short_step(
    residual: Residual, x: PyTree, damping: Damping, stiffness: jax.Array, below_rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Tell whether to cut the damping sharply, and whether the fit is ready for a check.

    A step that is short because of the damping says nothing about the distance to the minimiser.
    """
    is_overdamped = damping.mu > stiffness
    needs_cut = is_overdamped & below_rounding
    if not has_few_unknowns(residual.space, x):
        # The check will use CG, which may miss the weak directions. So no damping may be left to hide them.
        needs_cut |= ~is_overdamped & (damping.mu > residual.epsilon)
    # After a refusal, less damping has been tried already.
    needs_cut &= damping.refusals == 0
    return needs_cut, ~needs_cut & (below_rounding | ~is_overdamped)


def _by_conjugate_axes(system: System, like: PyTree, rounding: jax.Array) -> Solve:
    axes = np.eye(dimension(like), dtype=rounding.dtype)
    P, _, curvatures = ConjugateAxes.of(on_flat_vectors(system.apply, like), axes)
    inverses = jnp.where(curvatures > 0, 1 / curvatures, 0)

    def solve(b: PyTree) -> tuple[PyTree, int]:
        b = flatten(b)
        slopes, errors = times(P, b), times(abs(P), jnp.minimum(rounding, _LOOSE_RTOL * abs(b)))
        return unflatten(combination(P, jnp.where(abs(slopes) > errors, inverses * slopes, 0)), like), 0

    return solve


def _decrease_and_noise(
    residual: Residual, fit: Linearisation, new: Linearisation, Jv: PyTree, extent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the decrease of the value from `fit` to `new`, and its rounding error.

    It is summed from the change in each residual, so that it is not lost beside a huge one.
    """
    before, after, epsilon = fit.scaled(fit.r), fit.scaled(new.r), residual.epsilon
    change = tree.add(Jv, _excess_over(Jv, before, after, epsilon))
    # Only the residuals that did change bring their rounding errors into the sum.
    changed = jax.tree.map(
        lambda a, b: jnp.where(_is_within_rounding(b - a, a, epsilon), 0, a), before, after
    )
    pairs = (change, tree.add(before, after)), (changed, changed)
    twice_the_rise, square = (product.astype(extent.dtype) for product in residual.space.dots(*pairs))
    noise = _NOISE_IN_DECREASE * epsilon * (square + jnp.sqrt(square) * extent)
    return -twice_the_rise / 2, jnp.where(square > 0, noise, jnp.inf)


def _excess_over(Jv: PyTree, before: PyTree, after: PyTree, epsilon: float) -> PyTree:
    """Return `after - before - Jv`, with zeros where that is only the rounding of a residual."""

    def leaf(Jv: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
        excess = after - before - Jv
        return jnp.where(_is_within_rounding(excess, before, epsilon), 0, excess)

    return jax.tree.map(leaf, Jv, before, after)


def _is_within_rounding(change: jax.Array, r: jax.Array, epsilon: float) -> jax.Array:
    return abs(change) <= _NOISE_IN_DECREASE * epsilon * abs(r)


def _unless(condition: jax.Array, v: PyTree) -> PyTree:
    """Return `v`, or zeros if the condition holds, even where `v` is not finite."""
    return tree.where(condition, tree.zeros_like(v), v)
