"""A Jacobian or a Hessian that can also be taken at another point."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree


@pytree
class Derivative:
    """The map `v ↦ product(x, v)`.

    Many entries of a derivative vanish at a point such as `x = 0`. A preconditioner that is to be refreshed
    must have room for them, and so looks at a point nearby too.
    """

    product: Staged
    x: PyTree

    @classmethod
    def of(cls, product: Any, x: PyTree) -> "Derivative":
        """Trace `product(x, v)`, with its matrix products at full precision."""
        with jax.default_matmul_precision("highest"):
            return cls(stage(product, x, x), x)

    def __call__(self, v: PyTree) -> PyTree:
        return self.product(self.x, tree.cast(jax.tree.map(jnp.asarray, v), self.x))
