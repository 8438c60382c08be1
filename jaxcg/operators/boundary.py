"""Recognising a stored matrix whose boundary values are held by rows of the identity.

Finite-element codes replace the equation of a boundary unknown by `xᵢ = bᵢ`, and leave its column as it is.
The matrix is then not symmetric, but its other rows and columns are. Here a row or a column is *isolated* if
its diagonal entry is its only nonzero one. That entry need not be 1.
"""

from typing import Any, Literal

import jax
import numpy as np

from jaxcg.core import tree

# Whether a matrix has isolated rows whose columns are not isolated, or the reverse, or neither.
Boundary = Literal["rows", "columns"] | None


def find_boundary(rows: np.ndarray, columns: np.ndarray, diagonal: np.ndarray) -> tuple[Boundary, Any]:
    """Return the form of a square matrix, and which of its rows or columns are isolated; or None twice.

    `rows` and `columns` are the positions of its nonzero entries off the diagonal.
    """
    in_row, in_column = np.zeros((2, len(diagonal)), bool)
    in_row[rows] = in_column[columns] = True
    forms: list[tuple[Boundary, Any, Any]] = [("rows", in_row, in_column), ("columns", in_column, in_row)]
    for form, own, across in forms:
        isolated = ~own & (diagonal != 0)
        if not np.any(isolated & across):
            continue
        # If nothing else is coupled, the matrix is triangular. Unless these rows are those of the identity,
        # it is more likely one triangle of a symmetric matrix, which is a mistake.
        if np.any(~isolated[rows] & ~isolated[columns]) or np.all(diagonal[isolated] == 1):
            return form, isolated
    return None, None


def boundary_of_sparse(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray) -> Boundary:
    """Return the form of a square matrix in canonical compressed rows."""
    size = len(indptr) - 1
    is_nonzero = values != 0
    counts = np.diff(np.pad(np.cumsum(is_nonzero, dtype=np.int32), (1, 0))[indptr])
    if not np.any(counts == 1) and not np.any(np.bincount(indices[is_nonzero]) == 1):
        return None
    rows, diagonal = np.repeat(np.arange(size), np.diff(indptr)), np.zeros(size, values.dtype)
    on_diagonal = rows == indices
    diagonal[rows[on_diagonal]] = values[on_diagonal]
    links = is_nonzero & ~on_diagonal
    return find_boundary(rows[links], indices[links], diagonal)[0]


def boundary_of_dense(matrix: jax.Array) -> Boundary:
    """Return the form of a dense matrix; None if it is traced or sharded."""
    if tree.is_traced(matrix) or not matrix.is_fully_replicated:
        return None
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        return None
    # Each isolated row or column puts a zero into the first two columns or rows. So for most matrices no more
    # is read. On the CPU, `device_get` copies nothing.
    on_cpu = all(device.platform == "cpu" for device in matrix.devices())
    entries = jax.device_get(matrix) if on_cpu else matrix
    if all(np.all(jax.device_get(line)) for line in (entries[:2], entries[:, :2])):
        return None
    entries = jax.device_get(entries)
    is_link = entries != 0
    np.fill_diagonal(is_link, False)
    if is_link.any(axis=0).all() and is_link.any(axis=1).all():
        return None
    rows, columns = np.nonzero(is_link)
    return find_boundary(rows, columns, entries.diagonal())[0]
