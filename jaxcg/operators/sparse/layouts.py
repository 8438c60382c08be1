"""How a sparse matrix is stored and multiplied: as the sum of up to three parts.

1. Well-filled diagonals. They need no indices, and read the vector in order.
2. The first few occupied columns of each strip, padded with zeros to one width. A strip is one row, or a few
   adjacent rows with much the same columns: these share their indices, and form a small dense block.
3. The overflow: what remains of the long strips, in chunks of one width that are then added to their rows.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import by_platform, set_up_platform, single_cpu
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.pattern import Pattern

# Up to this many diagonals, testing the bounds of each read is quicker than padding a copy of the vector.
_MOST_DIAGONALS_WITHOUT_COPY = 7


class Design(NamedTuple):
    """The choices that make a layout. Any design can hold any matrix.

    Attributes:
        offsets: The diagonals that are stored whole, in rising order; those above the main one are positive.
        height: The rows in a strip.
        width: The columns in a padded strip.
        chunk: The columns in a chunk of the overflow.
        interleaved: Whether strips of one row are stored a column at a time, so that adjacent entries
            in memory belong to adjacent rows. Otherwise each strip's entries lie together.
    """

    offsets: tuple[int, ...] = ()
    height: int = 1
    width: int = 0
    chunk: int = 1
    interleaved: bool = True

    @property
    def by_columns(self) -> bool:
        return self.interleaved and self.height == 1


class Stored(NamedTuple):
    """The entries of the three parts. A slot is a position in their concatenation."""

    diagonals: jax.Array
    padded: jax.Array
    overflow: jax.Array


@pytree
class Layout:
    """The indices of the three parts.

    `first_chunks` has each strip's first chunk, or the number of chunks. No strip has over `2 ** doublings`.
    """

    padded_columns: jax.Array
    overflow_columns: jax.Array
    overflow_strips: jax.Array
    first_chunks: jax.Array
    doublings: int = static()
    design: Design = static()
    shape: tuple[int, int] = static()

    @property
    def stored_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the arrays in `Stored`."""
        height = self.design.height
        shapes = self.padded_columns.shape[-2:], self.overflow_columns.shape[-2:]
        blocks = shapes if self.design.by_columns else [(lines, height, width) for lines, width in shapes]
        return (len(self.design.offsets), self.shape[0]), *blocks

    def multiply(self, stored: Stored, x: jax.Array, *added: jax.Array) -> jax.Array:
        """Return the product with `x`, of shape `(n,)` or `(n, k)`, plus any `added`, in at least float32."""
        x = x.astype(tree.promote(stored.padded.dtype, x.dtype, np.float32))
        rows, batch = self.shape[0], x.shape[1:]
        total = lambda terms: _total(terms) if terms else jnp.zeros_like(x, shape=(rows, *batch))
        if not any(part.size for part in stored) or not x.size:
            return total(added)
        terms = [*added, *_diagonal_terms(stored.diagonals, self.design.offsets, x, rows)]
        if self.design.height == 1:
            y = total(terms + self._column_terms(stored.padded, self.padded_columns, x))
            if stored.overflow.size:
                y = self._add_chunks(y, _total(self._column_terms(stored.overflow, self.overflow_columns, x)))
            return y
        y = _block_products(stored.padded, self.padded_columns, x)
        if stored.overflow.size:
            y = self._add_chunks(y, _block_products(stored.overflow, self.overflow_columns, x))
        return total([*terms, y.reshape(-1, *batch)[:rows]])

    def _column_terms(self, values: jax.Array, columns: jax.Array, x: jax.Array) -> list[jax.Array]:
        # Written out, the terms fuse into one loop. A sum over a short axis is several times slower.
        axis = 0 if self.design.by_columns else 1
        pairs = (jnp.unstack(a.reshape(columns.shape), axis=axis) for a in (values, columns))
        return [_times(v, take(x, c)) for v, c in zip(*pairs, strict=True)]

    def _add_chunks(self, y: jax.Array, sums: jax.Array) -> jax.Array:
        return by_platform(self, y, sums, tpu=Layout._add_by_gather, default=Layout._add_by_scatter)

    def _add_by_scatter(self, y: jax.Array, sums: jax.Array) -> jax.Array:
        return add_at(y, self.overflow_strips, sums, are_sorted=True)

    def _add_by_gather(self, y: jax.Array, sums: jax.Array) -> jax.Array:
        """Add each strip's chunks into its first by a segmented scan. A TPU scatters one entry at a time."""
        strips, count = lax.broadcast_in_dim(self.overflow_strips, sums.shape, (0,)), len(sums)
        for distance in (2**k for k in range(self.doublings)):
            sums += jnp.where(_window(strips, distance, count) == strips, _window(sums, distance, count), 0)
        return y + take(_window(sums, 0, count + 1), self.first_chunks)


def take(x: jax.Array, indices: jax.Array) -> jax.Array:
    """Return `x[indices]` without the tests for negative and excessive indices."""
    batch = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    numbers = lax.GatherDimensionNumbers(batch, collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(x, indices[..., None], numbers, (1, *x.shape[1:]), mode="promise_in_bounds")


def add_at(x: jax.Array, indices: jax.Array, values: jax.Array, are_sorted: bool = False) -> jax.Array:
    """Return `x.at[indices].add(values)` for a list of indices, likewise without tests."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, x.ndim)), (0,), (0,))
    return lax.scatter_add(
        x, indices[:, None], values, numbers, indices_are_sorted=are_sorted, mode="promise_in_bounds"
    )


def _diagonal_terms(values: jax.Array, offsets: tuple[int, ...], x: jax.Array, rows: int) -> list[jax.Array]:
    first = 0
    if len(offsets) > _MOST_DIAGONALS_WITHOUT_COPY:
        first = offsets[0]
        x = _window(x, first, rows + offsets[-1] - first)
    return [_times(v, _window(x, k - first, rows)) for v, k in zip(jnp.unstack(values), offsets, strict=True)]


def _window(x: jax.Array, start: int, length: int) -> jax.Array:
    """Return the rows of `x` from `start` on, with zeros for those that it lacks."""
    low, high = (min(max(end, 0), len(x)) for end in (start, start + length))
    part, before = lax.slice_in_dim(x, low, high), min(max(-start, 0), length)
    widths = [(before, length - before - len(part), 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return part if len(part) == length else lax.pad(part, np.zeros((), x.dtype), widths)


def _block_products(values: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
    numbers = (((2,), (1,)), ((0,), (0,)))
    return lax.dot_general(values.astype(x.dtype), take(x, columns), numbers, precision=lax.Precision.HIGHEST)


def _times(values: jax.Array, x: jax.Array) -> jax.Array:
    return lax.mul(lax.broadcast_in_dim(values.astype(x.dtype), x.shape, (0,)), x)


def _total(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def strips_of(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], height: int
) -> tuple[Pattern, np.ndarray]:
    """Return the columns that these entries occupy in each strip, and the position of each entry there."""
    return Pattern.of(rows // height, columns, (-(-shape[0] // height), shape[1]))


def arrange(pattern: Pattern, design: Design, least_chunks: int = 0) -> tuple[Layout, np.ndarray]:
    """Return the layout of `pattern`, with NumPy leaves, and the slot of each entry."""
    offsets, height, width, chunk, _ = design
    rows, diagonal = pattern.rows, pattern.find_diagonals(offsets)
    slots = diagonal * pattern.shape[0] + rows
    rest = np.flatnonzero(diagonal < 0)

    occupied, position = strips_of(rows[rest], pattern.indices[rest], pattern.shape, height)
    strips, strip = occupied.shape[0], occupied.rows
    chunks = -(-np.maximum(np.diff(occupied.indptr) - width, 0) // chunk)
    owners = np.repeat(np.arange(strips), chunks)
    owners = np.pad(owners, (0, max(0, least_chunks - len(owners))), constant_values=strips - 1)

    # Each occupied column has a line (its strip, or its chunk if it overflows) and a place in that line.
    place = np.arange(len(strip)) - occupied.indptr[strip]
    over = place >= width
    line = np.where(over, (np.cumsum(chunks) - chunks)[strip] + (place - width) // chunk, strip)
    place = np.where(over, (place - width) % chunk, place)
    if design.by_columns:
        shapes = (width, strips), (chunk, len(owners))
        index = over * (strips * width) + place * np.where(over, len(owners), strips) + line
        slots[rest] = index
    else:
        shapes, length = ((strips, width), (len(owners), chunk)), np.where(over, chunk, width)
        start = over * (strips * width) + line * length
        index = start + place
        slots[rest] = (start * height + place)[position] + rows[rest] % height * length[position]
    slots[rest] += len(offsets) * pattern.shape[0]

    columns: np.ndarray = np.zeros(strips * width + len(owners) * chunk, _index_type(pattern.shape))
    columns[index] = occupied.indices
    padded, overflow = map(np.reshape, np.split(columns, [strips * width]), shapes)
    firsts = np.where(chunks > 0, np.cumsum(chunks) - chunks, len(owners))[: strips if len(owners) else 0]
    indices: Any = padded, overflow, owners.astype(np.int32), firsts.astype(np.uint32)
    doublings = (int(chunks.max(initial=1)) - 1).bit_length()
    return Layout(*indices, doublings=doublings, design=design, shape=pattern.shape), slots  # type: ignore[misc]


def _index_type(shape: tuple[int, int]) -> type:
    # Accelerators would widen 16 bits in each product, and XLA aborts on them when it shards a gather.
    narrow = shape[1] < 2**15 and set_up_platform() == "cpu" and single_cpu()
    return np.uint16 if narrow else np.uint32
