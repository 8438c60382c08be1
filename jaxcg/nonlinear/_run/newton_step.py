"""The Newton step at a point, in any units: the distance to the minimiser, as far as a quadratic can tell."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import known_at_most
from jaxcg.core.controls import SMALL_SIZE, default_maxiter
from jaxcg.core.info import Status
from jaxcg.core.modes import has_reverse_mode
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import SIGNIFICANT, Counts
from jaxcg.linear._solve.row_scaling import equilibrate, scaled
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.steihaug_cg import truncated_cg
from jaxcg.nonlinear._run.box import FaceStep, OnFace, step_within, without
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.operators.jacobian import column_norms

# Up to this many unknowns, a product for each costs no more than scaling and CG do.
_FEW = 16
# The relative residual of CG.
FORCING = 1e-3
# A curvature is no more than the rounding of its own terms within this many epsilons: see `Rounding.likely`.
_FLAT = 32
# Two probes leave one row in ten thousand a hundred times too small.
_PROBES = 2


class NewtonStep(NamedTuple):
    """A step downhill to the stationary point of the quadratic model, with its curvatures made positive.

    Attributes:
        weights: `1 / √diag(H)`, which takes the units out of a gradient.
        sizes: For each unknown, its size and that of the change in it which those of the others cause.
        complete: Whether the step was solved for to the end.
        convex: Whether no curvature was found to be negative.
        escape: A step along a negative curvature, long enough to show in the value; or zero.
    """

    step: PyTree
    weights: PyTree
    sizes: PyTree
    complete: Any
    convex: jax.Array
    escape: PyTree
    counts: Any = None


def newton_step(objective: Objective, point: Point, x0: PyTree, work: jax.Array) -> NewtonStep:
    """Return the step from `point`. CG may take about twice the `work` that the run has taken so far."""
    space, (product, exact) = objective.space, _curvature(objective, point, x0)
    wide = point._replace(x=tree.widen(point.x), grad=tree.widen(point.grad))
    few = known_at_most(space.dimension(point.x), _FEW) and space.size(point.x) == tree.size(point.x)
    epsilon, longest = objective.epsilon(point.x), default_maxiter(space.size(x0))

    def solve(objective: Objective, grad: PyTree, H: Map) -> tuple[NewtonStep, Any]:
        if few:
            return _by_conjugate_axes(objective, wide._replace(grad=grad), H, epsilon)
        maxiter = jnp.maximum(jnp.minimum(2 * work, longest), default_maxiter(SMALL_SIZE))
        return _by_cg(objective, wide._replace(grad=grad), H, epsilon, maxiter)

    def solve_on_face(fixed: PyTree, grad: PyTree) -> FaceStep:
        M: Any = objective.M and OnFace(objective.M, fixed)
        found, products = solve(dataclasses.replace(objective, M=M), grad, OnFace(product, fixed))
        return FaceStep(
            found.step, found._replace(weights=without(fixed, found.weights)), jnp.int32(products)
        )

    if objective.box is None:
        found, products = solve(objective, wide.grad, product)
    else:
        within = step_within(objective.box.steps_from(point.x), space, wide.grad, product, solve_on_face)
        found, products = within.last.report, within.products
        found = found._replace(step=within.step, complete=found.complete & within.done)
    return found._replace(counts=Counts(gradients=1, hvps=products) if exact else Counts(gradients=products))


def _by_conjugate_axes(objective: Objective, point: Point, H: Map, epsilon: float) -> tuple[NewtonStep, Any]:
    """Make the axes conjugate by Gram-Schmidt. Unlike a stored `H`, that resolves curvatures down to ε²."""
    space, (x, value, grad, _), axes = objective.space, point, _axes(point.x)
    n, value = basis.count(axes), jnp.abs(value).astype(tree.scalar_dtype(x))
    # Halfway to each unknown's own size, a curvature stays in range whether or not that is its scale.
    units = jax.tree.map(lambda a: jnp.where(a == 0, 1, power_of_two(jnp.sqrt(jnp.abs(a)))), x)

    def conjugate(k: jax.Array, done: tuple[PyTree, PyTree, jax.Array]) -> tuple[PyTree, PyTree, jax.Array]:
        P, HP, c = done
        p = tree.multiply(units, basis.pick(axes, k))
        for _ in range(2):  # One pass leaves errors in proportion to what it cancelled.
            p = tree.sub(p, basis.combine(P, jnp.where(c == 0, 0, ratio(basis.dots(space, HP, p), c))))
        Hp = H(p)
        return basis.put(P, k, p), basis.put(HP, k, Hp), c.at[k].set(space.dot(p, Hp))

    zeros = jax.tree.map(lambda a: jax.lax.broadcast(jnp.zeros_like(a), (n,)), x)
    P, HP, c = control_flow.repeat(n, conjugate, (zeros, zeros, jnp.zeros(n, value.dtype)))
    # |H| = Qᵀ Q, and Q is triangular but for rounding.
    Q = jax.vmap(tree.scale)(jnp.where(c == 0, 0, jnp.abs(c) ** -0.5), HP)
    Q = jax.tree.map(lambda q, e: jnp.where(jax.lax.cumsum(abs(e), reverse=True) > 0, abs(q), 0), Q, axes)
    root, magnitudes = jax.tree.map(lambda q: jnp.sqrt(jnp.sum(q * q, axis=0)), Q), jax.tree.map(jnp.abs, x)
    weights = jax.tree.map(lambda d: jnp.where(d > 0, 1 / d, 0), root)
    coupled = tree.multiply(
        weights, tree.multiply(weights, basis.combine(Q, basis.dots(space, Q, magnitudes)))
    )

    # `terms` is the curvature along each direction if nothing cancelled.
    terms = jax.vmap(lambda p: space.dot(s := tree.multiply(root, p), s))(P)
    slopes, noise = basis.dots(space, P, grad), objective.rounding(point).likely.astype(value.dtype)
    lengths = jnp.where(
        c == 0, ratio(jnp.where(value > 0, value, 1), jnp.abs(slopes)), jnp.abs(ratio(slopes, c))
    )
    # Along a flat direction, such as a rigid motion, the step is noise over noise, unless it would show.
    flat, extent = jnp.abs(c) <= _FLAT * epsilon * terms, space.norm(tree.multiply(root, x))
    gains = jnp.abs(slopes) * jnp.where(flat, jnp.fmin(lengths, extent / jnp.sqrt(terms)), lengths)
    # Residuals of size √value are each rounded in proportion to the `extent`.
    noise += epsilon * jnp.sqrt(value) * extent
    idle = flat & (gains <= noise + FORCING * jnp.sum(jnp.where(flat, 0, gains)))
    step = basis.combine(P, jnp.where(idle, 0, -jnp.sign(slopes) * lengths))
    negative = _is_negative(c, terms, epsilon)
    visible = jnp.where(slopes > 0, -1, 1) * jnp.sqrt(SIGNIFICANT * noise) / jnp.sqrt(jnp.abs(c))
    escape = basis.combine(P, jnp.where(negative & (jnp.arange(n) == jnp.argmax(negative)), visible, 0))
    return NewtonStep(step, weights, tree.add(magnitudes, coupled), True, ~jnp.any(negative), escape), n


def _by_cg(
    objective: Objective, point: Point, H: Map, epsilon: float, maxiter: Any
) -> tuple[NewtonStep, Any]:
    """Run CG on the equilibrated Hessian, with the caller's preconditioner if there is one."""
    space, (x, value, grad, _) = objective.space, point
    rows = equilibrate(H, x, space)
    weights, M = rows.weights, None if objective.M is None else objective.precondition
    system = scaled(System(H, M, space), weights)
    coupled = tree.multiply(weights, column_norms(lambda v: H(tree.multiply(x, v)), x, _PROBES))
    b = tree.negate(tree.multiply(weights, grad))
    # The rounding in `b` need not lie in the range of `H`, so CG stops there. But once `b` is little else, a
    # weak direction can only be found below it, and the line search must tell whether the step is real.
    size, rounding = space.norm(b), epsilon * space.norm(coupled)
    tolerance = jnp.maximum(FORCING * size, jnp.where(size > _FLAT * rounding, rounding, 0))
    found = truncated_cg(system, b, tolerance, maxiter)

    curved = found.status == Status.NEGATIVE_CURVATURE
    negative = curved & (
        _is_negative(found.curvature, found.largest_eigenvalue, epsilon) | (found.iterations == 1)
    )
    linear = ratio(jnp.where(value != 0, jnp.abs(value), 1).astype(size.dtype), found.slope)
    distance = jnp.where(found.curvature < 0, ratio(found.slope, -found.curvature), linear)
    step = tree.multiply(weights, found.extended(jnp.where(negative, distance, 0)).x)
    sizes = tree.add(jax.tree.map(jnp.abs, x), tree.multiply(weights, coupled))
    complete = (curved | (found.status == Status.RUNNING)) & (found.iterations < maxiter)
    newton = NewtonStep(step, weights, sizes, complete, ~negative, tree.zeros_like(x))
    return newton, rows.products + _PROBES + found.iterations


def _is_negative(curvature: jax.Array, scale: jax.Array, epsilon: float) -> jax.Array:
    """A flat direction is curved in proportion to the distance from the minimum, which may exceed √ε."""
    return curvature < -(epsilon ** (1 / 3)) * scale


def _axes(x: PyTree) -> PyTree:
    """Return the basis of unit vectors, real and imaginary."""
    leaves, structure = jax.tree.flatten(x)
    blocks = [np.kron(np.eye(a.size), np.array([[1], [1j]] if jnp.iscomplexobj(a) else 1)) for a in leaves]
    ends = np.cumsum([len(block) for block in blocks])
    padded = (
        np.pad(block, ((end - len(block), ends[-1] - end), (0, 0)))
        for block, end in zip(blocks, ends, strict=True)
    )
    shaped = (
        jnp.asarray(rows.reshape(ends[-1], *a.shape), a.dtype) for rows, a in zip(padded, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, shaped)


def _curvature(objective: Objective, point: Point, x0: PyTree) -> tuple[Map, bool]:
    """Return `v ↦ H v`, and whether it rests on second derivatives or else on differences of gradients."""
    space, x, by_differences = objective.space, point.x, objective.differences(point.x, point.grad, x0)
    if not has_reverse_mode(objective.gradient, x):
        return by_differences, False
    pull_back = jax.vjp(objective.gradient, x)[1]

    def product(v: PyTree) -> PyTree:
        Hv = tree.widen(
            tree.conj(pull_back(control_flow.vary_like(tree.conj(tree.cast(v, x)), point.grad))[0])
        )
        # A `where` or a custom rule may leave the first derivative right, and the second NaN or zero.
        size = space.max_abs(Hv)
        # On a face, the axis of a fixed variable is zero.
        vanished = size == 0 if objective.box is None else (size == 0) & (space.max_abs(v) > 0)
        return control_flow.when(vanished | (size == jnp.inf), lambda: by_differences(v), Hv)

    return product, True
