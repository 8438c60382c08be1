"""The sparse formats of SciPy and JAX, read as lists of entries in the order of `A.data`."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree


class Entries(NamedTuple):
    """A sparse matrix as its owner stores it.

    Attributes:
        data: The values, of any shape.
        structure: The index arrays, which with `locate` and the shapes determine the pattern.
        locate: Gives the rows and columns, in shapes that broadcast to that of `data`.
        padded: Whether positions outside the matrix are padding, and not a mistake.
    """

    data: Any
    shape: tuple[int, int]
    structure: tuple[Any, ...]
    locate: Callable[..., tuple[Any, Any]]
    padded: bool = False

    def positions(self) -> tuple[Any, Any, Any]:
        """Return the row and column of each value, flat, and whether that is inside the matrix."""
        xp = jnp if tree.is_traced(self.structure) else np
        structure = self.structure if xp is jnp else jax.device_get(self.structure)
        located = self.locate(xp, self, *(a.astype(int) for a in structure))
        rows, columns = (xp.broadcast_to(a, self.data.shape).ravel() for a in located)
        return (
            rows,
            columns,
            (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1]),
        )


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Like `isinstance`, but a module that nobody has imported stays unimported."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def entries_of(A: Any, name: str) -> Entries | None:
    """Return the entries of a sparse matrix, or None if `A` is something else."""
    from_scipy = is_instance(A, "scipy.sparse", "sparray", "spmatrix")
    if not (from_scipy or is_instance(A, "jax.experimental.sparse", "JAXSparse")):
        return None
    if len(A.shape) != 2:
        raise ValueError(
            f"`{name}` must be a matrix, but is sparse with shape {A.shape}. Use `jax.vmap` for a batch."
        )
    shape = int(A.shape[0]), int(A.shape[1])
    if from_scipy:
        A = A if A.format in ("csr", "csc", "bsr", "dia") else A.tocoo(copy=False)
        if A.format == "coo":
            return Entries(A.data, shape, (A.row, A.col), coordinates)
        if A.format == "dia":
            return Entries(A.data, shape, (A.offsets,), _dia, padded=True)
        return Entries(
            A.data, shape, (A.indptr, A.indices), {"csr": _csr, "csc": _csc, "bsr": _bsr}[A.format]
        )
    if is_instance(A, "jax.experimental.sparse", "BCSR"):
        return Entries(A.data, shape, (A.indptr, A.indices), _csr, padded=True)
    if is_instance(A, "jax.experimental.sparse", "BCOO"):
        return Entries(A.data, shape, (A.indices,), _bcoo, padded=True)
    raise TypeError(f"`{name}` is a {type(A).__name__}, a format that JAX has retired. Use BCOO or BCSR.")


def coordinates(xp: Any, entries: Entries, rows: Any, columns: Any) -> tuple[Any, Any]:
    """The `locate` of a list of rows and columns."""
    return rows, columns


def _csr(xp: Any, entries: Entries, indptr: Any, indices: Any) -> tuple[Any, Any]:
    # Entries past the last row's end are padding, and get the first row outside the matrix.
    count = len(indices)
    ends = (
        np.bincount(indptr[1:], minlength=count) if xp is np else jnp.bincount(indptr[1:], length=count + 1)
    )
    return xp.cumsum(ends[:count]), indices


def _csc(xp: Any, entries: Entries, indptr: Any, indices: Any) -> tuple[Any, Any]:
    return _csr(xp, entries, indptr, indices)[::-1]


def _bsr(xp: Any, entries: Entries, indptr: Any, indices: Any) -> tuple[Any, Any]:
    (_, height, width), (rows, columns) = entries.data.shape, _csr(xp, entries, indptr, indices)
    down, across = np.ogrid[:height, :width]
    return rows[:, None, None] * height + down, columns[:, None, None] * width + across


def _dia(xp: Any, entries: Entries, offsets: Any) -> tuple[Any, Any]:
    columns = np.arange(entries.data.shape[1])
    return columns - offsets[:, None], columns


def _bcoo(xp: Any, entries: Entries, indices: Any) -> tuple[Any, Any]:
    # The axes of the matrix are first those of a batch, then the sparse ones, then the dense ones.
    batch, sparse = indices.ndim - 2, indices.shape[-1]
    dense = 2 - batch - sparse
    axes = [np.arange(n) for n in entries.shape]
    located = [axes[k].reshape((-1,) + (1,) * (batch - k + dense)) for k in range(batch)]
    for k in range(sparse):
        index = indices[..., k].reshape(indices.shape[:-1] + (1,) * dense)
        located.append(xp.where(index < 0, index + entries.shape[batch + k], index))
    located += [axes[k].reshape((-1,) + (1,) * (1 - k)) for k in range(batch + sparse, 2)]
    return located[0], located[1]
