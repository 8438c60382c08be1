"""The coarse matrices `Pᴴ A P` of multigrid, and how to find them again by probing."""

from typing import Any

import numpy as np

from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._multigrid.aggregation import pattern_of
from jaxcg.preconditioners._shared.lanczos import MARGIN, STEPS
from jaxcg.preconditioners._shared.matrix import look_up, narrow_indices

# The weight of the Jacobi step that smooths the prolongation, for a spectrum that ends at 1.
SMOOTHING = 4 / 3
# A row of the product takes work in proportion to the square of the stencil: about 200 times its entries for
# 27 points in three dimensions. Beyond this the matrix has dense rows, and `P` is left unsmoothed.
_MOST_WORK_PER_ENTRY = 500
# A row this many times as long as the mean would need more colours than all the rest.
_LONG_ROW = 8
# A bound from row sums that is this close to 1, the least possible, is not worth improving on.
_TIGHT_BOUND = 1.25


def regularisation(dtype: Any) -> float:
    """Return the share of its diagonal that a matrix gains when coarsened, so that none is singular."""
    return max(2 * float(np.finfo(dtype).eps), 1e-12)


def largest_eigenvalue(unit: Any) -> float:
    """Estimate from above the largest eigenvalue of a matrix with a unit diagonal."""
    from scipy.sparse.linalg import eigsh

    bound = float(abs(unit).sum(axis=1).max())
    if bound < _TIGHT_BOUND or unit.shape[0] <= STEPS:
        return bound
    start = np.random.default_rng(0).standard_normal(unit.shape[0]).astype(unit.dtype)
    (estimate,) = eigsh(unit, 1, ncv=STEPS, tol=0.1, v0=start, return_eigenvectors=False)
    return min(bound, MARGIN * float(estimate.real))


def galerkin(csr: Any, tentative: Any, weights: np.ndarray, shift: float, most: int) -> tuple[Any, bool]:
    """Return `Pᴴ A P` and whether `P` is smoothed, which it is unless that gives over `most` entries."""
    import scipy.sparse

    # SciPy omits an entry that cancels, which it need not do after `refresh`, so patterns are multiplied
    # apart. With one positive vector and only negative entries beside the diagonal, nothing cancels.
    plain = csr.dtype.kind == "f" and np.count_nonzero(csr.data >= 0) == csr.shape[0]
    plain = plain and np.all(tentative.data > 0) and np.diff(tentative.indptr).max() == 1
    A, T = pattern_of(csr) if plain else pattern_of(csr) + pattern_of(csr).T, pattern_of(tentative)
    shifted = csr + scipy.sparse.diags_array(shift * csr.diagonal())

    def project(P: Any, support: Any) -> Any:
        coarse = P.conj().T.tocsr() @ (shifted @ P)
        coarse = (coarse + coarse.conj().T).tocsr() / 2
        coarse.sort_indices()
        full = coarse if plain else support.T.tocsr() @ (A @ support)
        if full.nnz <= coarse.nnz:
            return coarse
        full.sort_indices()
        pattern = Pattern(full.indptr, full.indices, full.shape)
        return pattern.to_scipy(look_up(coarse, pattern.rows, pattern.indices))

    # A dense row would make the coarse matrix dense, so count before multiplying.
    support = A @ T
    lengths = np.diff(support.indptr).astype(float)
    if lengths @ np.minimum(A @ lengths, T.shape[1]) <= _MOST_WORK_PER_ENTRY * csr.nnz:
        P = tentative - scipy.sparse.diags_array(SMOOTHING * weights) @ (csr @ tentative)
        if (coarse := project(P.tocsr(), support)).nnz <= most:
            return coarse, True
    return project(tentative, T), False


def colouring(csr: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Colour the columns so that a product with each colour reveals a symmetric matrix.

    Return the colours, each entry's place in the table of those products, and whether that place holds the
    entry's mirror image. A long row gets a colour of its own, and is read from its column.
    """
    from pyamg.graph import vertex_coloring

    size, lengths = csr.shape[0], np.diff(csr.indptr)
    long = lengths > _LONG_ROW * lengths.mean()
    graph = pattern_of(csr)[~long][:, ~long] if long.any() else pattern_of(csr)
    colours = np.empty(size, int)
    colours[~long] = vertex_coloring(narrow_indices(graph @ graph), "MIS")
    colours[long] = colours[~long].max() + 1 + np.arange(long.sum())
    rows, columns = Pattern(csr.indptr, csr.indices, csr.shape).rows, csr.indices
    mirrored = np.where(long[rows] == long[columns], rows < columns, long[rows])
    rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
    return colours, colours[columns] * size + rows, mirrored
