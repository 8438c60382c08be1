"""The residuals of a least-squares problem, and their sum of squares as an objective."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.modes import reverse_product
from jaxcg.core.space import Space, over_power_of_two
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import Map
from jaxcg.nonlinear._run.box import Box
from jaxcg.nonlinear._run.objective import Objective
from jaxcg.operators.jacobian import column_norms

# The products that estimate the Jacobian's columns. A scale needs no more than the leading digit.
PROBES = 8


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

    @property
    def storage(self) -> tuple[np.dtype, ...]:
        """The dtypes in which the caller holds the leaves of `x`."""
        return tree.dtypes(self.fun.fun.inputs[0])

    def value(self, x: PyTree) -> jax.Array:
        """Return `‖r‖²/2`."""
        r = self(x)
        return self.space.dot(r, r).astype(tree.scalar_dtype(x)) / 2

    def objective(self, unit: jax.Array) -> Objective:
        """Return `‖r / unit‖² / 2`. `unit` is a power of two that keeps this in range."""
        return Objective(_HalfSquare(self, unit), self.space, self.preconditioner(unit), self.box)  # type: ignore[arg-type]

    def preconditioner(self, unit: jax.Array) -> Map | None:
        """Return the caller's `M`, for the residuals `r / unit`."""
        return None if self.M is None else jax.tree_util.Partial(_between_units, self.M, unit)

    def feasible(self, x: PyTree) -> PyTree:
        """Return the nearest point in the box."""
        return x if self.box is None else self.box.project(x)

    def columns(self, x: PyTree) -> PyTree:
        """Estimate the norm of each column of the Jacobian."""
        r, adjoint = reverse_product(self, x)
        return column_norms(adjoint, r, PROBES)


def _between_units(M: Map, unit: jax.Array, v: PyTree) -> PyTree:
    return tree.scale(unit, M(tree.scale(unit, v)))


@pytree
class _HalfSquare:
    """`‖r / unit‖² / 2`, with the aux."""

    residual: Residual
    unit: jax.Array

    def __call__(self, x: PyTree) -> tuple[jax.Array, PyTree]:
        r, aux = self.residual.outputs(x)
        r = tree.scale(over_power_of_two(self.unit), r)
        return self.residual.space.dot(r, r).astype(self.unit.dtype) / 2, aux

    @property
    def output(self) -> PyTree:
        """The types whose precision limits that of the value."""
        return self.residual.fun.fun.inputs[0], self.residual.fun.output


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
