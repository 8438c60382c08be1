"""Dense matrices."""

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.devices import matmul
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.boundary import Boundary


@pytree
class Dense(Operator):
    """A matrix with every entry stored. `boundary` is the form that it had when it was converted."""

    matrix: jax.Array
    boundary: Boundary = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape[-2:]
        return rows, columns

    def __call__(self, v: jax.Array) -> jax.Array:
        v = jnp.asarray(v)
        dtype = tree.promote(self.matrix.dtype, v.dtype)
        return matmul(self.matrix.astype(dtype), v.astype(dtype))

    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.matrix)

    def with_values(self, data: jax.Array) -> "Dense":
        data = jnp.asarray(data)
        if data.size != self.matrix.size:
            raise ValueError(f"`data` must hold all {self.matrix.size} entries by rows, but has {data.size}.")
        return Dense(data.reshape(self.matrix.shape), self.boundary)

    def _isolated(self) -> jax.Array:
        """Tell which rows, or which columns if that is the form, have one nonzero entry."""
        return jnp.count_nonzero(self.matrix, axis=1 if self.boundary == "rows" else 0) == 1
