"""Where a sparse matrix has entries, on the host."""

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
        keys = rows.astype(np.int64) * shape[1] + columns
        if np.all(keys[1:] > keys[:-1]):
            positions = np.arange(len(keys))
        else:
            keys, positions = np.unique(keys, return_inverse=True)
            rows, columns = np.divmod(keys, shape[1])
        indptr = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
        return cls(indptr, columns, shape), positions

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))

    def to_scipy(self, values: np.ndarray) -> Any:
        """Return a CSR array of these values that shares no memory with the arguments."""
        import scipy.sparse

        return scipy.sparse.csr_array((values, self.indices, self.indptr), self.shape, copy=True)
