"""A sparse matrix whose pattern is traced, so that no layout can be chosen for it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.sparse.formats import Entries
from jaxcg.operators.sparse.layouts import take
from jaxcg.operators.sparse.matrix import as_operand, as_values


@pytree
class Coordinates(Operator):
    """A list of entries in any order. Padding has the first row outside the matrix, and column 0."""

    data: jax.Array
    rows: jax.Array
    columns: jax.Array
    matrix_shape: tuple[int, int] = static()

    @classmethod
    def of(cls, entries: Entries) -> "Coordinates":
        rows, columns, inside = entries.positions()
        rows, columns = jnp.where(inside, rows, entries.shape[0]), jnp.where(inside, columns, 0)
        data = as_values(entries.data, entries.data.shape)
        return cls(data, rows.astype(np.uint32), columns.astype(np.uint32), entries.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix_shape

    def __call__(self, v: jax.Array) -> jax.Array:
        v = as_operand(v, self.shape)
        dtype = tree.promote(self.data.dtype, v.dtype)
        wide = tree.promote(dtype, np.float32)
        y = jnp.zeros((self.shape[0], *v.shape[1:]), wide)
        if not (y.size and v.size):
            return y.astype(dtype)
        x = take(v, self.columns).astype(wide)
        terms = lax.broadcast_in_dim(self.data.ravel().astype(wide), x.shape, (0,)) * x
        return y.at[self.rows].add(terms, mode="drop").astype(dtype)

    def diagonal(self) -> jax.Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.data.ravel(), 0)
        return jnp.zeros(min(self.shape), self.data.dtype).at[self.rows].add(on_diagonal, mode="drop")

    def with_values(self, data: jax.Array) -> "Coordinates":
        return dataclasses.replace(self, data=as_values(data, self.data.shape).reshape(self.data.shape))
