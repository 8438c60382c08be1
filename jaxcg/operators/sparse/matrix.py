"""A sparse matrix whose pattern was known when it was converted."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.sparse.layouts import Layout, plan
from jaxcg.operators.sparse.pattern import Pattern


@pytree
class Sparse(Operator):
    """A sparse matrix in the layout that suits its pattern."""

    stored: jax.Array
    layout: Layout
    indptr: jax.Array
    indices: jax.Array
    slots: jax.Array
    source_slots: jax.Array
    diagonal_slots: jax.Array
    matrix_shape: tuple[int, int] = static()

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, data: Any, shape: tuple[int, int]) -> "Sparse":
        pattern, positions = Pattern.of(rows, columns, shape)
        layout, slots, size = plan(pattern)
        diagonal = np.full(min(shape), size)
        on = pattern.rows == pattern.indices
        diagonal[pattern.indices[on]] = slots[on]
        with jax.ensure_compile_time_eval():
            parts = layout, pattern.indptr, pattern.indices, slots, slots[positions], diagonal
            parts = jax.tree.map(lambda a: jnp.asarray(a.astype(np.int32)), parts)
            return cls(jnp.zeros(size), *parts, shape).with_values(data)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix_shape

    def __call__(self, v: jax.Array) -> jax.Array:
        v = jnp.asarray(v)
        dtype = tree.promote(self.stored.dtype, v.dtype)
        return self.layout.multiply(self.stored.astype(dtype), v.astype(dtype))

    def diagonal(self) -> jax.Array:
        return self.stored.at[self.diagonal_slots].get(mode="fill", fill_value=0)

    def with_values(self, data: Any) -> "Sparse":
        data = as_vector(data, "data")
        return dataclasses.replace(
            self, stored=jnp.zeros(self.stored.size, data.dtype).at[self.source_slots].add(data)
        )

    def values(self) -> jax.Array:
        """Return the entries in the order of `pattern()`. Traceable and differentiable."""
        return self.stored[self.slots]

    def pattern(self) -> Pattern:
        """Return the canonical pattern on the host."""
        if tree.is_traced(self.indices):
            raise TypeError(
                "The pattern of a traced matrix is unknown. Build outside `jit`, and `refresh` inside."
            )
        return Pattern(np.asarray(self.indptr), np.asarray(self.indices), self.shape)

    def to_scipy(self) -> Any:
        """Return a copy as a canonical SciPy CSR array."""
        if tree.is_traced(self):
            raise TypeError(
                "The values of a traced matrix are unknown. Build outside `jit`, and `refresh` inside."
            )
        return self.pattern().to_scipy(np.asarray(self.stored)[np.asarray(self.slots)])
