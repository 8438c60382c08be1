"""A sparse matrix whose pattern was known when it was converted."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.devices import replicated, sharded_like
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.boundary import Boundary
from jaxcg.operators.sparse.layouts import Layout, Stored
from jaxcg.operators.sparse.pattern import Pattern


@pytree
class Structure:
    """All of a sparse matrix but its values: the layout, and the slots in which it keeps the entries.

    A slot past the last stands for an entry that does not exist. Such entries pad `indices` and `slots`
    where the matrices of several devices must have one shape.
    """

    layout: Layout
    indptr: jax.Array
    indices: jax.Array
    slots: jax.Array
    source_slots: jax.Array
    diagonal_slots: jax.Array
    source_shape: tuple[int, ...] = static()


@pytree
class Sparse(Operator):
    """A sparse matrix in the layout that suits its pattern. `as_operator` makes one.

    `boundary` is the form that it had when it was converted. `has_diagonal` is true if its pattern is known
    to hold the whole diagonal.
    """

    stored: Stored
    structure: Structure
    boundary: Boundary = static(default=None)
    has_diagonal: bool = static(default=False)

    def _summary(self) -> str:
        return f"{super()._summary()}, with {self.structure.slots.size:,} entries of {self.dtype}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.structure.layout.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self.stored.padded.dtype

    def __call__(self, v: jax.Array) -> jax.Array:
        return _product(self.structure.layout, self.stored, as_operand(v, self.shape))

    def diagonal(self) -> jax.Array:
        return read(self.stored, self.structure.diagonal_slots)

    def with_values(self, data: jax.Array) -> "Sparse":
        data = as_values(data, self.structure.source_shape)
        return dataclasses.replace(
            self, stored=store(self.structure.layout, self.structure.source_slots, data)
        )

    def values(self) -> jax.Array:
        """Return the entries in the order of `pattern()`. Traceable and differentiable."""
        return read(self.stored, self.structure.slots)

    def pattern(self) -> Pattern:
        """Return the canonical pattern, on the host."""
        require_concrete(self.structure, "pattern")
        indptr, indices = jax.device_get((self.structure.indptr, self.structure.indices))
        return Pattern(indptr, indices[: indptr[-1]], self.shape)

    def to_scipy(self) -> Any:
        """Return a copy as a canonical SciPy CSR array."""
        require_concrete(self, "entries")
        stored, slots = jax.device_get((self.stored, self.structure.slots))
        flat, pattern = np.concatenate([part.ravel() for part in stored]), self.pattern()
        return pattern.to_scipy(flat[slots[: len(pattern.indices)]])

    def _isolated(self) -> jax.Array:
        """Tell which rows, or which columns if that is the form, have one nonzero entry."""
        marks = jax.tree.map(lambda a: (a != 0).astype(np.float32), self.stored)
        count, ones = (
            functools.partial(self.structure.layout.multiply, marks),
            jnp.ones(self.shape[0], np.float32),
        )
        return (count(ones) if self.boundary == "rows" else jax.linear_transpose(count, ones)(ones)[0]) == 1

    def _result_type(self, like: Any) -> Any:
        if self.shape[0] == self.shape[1] and self.dtype == like.dtype:
            return jax.typeof(like)
        return super()._result_type(like)


def as_operand(v: Any, shape: tuple[int, int]) -> jax.Array:
    """Require a vector, or vectors side by side, that a matrix of this shape can multiply."""
    v = v if isinstance(v, jax.Array) else jnp.asarray(v)
    if v.ndim not in (1, 2) or len(v) != shape[1]:
        raise ValueError(
            f"A matrix of shape {shape} multiplies `v` of shape ({shape[1]},) or ({shape[1]}, k), but `v` "
            f"has shape {v.shape}."
        )
    return v


def as_values(data: Any, shape: tuple[int, ...]) -> jax.Array:
    """Require new entries for a matrix whose `data` had this shape."""
    data = as_vector(jnp.asarray(data) if isinstance(data, list | tuple) else data, "data")
    if data.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"`data` must have the shape of the original `A.data`, {shape}, but has {data.shape}. For "
            "another pattern, convert the new matrix with `as_operator`."
        )
    return data


def require_concrete(value: Any, what: str) -> None:
    if tree.is_traced(value):
        raise TypeError(
            f"`A` is traced, so its {what} cannot be read on the host. Build the preconditioner outside "
            "`jit` and `grad`, and call its `refresh(A)` inside."
        )


def split(flat: Any, layout: Layout) -> Stored:
    """Cut the contents of all slots into the parts of `layout`."""
    ends = np.cumsum([math.prod(shape) for shape in layout.stored_shapes])
    parts = (np if isinstance(flat, np.ndarray) else jnp).split(flat, ends[:-1])
    return Stored(*(part.reshape(shape) for part, shape in zip(parts, layout.stored_shapes, strict=True)))


def slot_count(layout: Layout) -> int:
    return sum(map(math.prod, layout.stored_shapes))


@jax.jit
def store(layout: Layout, slots: jax.Array, data: jax.Array) -> Stored:
    """Add each value into its slot."""
    flat = jnp.zeros(slot_count(layout), data.dtype)
    return split(flat.at[slots].add(replicated(data).ravel(), mode="drop") if flat.size else flat, layout)


@jax.jit
def read(stored: Stored, slots: jax.Array) -> jax.Array:
    """Return the contents of these slots."""
    flat = jnp.concatenate([part.ravel() for part in stored])
    return flat.at[slots].get(mode="fill", fill_value=0) if flat.size else jnp.zeros(slots.shape, flat.dtype)


@jax.jit
def _product(layout: Layout, stored: Stored, v: jax.Array) -> jax.Array:
    y = layout.multiply(stored, replicated(v)).astype(tree.promote(stored.padded.dtype, v.dtype))
    return sharded_like(y, v) if y.shape == v.shape else y
