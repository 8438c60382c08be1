"""The host's share of multigrid: aggregates, coarse matrices, and how to find them again by probing."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.lanczos import MARGIN, STEPS
from jaxcg.preconditioners._shared.matrix import look_up, narrow_indices

# The weight of the Jacobi step that smooths the prolongation, for a spectrum that ends at 1.
SMOOTHING = 4 / 3
# A link this much weaker than the strongest at either end, as across a jump, does not join an aggregate.
_WEAK = 0.1


class Grid(NamedTuple):
    """A matrix, the vectors that it nearly annihilates, and the node that each unknown belongs to."""

    csr: Any
    near_null: np.ndarray
    nodes: np.ndarray


def regularisation(dtype: Any) -> float:
    """Return the share of its diagonal that a matrix gains when coarsened, so that none is singular."""
    return max(2 * float(np.finfo(dtype).eps), 1e-12)


def unknowns_per_node(csr: Any, most: int = 6) -> int:
    """Return the size of the dense blocks that the pattern is made of, as in elasticity, or 1."""
    sizes = [size for size in range(min(most, 6), 1, -1) if csr.shape[0] % size == 0]
    # Rows from the middle stand for the rest.
    start = csr.shape[0] // 120 * 60
    sample = _ones(csr[start : start + 6000])
    filled = {size: sample.nnz / sample.tobsr((size, size)).data.size for size in sizes}
    return next((size for size in sizes if filled[size] >= max(0.7, 0.95 * max(filled.values()))), 1)


def largest_eigenvalue(unit: Any) -> float:
    """Estimate from above the largest eigenvalue of a matrix with a unit diagonal."""
    from scipy.sparse.linalg import eigsh

    bound = float(abs(unit).sum(axis=1).max())
    if bound < 1.25 or unit.shape[0] <= STEPS:
        return bound
    start = np.random.default_rng(0).standard_normal(unit.shape[0]).astype(unit.dtype)
    (estimate,) = eigsh(unit, 1, ncv=STEPS, tol=0.1, v0=start, return_eigenvectors=False)
    return min(bound, MARGIN * float(estimate.real))


def aggregate(grid: Grid, unit: Any) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """Return the tentative prolongation and the coarse near-null vectors and nodes, if anything couples."""
    from pyamg.aggregation import fit_candidates, standard_aggregation

    size, array = len(grid.nodes), type(unit)
    members = array((np.ones(size), grid.nodes.astype(np.int32), np.arange(size + 1, dtype=np.int32)))
    links = abs(unit)
    if members.shape[1] < size:
        links = (members.T.tocsr() @ links.power(2) @ members).sqrt()
    rows = Pattern(links.indptr, links.indices, links.shape).rows
    links.data[rows == links.indices] = 0
    strongest = links.max(axis=1).toarray().ravel()
    links.data[links.data < _WEAK * np.maximum(strongest[rows], strongest[links.indices])] = 0
    links.eliminate_zeros()
    if not links.nnz:
        return None
    aggregates = narrow_indices(members @ standard_aggregation(narrow_indices(links))[0])
    tentative, near_null = fit_candidates(aggregates, grid.near_null)
    tentative = array(tentative.tocsr())
    tentative.eliminate_zeros()
    # A small aggregate cannot tell all the vectors apart.
    used = np.flatnonzero(np.bincount(tentative.indices, minlength=tentative.shape[1]))
    if not used.size:
        return None
    tentative = tentative[:, used]
    tentative.sort_indices()
    return tentative, near_null[used], np.unique(used // near_null.shape[1], return_inverse=True)[1]


def galerkin(csr: Any, tentative: Any, weights: np.ndarray, shift: float, most: int) -> tuple[Any, bool]:
    """Return `Pᴴ A P` and whether `P` is smoothed, which it is unless that gives over `most` entries."""
    import scipy.sparse

    # SciPy omits an entry that cancels, which it need not do after `refresh`, so patterns are multiplied
    # apart. With one positive vector and only negative entries beside the diagonal, nothing cancels.
    plain = csr.dtype.kind == "f" and np.count_nonzero(csr.data >= 0) == csr.shape[0]
    plain = plain and np.all(tentative.data > 0) and np.diff(tentative.indptr).max() == 1
    A, T = _ones(csr) if plain else _ones(csr) + _ones(csr).T, _ones(tentative)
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
    if lengths @ np.minimum(A @ lengths, T.shape[1]) <= 500 * csr.nnz:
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
    long = lengths > 8 * lengths.mean()
    graph = _ones(csr)[~long][:, ~long] if long.any() else _ones(csr)
    colours = np.empty(size, int)
    colours[~long] = vertex_coloring(narrow_indices(graph @ graph), "MIS")
    colours[long] = colours[~long].max() + 1 + np.arange(long.sum())
    rows, columns = Pattern(csr.indptr, csr.indices, csr.shape).rows, csr.indices
    mirrored = np.where(long[rows] == long[columns], rows < columns, long[rows])
    rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
    return colours, colours[columns] * size + rows, mirrored


def _ones(csr: Any) -> Any:
    return type(csr)((np.ones(csr.nnz, bool), csr.indices, csr.indptr), csr.shape)
