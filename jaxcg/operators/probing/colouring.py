"""The entries of a matrix with a known pattern, from a few products (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour. The product with the sum of their unit vectors then shows each of
their entries in a row of its own. A dense row would need a colour for every column, so it is read from a
product with the transpose instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.struct import pytree, static
from jaxcg.operators.probing.flat import Flat, on_columns
from jaxcg.operators.sparse.layouts import take

# Products are taken this many at a time, which shares the reading of indices at little cost in memory.
_BATCH = 4
# A row is dense if it is longer than this, and than so many times the mean. At most so many are set apart.
_LONG, _TIMES_THE_MEAN, MOST_DENSE = 50, 8, 256
# A node has at most this many unknowns, and its blocks are this full.
_MOST_PER_NODE, _FILLED = 6, 0.85


@pytree
class _Products:
    """One product for each colour, taken in batches, and the entries of them that are kept.

    Attributes:
        colours: That of each column, or -1.
        rows: The places to keep in the flattened products, batch after batch, and `length` more as padding.
        starts: Where the places of each batch begin. No batch has more than `length`.
    """

    colours: Any
    rows: Any
    starts: Any
    length: int = static()
    count: int = static()

    @classmethod
    def of(cls, colours: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple["_Products", np.ndarray]:
        """Also return where each of these entries stands in the result of `read`."""
        batches, within = np.divmod(colours[columns], _BATCH)
        order, places = np.argsort(batches, kind="stable"), np.empty(len(rows), np.int32)
        places[order] = np.arange(len(rows))
        counts = np.bincount(batches, minlength=1)
        length, count = int(counts.max()), int(colours[columns].max(initial=0)) + 1
        kept, starts = np.pad((_BATCH * rows + within)[order], (0, length)), np.cumsum(counts) - counts
        return cls(
            colours.astype(np.int32), kept.astype(np.int32), starts.astype(np.int32), length, count
        ), places

    def read(self, apply: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
        """Take the batches in turn. Each writes `length` entries, and the next overwrites the surplus."""

        @jax.checkpoint
        def entries(first: jax.Array, start: jax.Array) -> jax.Array:
            numbers = first + jnp.arange(_BATCH, dtype=np.int32)
            products = on_columns(apply, (self.colours[:, None] == numbers[None, :]).astype(dtype))
            return take(products.ravel(), lax.dynamic_slice_in_dim(self.rows, start, self.length)).astype(
                dtype
            )

        def write(found: jax.Array, trip: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return lax.dynamic_update_slice_in_dim(found, entries(*trip), trip[1], 0), None

        trips = _BATCH * jnp.arange(len(self.starts), dtype=np.int32), self.starts
        return lax.scan(write, jnp.zeros(len(self.rows), dtype), trips)[0]


@pytree
class Colouring:
    """How to read the entries of one canonical pattern.

    Attributes:
        by_rows: The products with the transpose, if there are dense rows.
        places: Where each entry stands among the results of both kinds.
        mirrored: For a Hermitian matrix, whether an entry is the conjugate of the one that was read.
    """

    by_columns: _Products
    by_rows: _Products | None
    places: Any
    mirrored: Any = None

    @classmethod
    def of(cls, pattern: Any, hermitian: bool = False) -> "Colouring":
        """Colour a SciPy CSR pattern with sorted rows. The leaves are NumPy arrays."""
        rows, columns = row_numbers(pattern), pattern.indices
        if hermitian:
            colours = _symmetric_colours(pattern)
            mirrored = (colours[columns] > colours[rows]) | (
                (colours[columns] == colours[rows]) & (columns > rows)
            )
            row, column = np.where(mirrored, (columns, rows), (rows, columns))
            keys, same = np.unique(row.astype(np.int64) * len(colours) + column, return_inverse=True)
            products, places = _Products.of(colours, *np.divmod(keys, len(colours)))
            return cls(products, None, places[same], mirrored)
        is_dense = dense_rows(pattern)
        apart, places = is_dense[rows], np.empty(len(rows), np.int32)
        by_columns, places[~apart] = _Products.of(
            column_colours(pattern[~is_dense]), rows[~apart], columns[~apart]
        )
        if not apart.any():
            return cls(by_columns, None, places)
        by_rows, later = _Products.of(
            np.where(is_dense, np.cumsum(is_dense) - 1, -1), columns[apart], rows[apart]
        )
        places[apart] = len(by_columns.rows) + later
        return cls(by_columns, by_rows, places)

    @property
    def count(self) -> int:
        """The number of products."""
        return sum(part.count for part in (self.by_columns, self.by_rows) if part is not None)

    def entries(self, A: Flat, dtype: Any) -> jax.Array:
        """Return the entries of `A` on the pattern. This is traceable and differentiable."""
        if not self.places.size:
            return jnp.zeros(0, dtype)
        found = self.by_columns.read(A, dtype)
        if self.by_rows is not None:
            found = jnp.concatenate([found, self.by_rows.read(A.transposed, dtype)])
        found = take(found, self.places)
        return found if self.mirrored is None else jnp.where(self.mirrored, found.conj(), found)


def row_numbers(csr: Any) -> np.ndarray:
    """Return the row of each entry."""
    return np.repeat(np.arange(len(csr.indptr) - 1, dtype=np.int32), np.diff(csr.indptr))


def ones_on(pattern: Any) -> Any:
    """Return a canonical CSR array with 32-bit indices, and True for each stored entry."""
    import scipy.sparse

    coo = scipy.sparse.coo_array(pattern)
    positions = tuple(a.astype(np.int32) for a in coo.coords)
    return scipy.sparse.csr_array((np.ones(coo.nnz, bool), positions), coo.shape)


def on_pattern(matrix: Any, pattern: Any) -> Any:
    """Return the matrix with exactly the entries of the pattern stored, zeros included."""
    pattern = ones_on(pattern)
    values = (
        matrix.tocsr()[row_numbers(pattern), pattern.indices] if pattern.nnz else np.zeros(0, matrix.dtype)
    )
    return type(pattern)((values, pattern.indices, pattern.indptr), pattern.shape)


def dense_rows(pattern: Any) -> np.ndarray:
    """Tell which rows are among the few that are far longer than the others."""
    lengths = np.diff(pattern.indptr)
    beyond_the_few = np.sort(lengths)[-MOST_DENSE - 1] if len(lengths) > MOST_DENSE else 0
    return lengths > max(_LONG, _TIMES_THE_MEAN * lengths.mean(), beyond_the_few)


def column_colours(pattern: Any) -> np.ndarray:
    """Return a colour for each column, such that no row meets a colour twice."""
    from pyamg.graph import vertex_coloring

    size, nodes = _on_nodes(pattern, both_axes=False)
    return _of_unknowns(vertex_coloring(_graph(nodes.T @ nodes), "MIS"), size)


def _symmetric_colours(pattern: Any) -> np.ndarray:
    """Colour the columns of a symmetric pattern (Powell and Toint, 1979).

    Once some columns are known, so are the same rows. The later colours may therefore ignore those rows.
    """
    from pyamg.graph import maximal_independent_set
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, nodes = _on_nodes(pattern, both_axes=True)
    is_dense = dense_rows(nodes)
    colours, count = np.cumsum(is_dense) - 1, int(is_dense.sum())
    # Fewer colours are needed if neighbours come one after another, and the longest rows first.
    left = reverse_cuthill_mckee(_graph(nodes), symmetric_mode=True)
    left = left[~is_dense[left]]
    nodes = nodes[left][:, left]
    while left.size:
        order = np.argsort(-np.diff(nodes.indptr), kind="stable")
        left, nodes = left[order], nodes[order][:, order]
        chosen = maximal_independent_set(_graph(nodes @ nodes), "serial") == 1
        colours[left[chosen]], count = count, count + 1
        left, nodes = left[~chosen], nodes[~chosen][:, ~chosen]
    return _of_unknowns(colours, size)


def _on_nodes(pattern: Any, both_axes: bool) -> tuple[int, Any]:
    """Return the number of consecutive unknowns that share their pattern, and the pattern of such nodes."""
    import scipy.sparse

    pattern = scipy.sparse.csr_array(
        (np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), pattern.shape
    )
    # A sample of rows from the middle is taken as typical.
    sample = pattern[pattern.shape[0] // 2 :][:1000]
    for size in range(_MOST_PER_NODE, 1, -1):
        if pattern.shape[1] % size == 0 and sample.nnz >= _FILLED * sample.tobsr((1, size)).data.size > 0:
            blocks = pattern.tobsr((size if both_axes else 1, size))
            shape = len(blocks.indptr) - 1, pattern.shape[1] // size
            return size, scipy.sparse.csr_array(
                (np.ones(len(blocks.indices), bool), blocks.indices, blocks.indptr), shape
            )
    return 1, pattern


def _of_unknowns(colours: np.ndarray, size: int) -> np.ndarray:
    return (size * colours[:, None] + np.arange(size)).ravel().astype(np.int32)


def _graph(pattern: Any) -> Any:
    """PyAMG needs 32-bit indices."""
    csr = pattern.tocsr()
    return type(csr)((csr.data, csr.indices.astype(np.int32), csr.indptr.astype(np.int32)), csr.shape)
