"""A sparse matrix inside a preconditioner, without the indices that an operator keeps for its users."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg.core.struct import pytree
from jaxcg.operators.sparse import Pattern
from jaxcg.operators.sparse.costs import best_design
from jaxcg.operators.sparse.layouts import Design, Layout, Stored, arrange, take
from jaxcg.operators.sparse.matrix import slot_count, split
from jaxcg.preconditioners._shared.matrix import numbered


@pytree
class LaidOut:
    """The entries in a layout, and for each slot the number of its entry, or 0 for padding."""

    layout: Layout
    stored: Stored
    numbers: Stored | None

    @classmethod
    def of(cls, positions: Any, values: np.ndarray, design: Design | None = None) -> "LaidOut":
        """Lay out, on the host, a canonical CSR matrix of positions in `values`, whose first is zero."""
        pattern = Pattern(positions.indptr, positions.indices, positions.shape)
        layout, slots = arrange(pattern, design or best_design(pattern, values.dtype.kind == "c"))
        return cls.into(layout, slots, positions.data, values)

    @classmethod
    def into(cls, layout: Layout, slots: np.ndarray, positions: np.ndarray, values: np.ndarray) -> "LaidOut":
        """Put `values[positions]` into these slots."""
        numbers = np.zeros(slot_count(layout), np.uint32)
        numbers[slots] = positions
        return cls(layout, split(values[numbers], layout), split(numbers, layout))

    @classmethod
    def fixed(cls, csr: Any) -> "LaidOut":
        """Lay out a matrix whose values never change."""
        csr = csr.sorted_indices()
        return dataclasses.replace(cls.of(numbered(csr), np.pad(csr.data, (1, 0))), numbers=None)

    def load(self, values: jax.Array) -> "LaidOut":
        return dataclasses.replace(
            self, stored=jax.tree.map(lambda numbers: take(values, numbers), self.numbers)
        )

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.layout.multiply(self.stored, x)
