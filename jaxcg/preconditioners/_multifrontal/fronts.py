"""The fronts of a dissection, on the host: which unknowns each holds, and where its entries come from.

A front is the dense matrix of a separator (its pivots) and of the later unknowns that the subtree below it
touches (its border). Fronts at one depth, a tier, do not wait for each other. Those of like size are padded
to one shape and factorised as a batch.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._multifrontal.dissection import Dissection
from jaxcg.preconditioners._shared.matrix import look_up, ranges

# Two depths of separators make one tier. That stores a quarter more, but halves what is compiled and copied.
DEPTHS_PER_TIER = 2
# A batch takes as long to compile as a large factor to compute, so it must save this share of the time.
_LEAST_SAVING = 0.025
# Assembling an entry of a front takes as long as this many flops, and compiling a batch is never worth less.
_FLOPS_PER_ENTRY, _FLOPS_PER_BATCH = 200, 5e7


class Tier(NamedTuple):
    """Two patterns with a row for each front and a column for each unknown, and the fronts of each batch."""

    pivots: Any
    border: Any
    batches: list[np.ndarray]

    def sizes(self, fronts: np.ndarray) -> np.ndarray:
        """Return the numbers of pivots and of border unknowns in these fronts, as two rows."""
        return np.stack([np.diff(part.indptr)[fronts] for part in (self.pivots, self.border)])

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        """For each batch, its fronts, and the most pivots and border unknowns. A border ends in padding."""
        sizes = [self.sizes(batch).max(axis=1).tolist() for batch in self.batches]
        return [(len(batch), max(s, 1), b + 1) for batch, (s, b) in zip(self.batches, sizes, strict=True)]


class Child(NamedTuple):
    """Where a child's update to each front of a batch is, among the updates of the tier below.

    Row `i` of a front takes the entry `places[i]` of the vectors, and entry `i, j` the one `rows[i] +
    places[j]` of the matrices, modulo 2³². A row that the child lacks takes its padding, which is zero.
    """

    places: jax.Array
    rows: jax.Array


@pytree
class Batch:
    """The indices of a batch. A slot is a position among the padded pivots of all batches, in their order.

    Attributes:
        children: The first child of each front, the second, and so on.
        border: The slot of each border unknown; any slot for padding.
        entries: The numbers of the entries of the matrix that lie in the pivots' rows, right of the diagonal.
            The number 0 stands for a diagonal entry.
        places: Where these stand in those rows of the fronts.
        shape: The number of fronts, and of pivots and border unknowns in each.
    """

    children: tuple[Child, ...]
    border: jax.Array
    entries: jax.Array
    places: jax.Array
    shape: tuple[int, int, int] = static()


def tiers_of(graph: Any, dissection: Dissection) -> list[Tier]:
    """Return the tiers from the leaves up."""
    depths, parts = dissection
    last, size = int(depths.max()), len(depths)
    tiers: list[Tier] = []
    below = last + 1
    for depth in sorted({0, *range(last, 0, -DEPTHS_PER_TIER)}, reverse=True):
        nodes = np.flatnonzero((depth <= depths) & (depths < below))
        pivots = _pattern(graph, parts[nodes] >> (depths[nodes] - depth), nodes, (2**depth, size))
        border = pivots @ graph
        if tiers:
            children = np.arange(2**below)
            parents = _pattern(graph, children >> (below - depth), children, (2**depth, 2**below))
            border = border + parents @ tiers[-1].border
        border.data[:] = depths[border.indices] < depth
        border.eliminate_zeros()
        border.sort_indices()
        tiers.append(Tier(pivots, border, [np.arange(2**depth)]))
        below = depth
    while _split_a_batch(tiers):
        pass
    return tiers


def _pattern(graph: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    positions = rows.astype(graph.indices.dtype), columns.astype(graph.indices.dtype)
    return type(graph)((np.ones(len(rows), graph.dtype), positions), shape)


def _work(count: Any, s: Any, b: Any) -> Any:
    return count * (4 / 3 * s**3 + 4.0 * s * s * b + 2.0 * s * b * b + _FLOPS_PER_ENTRY * (s + b) ** 2.0)


def work(tiers: list[Tier]) -> float:
    """Estimate the time of a factorisation, in flops."""
    return sum(_work(*shape) for tier in tiers for shape in tier.shapes)


def stored_entries(tiers: list[Tier]) -> int:
    """Count the numbers in the factor, with padding."""
    return sum(count * s * (s + b) for tier in tiers for count, s, b in tier.shapes)


def index_count(tiers: list[Tier]) -> int:
    """Count the indices that the fronts need, besides one for each entry of the matrix."""
    children = 2**DEPTHS_PER_TIER
    shapes = [(number > 0, *shape) for number, tier in enumerate(tiers) for shape in tier.shapes]
    return sum(count * (2 * children * inner * (s + b) + b + 10 * s) for inner, count, s, b in shapes)


def _split_a_batch(tiers: list[Tier]) -> bool:
    """Make the one split into smaller and larger fronts that saves the most padding, if any pays."""
    best, found = max(_LEAST_SAVING * work(tiers), _FLOPS_PER_BATCH), None
    for tier in tiers:
        for number, batch in enumerate(tier.batches):
            sizes = tier.sizes(batch)
            for order in np.argsort([*sizes, _work(1, *sizes)], axis=1):
                counts = np.arange(1, len(batch) + 1)
                small, large = (
                    _work(counts, *np.maximum.accumulate(sizes[:, o], axis=1)) for o in (order, order[::-1])
                )
                savings = small[-1] - small[:-1] - large[-2::-1]
                if savings.max(initial=0) > best:
                    best, found = (
                        savings.max(),
                        (tier, number, np.split(batch[order], [savings.argmax() + 1])),
                    )
    if found:
        tier, number, halves = found
        tier.batches[number : number + 1] = map(np.sort, halves)
    return bool(found)


def index(csr: Any, tiers: list[Tier]) -> tuple[tuple[tuple[Batch, ...], ...], np.ndarray]:
    """Return the batches of each tier, with NumPy leaves, and the slot of each unknown."""
    slots, start = np.empty(csr.shape[0], int), 0
    for tier in tiers:
        for batch, (count, s, _) in zip(tier.batches, tier.shapes, strict=True):
            fronts, places = _rows_and_places(pivots := tier.pivots[batch])
            slots[pivots.indices], start = start + fronts * s + places, start + count * s
    return tuple(
        tuple(_batch(csr, slots, tier, number, below) for number in range(len(tier.batches)))
        for tier, below in zip(tiers, [None, *tiers], strict=False)
    ), slots


def _batch(csr: Any, slots: np.ndarray, tier: Tier, number: int, below: Tier | None) -> Batch:
    batch, (count, s, b) = tier.batches[number], tier.shapes[number]
    pivots, outer = tier.pivots[batch], tier.border[batch]
    # For each front and unknown, one more than its row.
    rows = _numbered(pivots, 1) + _numbered(outer, 1 + s)
    border = np.zeros((count, b), np.uint32)
    border[_rows_and_places(outer)] = slots[outer.indices]

    lengths = np.diff(csr.indptr)[pivots.indices]
    entries = ranges(csr.indptr[pivots.indices], lengths)
    later = slots[csr.indices[entries]] > np.repeat(slots[pivots.indices], lengths)
    entries, (fronts, pivot) = (
        entries[later],
        (np.repeat(a, lengths)[later] for a in _rows_and_places(pivots)),
    )
    places = (fronts * s + pivot) * (s + b) + look_up(rows, fronts, csr.indices[entries]) - 1
    diagonal = (np.arange(count)[:, None] * s * (s + b) + np.arange(s) * (s + b + 1)).ravel()
    entries, places = np.pad(entries + 1, (0, len(diagonal))), np.append(places, diagonal)

    children = []
    if below is not None:
        arity, extents = below.border.shape[0] // tier.border.shape[0], _extents(below)
        for own in batch * arity + np.arange(arity)[:, None]:
            first, start, width = extents[:, own, None]
            at = np.repeat(width - 1, s + b, axis=1)
            fronts, place = _rows_and_places(theirs := below.border[own])
            at[fronts, look_up(rows, fronts, theirs.indices) - 1] = place
            children.append(Child(first + at, start + at * width - first))
    arrays = jax.tree.map(lambda a: a.astype(np.uint32), (tuple(children), border, entries, places))
    return Batch(*arrays, shape=(count, s, b))  # type: ignore[misc]


def _extents(tier: Tier) -> np.ndarray:
    """Return where each front's update starts among the vectors and among the matrices, and its width."""
    order = np.concatenate(tier.batches)
    widths = np.concatenate([np.full(count, b) for count, _, b in tier.shapes])
    return np.stack([np.cumsum(widths) - widths, np.cumsum(widths**2) - widths**2, widths])[
        :, np.argsort(order)
    ]


def _rows_and_places(csr: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = Pattern(csr.indptr, csr.indices, csr.shape).rows
    return rows, np.arange(csr.nnz) - csr.indptr[rows]


def _numbered(csr: Any, first: int) -> Any:
    return type(csr)((first + _rows_and_places(csr)[1], csr.indices, csr.indptr), csr.shape)
