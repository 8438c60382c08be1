"""A fill-reducing order of the unknowns, and the size of the Cholesky factor in it, on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxcg.preconditioners._shared.matrix import narrow_indices

# With these options SuperLU pivots on the diagonal, so that its `L U` is `L D Lᴴ`.
SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}


class Ordering(NamedTuple):
    """The unknowns in the order of their elimination, and the entries that the complete factor then has."""

    order: np.ndarray
    fill: int


def natural(csr: Any) -> Ordering:
    """Keep the order of the rows."""
    return Ordering(np.arange(csr.shape[0]), _analyse(_graph(csr)).fill)


def minimum_degree(csr: Any) -> Ordering:
    """Order by SuperLU's multiple minimum degree, with rows that share their pattern side by side."""
    import scipy.sparse.linalg

    graph = _graph(csr)
    # Minimum degree takes quadratic time on a dense row, which belongs at the end in any case.
    dense = _dense_rows(graph)
    order = np.flatnonzero(~dense)
    if order.size:
        # SciPy offers the order only with a factorisation, so ask for one that drops everything.
        dominant = graph[order][:, order] + scipy.sparse.eye_array(order.size) * 1e9
        trivial = scipy.sparse.linalg.spilu(
            dominant.T, 1.0, 1, "basic", "MMD_AT_PLUS_A", relax=1, panel_size=1, **SYMMETRIC
        )
        order = order[np.argsort(trivial.perm_c)]
    order = np.concatenate([order, np.flatnonzero(dense)])
    postorder, fill = _analyse(graph[order][:, order])
    return Ordering(order[postorder], fill)


def is_tangled(csr: Any) -> bool:
    """Tell whether the graph is a large one that nothing small separates, such as a random network.

    Ordering it would take long and leave the factor nearly dense. The sign is that thousands of nodes, and a
    large share of all, lie at one distance from a start.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    size = csr.shape[0]
    if size < 5000 or not 4 * size < csr.nnz < size**1.5:
        return False
    graph = _graph(csr)
    sparse = ~_dense_rows(graph)
    graph = narrow_indices(graph[sparse][:, sparse])
    parts = connected_components(graph, directed=False)[1]
    start = np.argmax(parts == np.bincount(parts).argmax())
    distances = dijkstra(graph, indices=start, unweighted=True)
    return bool(np.bincount(distances[np.isfinite(distances)].astype(int)).max() > max(2000, size / 5))


def _dense_rows(graph: Any) -> np.ndarray:
    return np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])


def _graph(csr: Any) -> Any:
    ones = type(csr)((np.ones(csr.nnz), csr.indices, csr.indptr), csr.shape)
    return ones + ones.T


def _analyse(graph: Any) -> Ordering:
    """Return a postorder of the elimination tree, and the entries of the factor.

    Row `i` of the factor is the union of the paths from its neighbours up to `i`. In postorder, each path is
    new up to where it meets the last (Gilbert, Ng and Peyton, 1994).
    """
    import scipy.sparse

    size = graph.shape[0]
    lower = scipy.sparse.tril(graph, -1, "coo")
    ranks, depths = _postorder(_elimination_tree(lower.col, lower.row, size))
    postorder = np.argsort(ranks)
    depths = depths[postorder]
    keys = np.sort(ranks[lower.row] * size + ranks[lower.col])
    rows, columns = np.divmod(keys, size)
    first = np.diff(rows, prepend=-1) != 0
    later = np.flatnonzero(~first)
    meeting = depths[rows]
    meeting[later] = _minima(depths, columns[later - 1], columns[later]) - 1
    return Ordering(postorder, int(np.sum(depths[columns] - meeting)) + size)


def _elimination_tree(low: np.ndarray, high: np.ndarray, size: int) -> np.ndarray:
    """Return each node's parent, or `size` for a root, given the edges `low < high`.

    The usual algorithm visits the rows in turn. This one halves all ranges of nodes at once: whatever is
    connected within a lower half acts on the upper half as its last node does, which is joined to the first
    node there that it touches, and hands that node its other edges.
    """
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    def edges(weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
        return narrow_indices(scipy.sparse.csr_array((weights, (low, high)), (size, size)))

    # Only the edges that first connect two parts matter.
    forest = minimum_spanning_tree(edges(high.astype(float), low, high)).tocoo()
    low, high = np.minimum(forest.row, forest.col), np.maximum(forest.row, forest.col)
    parents = np.full(size, size)
    for bit in reversed(range(size.bit_length())):
        crossing = (low ^ high) >> bit > 0
        below = ~crossing & (high >> bit & 1 == 0)
        _, parts = connected_components(edges(np.ones(below.sum()), low[below], high[below]), directed=False)
        last = np.zeros(size, int)
        np.maximum.at(last, parts, np.arange(size))
        roots = last[parts[low[crossing]]]
        np.minimum.at(parents, roots, high[crossing].astype(int))
        low[crossing] = parents[roots]
        low, high = low[low != high], high[low != high]
    return parents


def _postorder(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's rank in postorder and its depth, by doubling the steps up the tree."""
    size = len(parents)
    jumps = [np.append(parents, [size])]
    while jumps[-1].min() < size:
        jumps.append(jumps[-1][jumps[-1]])
    counts = np.ones(size + 1, int)
    for jump in jumps:
        counts[:size] += np.bincount(jump, counts, size + 1)[:size].astype(int)
    # A subtree starts where its parent's does, after those of its earlier siblings.
    siblings = np.argsort(parents, kind="stable")
    before = np.cumsum(counts[siblings]) - counts[siblings]
    eldest = np.diff(parents[siblings], prepend=-1) != 0
    starts, depths = np.zeros(size + 1, int), np.append(np.ones(size, int), [0])
    starts[siblings] = before - np.maximum.accumulate(np.where(eldest, before, 0))
    for jump in jumps:
        starts, depths = starts + starts[jump], depths + depths[jump]
    return (starts + counts - 1)[:size], depths[:size]


def _minima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the minimum of each `values[start:stop]`, from two windows whose length is a power of 2."""
    levels, result = np.frexp(stops - starts)[1] - 1, np.empty(len(starts), values.dtype)
    for level in range(levels.max(initial=-1) + 1):
        chosen, length = np.flatnonzero(levels == level), 1 << level
        result[chosen] = np.minimum(values[starts[chosen]], values[stops[chosen] - length])
        values = np.minimum(values[:-length], values[length:])
    return result
