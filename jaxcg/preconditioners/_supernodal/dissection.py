"""Nested dissection by level sets (George and Liu, 1978), on the host, of all parts of a graph at once.

The nodes at one distance from a landmark separate the nearer ones from the farther. Each part is cut along
the best such set of a few landmarks.
"""

from typing import Any, NamedTuple

import numpy as np

# One in the middle and one near each corner of a planar part. Fewer leave some parts without a short cut.
_LANDMARKS = 5
# Landmarks serve this many cuts in a row. Finding their distances is most of the work.
_CUTS_PER_ROUND = 4
# Halves that differ by 1% count as a separator that is this many percent longer: the larger half pads the
# other.
_IMBALANCE = 3
# A node with this many times the mean number of neighbours, and more than a planar separator has nodes, would
# bring distant parts close together. It goes into the last separator.
_HUB = 10


class Dissection(NamedTuple):
    """A binary tree of separators. Node `i` is in the one numbered `parts[i]` among those at `depths[i]`.

    The children of part `k` are `2 k` and `2 k + 1`. What no separator took is in the leaves, at the last
    depth.
    """

    depths: np.ndarray
    parts: np.ndarray


def dissect(graph: Any, depth: int, most_work: float = np.inf) -> Dissection | None:
    """Cut a symmetric pattern of ones `depth` times over. Give up if separators need `most_work` flops."""
    size = graph.shape[0]
    is_hub = np.diff(graph.indptr) > max(_HUB * graph.nnz / size, np.sqrt(size) / 2)
    depths, parts, nodes = np.where(is_hub, 0, depth), np.zeros(size, int), np.flatnonzero(~is_hub)
    if is_hub.any():
        graph = graph[nodes][:, nodes]
    for first in range(0, depth, _CUTS_PER_ROUND):
        keys, left = _keys(graph, parts[nodes]), np.arange(len(nodes))
        for level in range(first, min(first + _CUTS_PER_ROUND, depth)):
            own = parts[nodes]
            sides = _sides(keys, own, 2**level)
            # A separator as large as the largest is in every front of the level, after padding.
            most_work -= 2**level * float(np.bincount(own[sides == 0], minlength=1).max()) ** 3
            if most_work < 0:
                return None
            depths[nodes[sides == 0]] = level
            kept = np.flatnonzero(sides)
            nodes, left, keys = nodes[kept], left[kept], keys[:, kept]
            parts[nodes] = 2 * own[kept] + (sides[kept] > 0)
            if not nodes.size:
                return Dissection(depths, parts)
        graph = graph[left][:, left] if level + 1 < depth else None
    return Dissection(depths, parts)


def _sides(keys: np.ndarray, parts: np.ndarray, count: int) -> np.ndarray:
    """Return for each node 0 if it is in its part's best separator, and else -1 or 1."""
    width = int(keys.max()) + 2
    flat_counts = np.stack([np.bincount(parts * width + row, minlength=count * width) for row in keys])
    counts = flat_counts.reshape(len(keys), count, width)
    upto = np.cumsum(counts, axis=2)
    separators, totals = counts[..., 1::2], upto[..., -1:]
    excess = np.abs(2 * upto[..., 1::2] - separators - totals) / np.maximum(totals, 1)
    typical = np.take_along_axis(separators, excess.argmin(axis=2)[..., None], axis=2).min(axis=0) + 1
    scores = separators + _IMBALANCE * typical * excess
    landmarks, cuts = np.divmod(scores.transpose(1, 0, 2).reshape(count, -1).argmin(axis=1), width // 2)
    return np.sign(keys[landmarks[parts], np.arange(len(parts))] - (2 * cuts + 1)[parts])


def _keys(graph: Any, parts: np.ndarray) -> np.ndarray:
    """Return for each landmark twice each node's distance, plus one if it has a neighbour farther out.

    So the nodes of any odd key separate their part. The pieces of a part that is not connected follow each
    other.
    """
    from scipy.sparse.csgraph import connected_components

    size = len(parts)
    count, pieces = connected_components(graph, connection="strong")
    owners = np.zeros(count, int)
    owners[pieces] = parts
    order = np.argsort(owners, kind="stable")
    first = np.searchsorted(owners[order], owners[order])

    def farthest(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros(count, int)
        np.maximum.at(found, pieces, distances * size + np.arange(size))
        return np.divmod(found, size)

    # One more node leads to the landmark of every piece, so that one search serves all.
    indices = np.append(graph.indices, np.zeros(count, graph.indices.dtype))
    arrays = np.ones(len(indices)), indices, np.append(graph.indptr, [len(indices)]).astype(indices.dtype)
    rooted = type(graph)(arrays, (size + 1, size + 1))
    keys, nearest = np.empty((_LANDMARKS, size), np.int32), np.full(size, size)
    for row in keys:
        rooted.indices[graph.nnz :] = farthest(nearest)[1]
        distances = _distances(rooted)
        nearest = np.minimum(nearest, distances)
        # Neighbours lie at three distances, which differ modulo 3. One product counts each in digits of its
        # own.
        residues = distances % 3
        sums = (graph @ np.array([1.0, 2.0**17, 2.0**34])[residues]).astype(np.int64)
        outer = (sums >> np.array([17, 34, 0])[residues]) & (2**17 - 1) > 0
        # Where a count may have overflowed, all nodes stay in their separators.
        outer |= np.diff(graph.indptr) >= 2**17
        lengths = 2 * farthest(distances)[0][order] + 2
        starts = np.empty(count, int)
        starts[order] = (before := np.cumsum(lengths) - lengths) - before[first]
        row[:] = starts[pieces] + 2 * distances + outer
    return keys


def _distances(rooted: Any) -> np.ndarray:
    """Return each node's distance from the neighbours of the last one."""
    from scipy.sparse.csgraph import breadth_first_order

    size = rooted.shape[0] - 1
    order, parents = breadth_first_order(rooted, size)
    ranks = np.empty(size + 1, int)
    ranks[order] = np.arange(size + 1)
    # A level ends where the nodes begin whose parents lie beyond the level before.
    parents, ends = ranks[parents[order[1:]]], [0]
    while ends[-1] < size:
        ends.append(int(parents.searchsorted(ends[-1], "right")))
    return np.repeat(np.arange(len(ends) - 1), np.diff(ends))[ranks[:size] - 1]
