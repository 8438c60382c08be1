"""A least-squares problem at one point, in quantities that stay in range at any scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.modes import reverse_product
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import Map
from jaxcg.nonlinear._run.box import Box
from jaxcg.operators.jacobian import column_norms

# The products that estimate the Jacobian's columns. A scale needs no more than the leading digit.
PROBES = 8


class Fit(NamedTuple):
    """The residuals at `x`. The gradient of `‖r‖²/2` is `unit` times `grad`."""

    x: PyTree
    r: PyTree
    norm: jax.Array
    grad: PyTree
    aux: PyTree

    @property
    def unit(self) -> jax.Array:
        """A power of two near `‖r‖`."""
        return power_of_two(self.norm)


@pytree
class Residual:
    """The caller's function, which maps `x` to `(r, aux)`. Half-precision leaves arrive and leave widened."""

    fun: Any
    space: Space
    M: Map | None = None
    box: Box | None = None

    def outputs(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """Return the residuals and the aux."""
        r, aux = self.fun(tree.cast(x, self.fun.fun.inputs[0]))
        return tree.widen(tree.strong(r)), tree.strong(aux)

    def __call__(self, x: PyTree) -> PyTree:
        return self.outputs(x)[0]

    @property
    def epsilon(self) -> float:
        """The relative rounding error of a residual."""
        return tree.epsilon((self.fun.fun.inputs[0], self.fun.output))

    def value(self, x: PyTree) -> jax.Array:
        """Return `‖r‖²/2`."""
        r = self(x)
        return self.space.dot(r, r).astype(tree.scalar_dtype(x)) / 2

    def pull_back(self, x: PyTree, unit: jax.Array) -> PyTree:
        """Return the gradient divided by `unit`."""
        r, adjoint = reverse_product(self, x)
        return adjoint(tree.scale(1 / unit, r))

    def evaluate(self, x: PyTree) -> Fit:
        """Return the fit at the nearest point in the box, for one reverse pass."""
        x = self.feasible(x)
        r, pull_back, aux = jax.vjp(self.outputs, x, has_aux=True)
        norm = self.space.norm(r).astype(tree.scalar_dtype(x))
        (grad,) = pull_back(tree.conj(tree.scale(1 / power_of_two(norm), r)))
        return Fit(x, r, norm, tree.conj(grad), aux)

    def feasible(self, x: PyTree) -> PyTree:
        """Return the nearest point in the box."""
        return x if self.box is None else self.box.project(x)

    def projected(self, fit: Fit) -> PyTree:
        """Return the projected `grad`, by which convergence is judged."""
        return fit.grad if self.box is None else self.box.projected(fit.x, fit.grad)

    def columns(self, x: PyTree) -> PyTree:
        """Estimate the norm of each column of the Jacobian."""
        r, adjoint = reverse_product(self, x)
        return column_norms(adjoint, r, PROBES)


def check_residuals(output: PyTree, has_aux: bool) -> None:
    """Require floating-point arrays, and at least one."""
    leaves = jax.tree.leaves(output)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, np.inexact) for leaf in leaves):
        cure = "" if has_aux else " Pass `has_aux=True` if it returns the residuals and something else."
        found = jax.tree.map(lambda leaf: leaf.str_short(), output)
        raise TypeError(f"`residual` must return floating-point arrays, but returns {found}.{cure}")


def reciprocal(scales: PyTree) -> PyTree:
    """Invert positive scales. An unknown without one has no effect, and any scale will do."""
    return jax.tree.map(lambda s: 1 / jnp.where(s >= jnp.finfo(s.dtype).tiny, s, 1), scales)
