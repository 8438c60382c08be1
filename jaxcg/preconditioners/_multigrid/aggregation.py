"""The aggregates of multigrid, and the tentative prolongation that they give."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.matrix import narrow_indices

# A link this much weaker than the strongest at either end, as across a jump, does not join an aggregate.
_WEAK = 0.1
# Blocks count as dense if this much of them is stored: a tridiagonal matrix fills half of its 2 × 2 blocks,
# and a five-point stencil less. A larger size wins if it is nearly as full as the fullest, which may divide
# it.
_FILLED, _NEARLY = 0.7, 0.95
# A node has at most three displacements and three rotations. The rows sampled start at a multiple of each
# size.
_MOST_PER_NODE, _ALIGNMENT, _SAMPLE = 6, 60, 6000


class Grid(NamedTuple):
    """A matrix, the vectors that it nearly annihilates, and the node that each unknown belongs to."""

    csr: Any
    near_null: np.ndarray
    nodes: np.ndarray


def unknowns_per_node(csr: Any, most: int | None = None) -> int:
    """Return the size of the dense blocks that the pattern is made of, as in elasticity, or 1."""
    sizes = [
        size for size in range(min(most or _MOST_PER_NODE, _MOST_PER_NODE), 1, -1) if csr.shape[0] % size == 0
    ]
    # Rows from the middle stand for the rest.
    start = csr.shape[0] // (2 * _ALIGNMENT) * _ALIGNMENT
    sample = pattern_of(csr[start : start + _SAMPLE])
    filled = {size: sample.nnz / sample.tobsr((size, size)).data.size for size in sizes}
    return next((size for size in sizes if filled[size] >= max(_FILLED, _NEARLY * max(filled.values()))), 1)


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


def pattern_of(csr: Any) -> Any:
    """Return the matrix with True for each stored entry."""
    return type(csr)((np.ones(csr.nnz, bool), csr.indices, csr.indptr), csr.shape)
