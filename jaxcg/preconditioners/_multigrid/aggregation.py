"""The aggregates of multigrid, and the tentative prolongation that they give."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg.preconditioners._shared.matrix import look_up, narrow_indices, numbered, rows_of

# A link this much weaker than the strongest at either end, as across a jump, does not join an aggregate.
# Where only negative entries count as links, the test can be stricter without making the aggregates too
# small.
_WEAK, _WEAK_PULL = 0.1, 0.2
# Blocks count as dense if this much of them is stored: a tridiagonal matrix fills half of its 2 × 2 blocks,
# and a five-point stencil less. A larger size wins if it is nearly as full as the fullest, which may divide
# it.
_FILLED, _NEARLY = 0.7, 0.95
# A node has at most three displacements and three rotations. The rows sampled start at a multiple of each
# size.
_MOST_PER_NODE, ALIGNMENT, _SAMPLE = 6, 60, 6000


class Blocks(NamedTuple):
    """A sparse matrix with a dense block for each entry of a `numbered` pattern of nodes, on the host."""

    pattern: Any
    data: np.ndarray

    @classmethod
    def of(cls, csr: Any, size: int, pattern: Any = None) -> "Blocks":
        """Cut a matrix into square blocks: by default on its own pattern, symmetric and with a diagonal."""
        import scipy.sparse

        bsr = narrow_indices(csr).tobsr((size, size))
        if pattern is None:
            own = type(csr)(
                (np.ones(len(bsr.indices), bool), bsr.indices, bsr.indptr), (len(bsr.indptr) - 1,) * 2
            )
            pattern = numbered(own + own.T + scipy.sparse.eye_array(own.shape[0], dtype=bool))
        if np.array_equal(bsr.indices, pattern.indices) and np.array_equal(bsr.indptr, pattern.indptr):
            return cls(pattern, bsr.data)
        data = np.zeros((pattern.nnz, size, size), csr.dtype)
        data[look_up(pattern, rows_of(bsr), bsr.indices) - 1] = bsr.data
        return cls(pattern, data)

    @classmethod
    def on_diagonal(cls, data: np.ndarray) -> "Blocks":
        import scipy.sparse

        return cls(numbered(scipy.sparse.eye_array(len(data))), data)

    @property
    def diagonal(self) -> np.ndarray:
        """Which blocks are on the diagonal."""
        return self.pattern.diagonal() - 1

    def to_scipy(self) -> Any:
        import scipy.sparse

        shape, indices = (
            tuple(np.multiply(self.pattern.shape, self.data.shape[1:])),
            (self.pattern.indices, self.pattern.indptr),
        )
        if self.data.shape[1:] == (1, 1):
            return scipy.sparse.csr_array((self.data.ravel(), *indices), shape, copy=True)
        return scipy.sparse.bsr_array((self.data, *indices), shape)

    def numbers(self) -> Any:
        """Return a canonical CSR matrix whose entries count through `data`, from 1."""
        numbers = np.arange(1, self.data.size + 1, dtype=np.int32).reshape(self.data.shape)
        return self._replace(data=numbers).to_scipy().tocsr()


def unknowns_per_node(csr: Any, most: int | None = None) -> int:
    """Return the size of the dense blocks that the pattern is made of, as in elasticity, or 1."""
    sizes = [
        size for size in range(min(most or _MOST_PER_NODE, _MOST_PER_NODE), 1, -1) if csr.shape[0] % size == 0
    ]
    # Rows from the middle stand for the rest.
    start = csr.shape[0] // (2 * ALIGNMENT) * ALIGNMENT
    sample = pattern_of(csr[start : start + _SAMPLE])
    filled = {size: sample.nnz / sample.tobsr((size, size)).data.size for size in sizes}
    return next((size for size in sizes if filled[size] >= max(_FILLED, _NEARLY * max(filled.values()))), 1)


def aggregate(A: Blocks, near_null: np.ndarray) -> tuple[Blocks, np.ndarray] | None:
    """Return the tentative prolongation and the coarse near-null vectors, if anything couples."""
    from pyamg.aggregation import standard_aggregation

    links = _strong_links(A, near_null)
    if not links.nnz:
        return None
    aggregates = standard_aggregation(links)[0]
    return (
        _fitted(aggregates, near_null) if aggregates.shape[1] * near_null.shape[1] < len(near_null) else None
    )


def aggregate_own(A: Blocks, near_null: np.ndarray, count: int) -> tuple[Blocks, np.ndarray] | None:
    """Like `aggregate`, for the first `count` nodes. The others belong to other devices."""
    import scipy.sparse
    from pyamg.aggregation import standard_aggregation

    links = _strong_links(A, near_null)[:count].astype(bool)
    if not links.nnz:
        return None
    own, far, lengths = links[:, :count], links[:, count:], np.diff(links.indptr)
    # Two nodes that mostly link to other devices count as linked if they share a neighbour there.
    far = scipy.sparse.diags_array(2 * np.diff(own.indptr) < lengths, dtype=bool) @ far
    graph = narrow_indices((own + far @ far.T).astype(float))
    graph.setdiag(0)
    graph.eliminate_zeros()
    aggregates = scipy.sparse.csr_array(standard_aggregation(graph)[0] if graph.nnz else (count, 0))
    left = np.flatnonzero((np.diff(aggregates.indptr) == 0) & (lengths > 0))
    alone = scipy.sparse.csr_array((np.ones(len(left)), (left, np.arange(len(left)))), (count, len(left)))
    return _fitted(scipy.sparse.hstack([aggregates, alone]), near_null[: count * A.data.shape[1]])


def _fitted(aggregates: Any, near_null: np.ndarray) -> tuple[Blocks, np.ndarray] | None:
    """A small aggregate cannot tell all the vectors apart, and leaves columns of zeros."""
    from pyamg.aggregation import fit_candidates

    tentative, near_null = fit_candidates(aggregates := narrow_indices(aggregates), near_null)
    return (Blocks(numbered(aggregates), tentative.data), near_null) if tentative.data.any() else None


def _strong_links(A: Blocks, near_null: np.ndarray) -> Any:
    rows, columns = rows_of(A.pattern), A.pattern.indices
    diagonals = np.diagonal(A.data[A.diagonal], axis1=1, axis2=2).real
    inverse = 1 / np.where(diagonals > 0, diagonals, 1)
    if A.data.shape[1] == near_null.shape[1] == 1:
        # A link is strong only if its entry is negative, after scaling by the signs of the near-null vector.
        # Elements of higher order have many positive entries.
        unit = np.sign(near_null[:, 0]) * np.sqrt(inverse[:, 0])
        pulls = -(unit[rows].conj() * A.data.ravel() * unit[columns]).real * (rows != columns)
        sizes, weak = np.maximum(pulls, 0), _WEAK_PULL
    if A.data.shape[1] > 1 or near_null.shape[1] > 1 or 2 * sizes.sum() < abs(pulls).sum():
        squares = np.einsum("eij,ei,ej->e", abs(A.data) ** 2, inverse[rows], inverse[columns])
        sizes, weak = np.sqrt(squares) * (rows != columns), _WEAK
    strongest = np.maximum.reduceat(sizes, A.pattern.indptr[:-1])
    sizes[sizes < weak * np.maximum(strongest[rows], strongest[columns])] = 0
    links = type(A.pattern)((sizes, columns, A.pattern.indptr), A.pattern.shape, copy=True)
    links.eliminate_zeros()
    return narrow_indices(links)


def pattern_of(csr: Any) -> Any:
    """Return the matrix with True for each stored entry."""
    return type(csr)((np.ones(csr.nnz, bool), csr.indices, csr.indptr), csr.shape)
