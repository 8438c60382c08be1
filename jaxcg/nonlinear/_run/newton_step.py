"""The Newton step at a point, in any units: the distance to the minimiser, as far as a quadratic can tell."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import SMALL_SIZE, default_maxiter
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.info import Status
from jaxcg.core.modes import Map, has_reverse_mode
from jaxcg.core.space import Space, over_power_of_two, ratio
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import SIGNIFICANT, Counts
from jaxcg.linear._solve.row_scaling import equilibrate, scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.steihaug_cg import truncated_cg
from jaxcg.nonlinear._run.box import FaceStep, OnFace, step_within, without
from jaxcg.nonlinear._run.conjugate_axes import (
    ConjugateAxes,
    combination,
    has_few_unknowns,
    on_flat_vectors,
    safe_units,
    times,
)
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameter_sizes import ParameterSizes
from jaxcg.operators.jacobian import column_norms

# The relative residual at which CG stops.
FORCING = 1e-3
# The same if the gradient is mostly rounding error. Its part along a direction of small curvature may then be
# a thousand times below that error, and must be found too.
_FORCING_IN_NOISE = 1e-6
# A sum is only rounding error if it is within this many epsilons of its terms: see `Rounding.likely`.
_EPSILONS_IN_A_SUM = 32
# The random products that estimate the coupling. Two leave one row in ten thousand a hundred times too small.
_PROBES = 2


class NewtonStep(NamedTuple):
    """A step downhill to the stationary point of the quadratic model, with its curvatures made positive.

    Attributes:
        sizes: The scale of each unknown, as the Hessian shows it.
        left_out: For each unknown, whether its entry of the gradient was set to zero for this step.
        complete: Whether the step was solved for to the end.
        convex: Whether no curvature was found to be negative.
        escape: A step along a negative curvature, long enough to show in the value; or None.
        counts: The evaluations that it took.
    """

    step: PyTree
    sizes: ParameterSizes
    left_out: PyTree
    complete: Any
    convex: jax.Array
    escape: PyTree
    counts: Any = None


@dataclasses.dataclass(frozen=True)
class NewtonSolver:
    """How to compute the Newton step at `point`.

    Attributes:
        x0: The start of the run, which gives a size to an unknown whose minimiser is zero.
        work: The evaluations of the run so far. CG may take about twice as many.
        may_leave_out: Whether the step may be for the unknowns of small effect alone.
        stand_in: The product to use where the Hessian's is NaN or zero. None means differences of gradients.
    """

    objective: Objective
    point: Point
    x0: PyTree
    work: jax.Array
    may_leave_out: Any
    stand_in: Map | None = None

    def step(self) -> NewtonStep:
        """Return the step, within the bounds."""
        objective, grad = self.objective, tree.widen(self.point.grad)
        H, is_exact = self._hessian()
        M = None if objective.M is None else objective.precondition
        solve = self._by_conjugate_axes if has_few_unknowns(objective.space, grad) else self._by_cg

        def solve_on_face(fixed: PyTree, grad: PyTree) -> FaceStep:
            found, products = solve(OnFace(H, fixed), M and OnFace(M, fixed), grad)
            sizes = found.sizes._replace(weights=without(fixed, found.sizes.weights))
            return FaceStep(found.step, found._replace(sizes=sizes), jnp.int32(products))

        if objective.box is None:
            found, products = solve(H, M, grad)
        else:
            room = objective.box.steps_from(self.point.x)
            within = step_within(room, objective.space, grad, H, solve_on_face)
            found, products = within.last.report, within.products
            found = found._replace(step=within.step, complete=found.complete & within.done)
        counts = Counts(gradients=1, hvps=products) if is_exact else Counts(gradients=products)
        return found._replace(counts=counts)

    @property
    def _epsilon(self) -> float:
        return self.objective.epsilon(self.point.x)

    def _left_out(self, space: Space, sizes: ParameterSizes, grad: PyTree) -> PyTree:
        dominant = sizes.dominant(space, grad, self._epsilon)
        return jax.tree.map(lambda is_dominant: is_dominant & self.may_leave_out, dominant)

    def _until_zero(self, slope: jax.Array) -> jax.Array:
        """Return the distance to go without curvature: as far as would bring the value to zero."""
        value = abs(self.point.value).astype(slope.dtype)
        return ratio(jnp.where(value > 0, value, 1), abs(slope))

    def _by_conjugate_axes(self, H: Map, _: Any, grad: PyTree) -> tuple[NewtonStep, int]:
        """Factorise the Hessian, and step to the minimum along each of the conjugate directions."""
        like, epsilon = tree.widen(self.point.x), self._epsilon
        x, flat_H = flatten(like), on_flat_vectors(H, like)
        units, n = safe_units(x), len(x)
        P, HP, curvatures = ConjugateAxes.of(lambda v: units * flat_H(units * v), np.eye(n, dtype=x.dtype))
        # With its curvatures made positive, `H` is `Uᵀ diag(inverses) U`. `U` is triangular but for rounding.
        inverses = jnp.where(curvatures == 0, 0, 1 / abs(curvatures))
        U, scaled_x = jnp.where(np.tri(n, dtype=bool).T, abs(HP), 0), abs(x) * over_power_of_two(units)
        diagonal = jnp.sum(U * inverses[:, None] * U, axis=0)
        weights = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
        coupling = units * weights * (weights * combination(U, inverses * times(U, scaled_x)))
        as_unknowns = lambda v: jax.tree.map(abs, unflatten(v, like))
        sizes = ParameterSizes.of(like, self.x0, as_unknowns(units * weights), as_unknowns(coupling), epsilon)
        left_out = self._left_out(Space(), sizes, grad)
        slopes = times(P, units * flatten(without(left_out, grad)))

        # `terms` is the curvature along each direction if nothing in it cancelled.
        terms, squared_extent = times(P * P, diagonal), jnp.sum(diagonal * scaled_x * scaled_x)
        numbers = np.arange(n, dtype=np.int32)
        first_negative = jnp.min(jnp.where(_is_negative(curvatures, terms, epsilon), numbers, n))
        lengths = jnp.where(curvatures == 0, self._until_zero(slopes), abs(slopes) * inverses)
        is_flat = abs(curvatures) <= _EPSILONS_IN_A_SUM * epsilon * terms
        # Along a flat direction, such as a rigid motion, the step is one rounding error divided by another.
        # It is taken only if a move of the size of `x` would gain more than the noise in the value.
        gains = abs(slopes) * jnp.where(is_flat, jnp.fmin(lengths, jnp.sqrt(squared_extent / terms)), lengths)
        # The second term is for a sum of squares: each residual is rounded in proportion to the extent.
        noise = self.objective.rounding(self.point).likely.astype(x.dtype)
        noise += epsilon * jnp.sqrt(abs(self.point.value).astype(x.dtype)) * jnp.sqrt(squared_extent)
        is_skipped = is_flat & (gains <= noise + FORCING * jnp.sum(jnp.where(is_flat, 0, gains)))
        downhill = jnp.where(slopes > 0, -1, 1).astype(x.dtype)
        step = units * combination(P, jnp.where(is_skipped | (slopes == 0), 0, downhill * lengths))

        visible = downhill * jnp.sqrt(SIGNIFICANT * noise * inverses)
        escape = units * combination(P, jnp.where(numbers == first_negative, visible, 0))
        step, escape = unflatten(step, like), unflatten(escape, like)
        return NewtonStep(step, sizes, left_out, True, first_negative == n, escape), n

    def _by_cg(self, H: Map, M: Map | None, grad: PyTree) -> tuple[NewtonStep, jax.Array]:
        """Run CG on the equilibrated Hessian, with the caller's preconditioner if there is one."""
        space, x, epsilon = self.objective.space, tree.widen(self.point.x), self._epsilon
        rows = equilibrate(H, x, space)
        weights = rows.weights
        coupled = tree.multiply(weights, column_norms(lambda v: H(tree.multiply(x, v)), x, _PROBES))
        sizes = ParameterSizes.of(x, self.x0, weights, tree.multiply(weights, coupled), epsilon)
        left_out = self._left_out(space, sizes, grad)
        b = tree.negate(tree.multiply(weights, without(left_out, grad)))

        # The rounding error in `b` need not lie in the range of `H`, so CG stops at that level. But once `b`
        # is little else, a weak direction can only be found below it. CG then goes on, and the search along
        # the step shows whether it is real.
        size, rounding = space.norm(b), epsilon * space.norm(without(left_out, coupled))
        is_rounding = size <= _EPSILONS_IN_A_SUM * rounding
        tolerance = jnp.where(is_rounding, _FORCING_IN_NOISE * size, jnp.maximum(FORCING * size, rounding))
        maxiter = jnp.minimum(2 * self.work, default_maxiter(space.size(x)))
        maxiter = jnp.maximum(maxiter, default_maxiter(SMALL_SIZE))
        found = truncated_cg(scaled(System(H, M, space), weights), b, tolerance, maxiter)

        # Follow a negative curvature as if it were positive.
        not_positive = found.status == Status.NEGATIVE_CURVATURE
        follows = not_positive & (
            _is_negative(found.curvature, found.largest_eigenvalue, epsilon) | (found.iterations == 1)
        )
        linear = self._until_zero(found.slope)
        distance = jnp.where(found.curvature < 0, ratio(found.slope, -found.curvature), linear)
        step = tree.multiply(weights, found.extended(jnp.where(follows, distance, 0)).x)
        complete = (not_positive | (found.status == Status.RUNNING)) & (found.iterations < maxiter)
        products = rows.products + _PROBES + found.iterations
        return NewtonStep(step, sizes, left_out, complete, ~follows, escape=None), products

    def _hessian(self) -> tuple[Map, bool]:
        """Return `v ↦ H v`, and whether it rests on second derivatives, and not on differences."""
        objective, (x, _, grad, _) = self.objective, self.point
        space, by_differences = objective.space, objective.differences(x, grad, self.x0)
        if not has_reverse_mode(objective.gradient, x):
            return by_differences, False
        pull_back, stand_in = jax.vjp(objective.gradient, x)[1], self.stand_in or by_differences

        def product(v: PyTree) -> PyTree:
            (Hv,) = pull_back(control_flow.vary_like(tree.conj(tree.cast(v, x)), grad))
            Hv = tree.widen(tree.conj(Hv))
            # A `where` or a custom rule may leave the first derivative right, and the second NaN or zero.
            size = space.max_abs(Hv)
            # With bounds, the axis of a fixed variable arrives here as zero.
            vanished = size == 0 if objective.box is None else (size == 0) & (space.max_abs(v) > 0)
            return control_flow.when(vanished | (size == jnp.inf), lambda: stand_in(v), Hv)

        return product, True


def _is_negative(curvature: jax.Array, scale: jax.Array, epsilon: float) -> jax.Array:
    """Tell whether a curvature is clearly negative, beside the `scale` of its terms.

    A flat direction is curved in proportion to the distance from the minimum, which may exceed √ε.
    """
    return curvature < -(epsilon ** (1 / 3)) * scale
