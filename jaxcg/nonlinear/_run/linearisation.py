"""A least-squares problem at one point: its residuals, their Jacobian `J`, and the sizes of its columns."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.modes import Map
from jaxcg.core.space import Space, over_power_of_two, power_of_two
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.box import without
from jaxcg.nonlinear._run.objective import Point
from jaxcg.nonlinear._run.residuals import PROBES, Residual
from jaxcg.operators.jacobian import column_norms, linearised

# The unit of the residuals is within this factor of their norm, so that the square of their ratio is well
# within the range of float32.
UNIT_RANGE = 2.0**30


class Linearisation(NamedTuple):
    """The residuals near `point.x`.

    Attributes:
        point: With the value and the gradient of `‖r / unit‖² / 2`.
        unit: A power of two between `‖r‖` and the largest of `columns * x`. It keeps both the value and the
            gradient in range, even if one outlier makes up all of `‖r‖`.
        r: The residuals.
        columns: The norm of each column of `J`.
        J: The columns of the Jacobian, stacked along each leaf's first axis; or None if it is not formed.
    """

    point: Point
    unit: jax.Array
    r: PyTree
    columns: PyTree
    J: PyTree

    @classmethod
    def at(cls, residual: Residual, x: PyTree, is_formed: bool) -> "Linearisation":
        """Evaluate at `x`, and form the Jacobian if it `is_formed`. Otherwise its columns are estimated."""
        space, dtype = residual.space, tree.scalar_dtype(x)
        (r, aux), product, adjoint = linearised(residual.outputs, x, residual.fun.whole, has_aux=True)
        if is_formed:
            J = _columns_of(product, x)
            norms = jax.vmap(space.norm)(basis.join(J, basis.stack([r]))).astype(dtype)
            columns, norm = jax.tree.map(abs, unflatten(norms[:-1], x)), norms[-1]
            adjoint = _stored_products(residual, J, x)[1]
        else:
            J, columns, norm = None, column_norms(adjoint, r, PROBES), space.norm(r).astype(dtype)
        effect, largest_column = space.maxima(tree.multiply(columns, x), columns)
        unit = norm * jnp.clip(jnp.sqrt(effect / norm), 1 / UNIT_RANGE, UNIT_RANGE)
        # Near `x = 0` that unit is small, and the gradient for a large column would overflow in it. Near an
        # exact fit the curvature along `x` would overflow too. So the unit has a lower bound.
        largest_square = float(jnp.finfo(dtype).max) / UNIT_RANGE
        least = jnp.maximum(jnp.sqrt(largest_column) * jnp.sqrt(norm), effect) * largest_square**-0.5
        unit = power_of_two(jnp.maximum(unit, least))
        scale = over_power_of_two(unit)
        grad = tree.scale(scale, adjoint(tree.scale(scale, r)))
        # A NaN or an infinity in `x` makes `effect` infinite, even if the residuals do not depend on it.
        value = jnp.where(effect == jnp.inf, jnp.nan, (scale * norm) ** 2 / 2)
        return cls(Point(x, value, grad, aux), unit, r, columns, J)

    @classmethod
    def blank(cls, residual: Residual, x: PyTree, is_formed: bool) -> "Linearisation":
        """Return the stand-in for a linearisation at `x` that has yet to be computed."""
        zeros = control_flow.zeros_of_type(stage(lambda x: cls.at(residual, x, is_formed), x).output)
        point = zeros.point._replace(x=x, value=zeros.unit + jnp.nan)
        return zeros._replace(point=point, unit=zeros.unit + 1)

    @property
    def cost(self) -> Counts:
        """The evaluations that `at` takes. A product with `J` or with `Jᴴ` is half of one with `Jᴴ J`."""
        return Counts(gradients=1, hvps=(PROBES if self.J is None else basis.count(self.J) + 1) // 2)

    def extent(self, space: Space, frozen: PyTree) -> jax.Array:
        """Return `‖columns * x‖ / unit`, over the unknowns that are not `frozen`.

        The rounding error of the scaled residuals is about epsilon times this.
        """
        effects = without(frozen, self.scaled(tree.multiply(self.columns, self.point.x)))
        return jnp.sqrt(space.dot(effects, effects))

    @property
    def norm(self) -> jax.Array:
        """`‖r / unit‖`."""
        return jnp.sqrt(2 * self.point.value)

    def scaled(self, v: PyTree) -> PyTree:
        """Return `v / unit`."""
        return tree.scale(over_power_of_two(self.unit), v)

    def unscaled(self, a: jax.Array) -> jax.Array:
        """Return the value, or an entry of the gradient, in the caller's units."""
        return self.unit * (self.unit * a)

    def products(self, residual: Residual) -> tuple[Map, Map]:
        """Return the products with `J / unit` and with its adjoint."""
        if self.J is None:
            _, product, adjoint = linearised(residual, self.point.x, residual.fun.whole)
        else:
            product, adjoint = _stored_products(residual, self.J, self.point.x)
        return lambda v: self.scaled(product(v)), lambda w: self.scaled(adjoint(w))

    def gauss_newton(self, residual: Residual) -> Map:
        """Return the product with `Jᴴ J / unit²`."""
        product, adjoint = self.products(residual)
        return lambda v: adjoint(product(v))


def _columns_of(product: Map, x: PyTree) -> PyTree:
    axes = np.eye(dimension(x), dtype=tree.scalar_dtype(x))
    column = lambda axis: product(control_flow.vary_like(unflatten(axis, x), x))
    with contextlib.suppress(NotImplementedError):  # A callback may refuse `vmap`.
        return jax.vmap(column)(axes)
    return jax.lax.map(column, axes)


def _stored_products(residual: Residual, J: PyTree, like: PyTree) -> tuple[Map, Map]:
    def product(v: PyTree) -> PyTree:
        # A sum fuses with its neighbours, and allows explicit mesh axes. A matrix product does neither.
        weights = flatten(v)
        leaf = lambda a: jnp.sum(a * jnp.expand_dims(weights.astype(a.dtype), range(1, a.ndim)), axis=0)
        return jax.tree.map(leaf, J)

    def adjoint(w: PyTree) -> PyTree:
        return unflatten(basis.dots(residual.space, J, w), like)

    return product, adjoint
