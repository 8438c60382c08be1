"""A self-adjoint system as the solvers see it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged
from jaxcg.core.struct import PyTree, pytree

Map = Callable[[PyTree], PyTree]


@pytree
class System:
    """An operator, its preconditioner and their inner product.

    Attributes:
        A: An operator, or any callable pytree such as `jax.tree_util.Partial`.
        M: Likewise, an approximate inverse of `A`; or None.
        space: The inner product in which both are self-adjoint.
        null: An orthonormal basis of the directions that are projected out, or None.
        coarse: The same system for vectors of a lower precision, if the iterations are to run on those.
    """

    A: Map
    M: Map | None = None
    space: Space = Space()
    null: PyTree = None
    coarse: "System | None" = None

    def apply(self, v: PyTree) -> PyTree:
        """Return `A v` in the dtypes of `v`."""
        return tree.cast(self.A(v), v)

    def precondition(self, r: PyTree) -> PyTree:
        """Return `M r` in the dtypes of `r`."""
        return r if self.M is None else self.project(tree.cast(self.M(r), r))

    def project(self, v: PyTree) -> PyTree:
        """Remove the null space from `v`."""
        if self.null is None:
            return v
        return tree.sub(v, basis.combine(self.null, basis.dots(self.space, self.null, v)))

    def typical_eigenvalue(self, like: PyTree) -> jax.Array:
        """Return a value from within the spectrum of `M A`."""
        r = self.project(tree.noise(like))
        z = self.precondition(r)
        z = tree.scale(1 / (size := self.space.norm(z)), z)
        return size * self.space.dot(z, self.apply(z)) / self.space.dot(r, z)

    def without(self, vectors: PyTree, like: PyTree) -> "System":
        """Return the system with the span of the stacked `vectors` as its null space."""
        if vectors is None:
            return self
        null = tree.cast(vectors, like)
        if basis.is_complex(like):
            null = basis.join(null, tree.scale(self._commutes_with_i(like), basis.times_i(null)))
        return dataclasses.replace(self, null=basis.orthonormalise(self.space, null)[0])

    def for_iterating(self, dtype: Any) -> "System":
        """Return the system for vectors lowered to `dtype`, with its stored arrays lowered as well."""
        if self.coarse is None:
            return self
        return lower(dataclasses.replace(self.coarse, null=self.null), dtype)

    def _commutes_with_i(self, like: PyTree) -> jax.Array:
        # A matrix does. The Hessian of a real function does not, and `i v` is no null vector of it.
        system, v = jax.lax.stop_gradient(self), control_flow.vary_like(tree.noise(like), like)
        turned = basis.times_i(system.apply(v))
        gap = system.space.norm(tree.sub(system.apply(basis.times_i(v)), turned))
        return gap <= tree.epsilon(v) ** 0.5 * system.space.norm(turned)


def lower(v: PyTree, dtype: Any) -> PyTree:
    """Round floating-point leaves to the precision of `dtype`. Traced functions keep their own types."""

    def leaf(a: Any) -> Any:
        if isinstance(a, Staged) or not jnp.issubdtype(a.dtype, np.inexact):
            return a
        return a.astype(tree.promote(dtype, np.complex64) if jnp.iscomplexobj(a) else dtype)

    return v if dtype is None else jax.tree.map(leaf, v, is_leaf=lambda a: isinstance(a, Staged))
