"""Where a sparse matrix has entries, on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """The positions of the entries in canonical order: by row, then by column, each position once."""

    indptr: np.ndarray
    indices: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> tuple["Pattern", np.ndarray]:
        """Return the pattern of entries given in any order, and the canonical position of each."""
        keys = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
        positions = np.arange(len(keys))
        if not np.all(keys[1:] > keys[:-1]):
            # The keys mostly come as long sorted runs, which the stable sort merges in near-linear time.
            order = np.argsort(keys, kind="stable")
            first = np.diff(keys[order], prepend=-1) > 0
            positions[order] = np.cumsum(first) - 1
            rows, columns = rows[order[first]], columns[order[first]]
        indptr = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
        return cls(indptr, columns, shape), positions

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))

    def find_diagonals(self, offsets: Sequence[int]) -> np.ndarray:
        """Return for each entry the place of its diagonal in `offsets`, or -1."""
        places = np.full(sum(self.shape) + 1, -1)
        places[np.array(offsets, int)] = np.arange(len(offsets))
        return places[self.indices - self.rows]

    def to_scipy(self, values: np.ndarray) -> Any:
        """Return a CSR array of these values that shares no memory with the arguments."""
        import scipy.sparse

        # SciPy has no half precision.
        values = values.astype(np.float32) if values.dtype.itemsize < 4 else values
        return scipy.sparse.csr_array((values, self.indices, self.indptr), self.shape, copy=True)
