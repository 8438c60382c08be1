"""How a sparse matrix is stored and multiplied: as the sum of up to three parts.

1. Well-filled diagonals. They need no indices, and read the vector in order.
2. The first few tiles of each strip of rows, padded with zeros to one width. A tile is a single entry, or
   a small dense block that needs one index for all its entries.
3. The overflow: what remains of the long strips, in chunks of one width that a scatter adds to their rows.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.pattern import Pattern


class Design(NamedTuple):
    """The choices that make a layout. Any design can hold any matrix.

    Attributes:
        offsets: The diagonals that are stored whole, in rising order; those above the main one are positive.
        tile: The rows and columns of a tile.
        width: The tiles in a padded strip.
        chunk: The tiles in a chunk of the overflow.
    """

    offsets: tuple[int, ...] = ()
    tile: tuple[int, int] = (1, 1)
    width: int = 0
    chunk: int = 1


class Stored(NamedTuple):
    """The entries of the three parts. A slot is a position in their concatenation."""

    diagonals: jax.Array
    padded: jax.Array
    overflow: jax.Array


@pytree
class Layout:
    """The indices of the three parts."""

    padded_columns: jax.Array
    overflow_columns: jax.Array
    overflow_strips: jax.Array
    design: Design = static()
    shape: tuple[int, int] = static()

    @property
    def stored_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the arrays in `Stored`."""
        (height, run), rows = self.design.tile, self.shape[0]
        tiles = lambda shape: shape if height == 1 else (shape[0], height, shape[1] * run)
        return (
            (len(self.design.offsets), rows),
            tiles(self.padded_columns.shape[-2:]),
            tiles(self.overflow_columns.shape[-2:]),
        )

    def multiply(self, stored: Stored, x: jax.Array) -> jax.Array:
        """Return the product with `x`, of shape `(n,)` or `(n, k)`, summed in at least float32."""
        x = x.astype(tree.promote(stored.padded.dtype, x.dtype, np.float32))
        (height, run), rows, batch = self.design.tile, self.shape[0], x.shape[1:]
        terms = _diagonal_terms(stored.diagonals, self.design.offsets, x, rows)
        if height == 1:
            terms += _entry_terms(stored.padded, self.padded_columns, x)
            y = _total(terms, (rows, *batch), x)
            if stored.overflow.size:
                y = self._add_chunks(
                    y, _total(_entry_terms(stored.overflow, self.overflow_columns, x), (), x)
                )
            return y
        runs = _pad_rows(x, 0, -len(x) % run).reshape(-1, run, *batch)
        y = _tile_products(stored.padded, self.padded_columns, runs)
        if stored.overflow.size:
            y = self._add_chunks(y, _tile_products(stored.overflow, self.overflow_columns, runs))
        return _total([*terms, y.reshape(-1, *batch)[:rows]], (), x)

    def _add_chunks(self, y: jax.Array, sums: jax.Array) -> jax.Array:
        return y.at[self.overflow_strips].add(
            sums, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
        )


def take(x: jax.Array, indices: jax.Array) -> jax.Array:
    """Return `x[indices]` without the tests for negative and excessive indices."""
    batch = tuple(range(indices.ndim, indices.ndim + x.ndim - 1))
    numbers = lax.GatherDimensionNumbers(batch, collapsed_slice_dims=(0,), start_index_map=(0,))
    return lax.gather(x, indices[..., None], numbers, (1, *x.shape[1:]), mode="promise_in_bounds")


def _diagonal_terms(values: jax.Array, offsets: tuple[int, ...], x: jax.Array, rows: int) -> list[jax.Array]:
    if not offsets:
        return []
    before = max(0, -offsets[0])
    x = _pad_rows(x, before, max(0, rows + offsets[-1] - len(x)))
    shifted = [lax.slice_in_dim(x, before + offset, before + offset + rows) for offset in offsets]
    return list(map(_times, jnp.unstack(values), shifted))


def _entry_terms(values: jax.Array, columns: jax.Array, x: jax.Array) -> list[jax.Array]:
    # Written out, the terms fuse into one vectorised loop. A sum over a short axis is several times slower.
    return [_times(v, take(x, c)) for v, c in zip(jnp.unstack(values), jnp.unstack(columns), strict=True)]


def _tile_products(values: jax.Array, columns: jax.Array, runs: jax.Array) -> jax.Array:
    strips, _, length = values.shape
    x = take(runs, columns).reshape(strips, length, *runs.shape[2:])
    numbers = (((2,), (1,)), ((0,), (0,)))
    return lax.dot_general(values.astype(x.dtype), x, numbers, precision=lax.Precision.HIGHEST)


def _times(values: jax.Array, x: jax.Array) -> jax.Array:
    return lax.broadcast_in_dim(values.astype(x.dtype), x.shape, (0,)) * x


def _total(terms: list[jax.Array], shape: tuple[int, ...], like: jax.Array) -> jax.Array:
    return functools.reduce(operator.add, terms) if terms else jnp.zeros_like(like, shape=shape)


def _pad_rows(x: jax.Array, before: int, after: int) -> jax.Array:
    widths = [(before, after, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return lax.pad(x, np.zeros((), x.dtype), widths) if before or after else x


def tiles_of(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], tile: tuple[int, int]
) -> tuple[Pattern, np.ndarray]:
    """Return the pattern of the tiles that hold these entries, and the tile of each entry."""
    height, run = tile
    return Pattern.of(rows // height, columns // run, (-(-shape[0] // height), -(-shape[1] // run)))


def arrange(pattern: Pattern, design: Design, least_chunks: int = 0) -> tuple[Layout, np.ndarray]:
    """Return the layout of `pattern`, with NumPy leaves, and the slot of each entry."""
    (height, run), width, chunk = design.tile, design.width, design.chunk
    rows, columns = pattern.rows, pattern.indices
    diagonal = pattern.find_diagonals(design.offsets)
    slots = diagonal * pattern.shape[0] + rows
    rest = np.flatnonzero(diagonal < 0)
    rows, columns = rows[rest], columns[rest]

    tiles, tile_of_entry = tiles_of(rows, columns, pattern.shape, design.tile)
    strips, strip = tiles.shape[0], tiles.rows
    place = np.arange(len(strip)) - tiles.indptr[strip]
    chunks_of_strip = -(-np.maximum(np.diff(tiles.indptr) - width, 0) // chunk)
    owners = np.repeat(np.arange(strips), chunks_of_strip)
    owners = np.pad(owners, (0, max(0, least_chunks - len(owners))), constant_values=strips - 1)

    # Each tile has a line (its strip, or its chunk if it overflows) and a place in that line.
    over = place >= width
    line = np.where(
        over, (np.cumsum(chunks_of_strip) - chunks_of_strip)[strip] + (place - width) // chunk, strip
    )
    place = np.where(over, (place - width) % chunk, place)
    if height == 1:
        shapes = (width, strips), (chunk, len(owners))
        index = place * np.where(over, len(owners), strips) + line
    else:
        shapes = (strips, width), (len(owners), chunk)
        index = line * np.where(over, chunk, width) + place
    index += over * (strips * width)

    slot = index[tile_of_entry]
    if height > 1:
        place, length = place[tile_of_entry], np.where(over, chunk, width)[tile_of_entry]
        slot = ((slot - place) * height + rows % height * length + place) * run + columns % run
    slots[rest] = len(design.offsets) * pattern.shape[0] + slot

    flat = np.zeros(strips * width + len(owners) * chunk, _index_type(pattern.shape))
    flat[index] = tiles.indices
    padded, overflow = map(np.reshape, np.split(flat, [strips * width]), shapes)
    return Layout(padded, overflow, owners.astype(flat.dtype), design, pattern.shape), slots


def _index_type(shape: tuple[int, int]) -> type:
    # Accelerators index with 32 bits, and would widen anything narrower in each product.
    return np.uint16 if max(shape) < 2**15 and jax.default_backend() == "cpu" else np.uint32
