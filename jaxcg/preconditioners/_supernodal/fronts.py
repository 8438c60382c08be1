"""The fronts of a dissection, on the host: which unknowns each holds, and where its entries are stored.

A front has the unknowns of a separator (its pivots), and the later unknowns that the subtree below it touches
(its border). Its panel is the dense block with a row for each pivot, and a column for each pivot and border
unknown. Fronts at one depth, a tier, do not wait for each other. Those of like size are padded to one shape
and factorised as a batch. The panels of all batches lie one after another in a single array.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.matrix import look_up, ranges
from jaxcg.preconditioners._supernodal.dissection import Dissection

# Two depths of separators make one tier. That stores a quarter more, but halves what is compiled and copied.
DEPTHS_PER_TIER = 2
# A batch takes as long to compile as a large factor to compute, so it must save this share of the time.
_LEAST_SAVING = 0.05
# Moving an entry of a panel, or of an update, takes as long as this many flops. Compiling a batch is never
# worth less than the last figure.
_FLOPS_PER_PANEL_ENTRY, _FLOPS_PER_UPDATE_ENTRY, _FLOPS_PER_BATCH = 300, 100, 5e7
# The panels hold fewer entries than this, so that their places are 32-bit integers. Any place minus this is
# negative, which marks an entry that is not stored.
MOST_ENTRIES = 2**31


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
        """For each batch, its fronts, and the most pivots and border unknowns."""
        sizes = [self.sizes(batch).max(axis=1).tolist() for batch in self.batches]
        return [(len(batch), max(s, 1), b) for batch, (s, b) in zip(self.batches, sizes, strict=True)]


@pytree
class Batch:
    """The indices of a batch. A slot is a position among the padded pivots of all batches, in their order.

    Each border unknown is a pivot of one of the front's ancestors. So entry `i, j` of the update of front `f`
    belongs at `row_starts[f, i] + columns[ancestors[f, i], j]` in the panels.

    Attributes:
        slots: For each front, the slots of its pivots plus the number of all slots, and then the slots of its
            border unknowns (any for padding). A solve keeps its intermediate result after its vector.
        row_starts: Where the row of each border unknown starts in the panels.
        ancestors: For each border unknown, the row of `columns` for the ancestor whose pivot it is.
        columns: For each ancestor of each front, the column that each border unknown has in its panel; or
            `-MOST_ENTRIES`, if it has been eliminated before.
        shape: The number of fronts, and of pivots and border unknowns in each.
    """

    slots: jax.Array
    row_starts: jax.Array
    ancestors: jax.Array
    columns: jax.Array
    shape: tuple[int, int, int] = static()


class Assembly(NamedTuple):
    """Where the upper triangle of the matrix goes in the panels.

    Attributes:
        entries: The numbers of the entries right of the diagonal, with their `rows` and their `places`.
        diagonal: The place of each slot's diagonal entry.
    """

    entries: Any
    rows: Any
    places: Any
    diagonal: Any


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
    s, b = np.float64(s), np.float64(b)
    moves = _FLOPS_PER_PANEL_ENTRY * s * (s + b) + _FLOPS_PER_UPDATE_ENTRY * b * b
    return count * (4 / 3 * s**3 + 2 * s * s * b + 2 * s * b * b + moves)


def shapes(tiers: list[Tier]) -> list[tuple[int, int, int]]:
    """Return the `Batch.shape` of every batch, in order."""
    return [shape for tier in tiers for shape in tier.shapes]


def work(tiers: list[Tier]) -> float:
    """Estimate the time of a factorisation, in flops."""
    return sum(_work(*shape) for shape in shapes(tiers))


def stored_entries(tiers: list[Tier]) -> int:
    """Count the numbers in the factor, with padding."""
    return sum(count * s * (s + b) for count, s, b in shapes(tiers))


def index_count(tiers: list[Tier]) -> int:
    """Count the indices that the fronts need, besides those for the entries of the matrix."""
    return sum(
        count * ((3 + above) * b + 10 * s)
        for above, tier in enumerate(reversed(tiers))
        for count, s, b in tier.shapes
    )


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


class _Places(NamedTuple):
    """For each unknown, its slot, tier and front, and where its row starts in the panels."""

    slots: np.ndarray
    tiers: np.ndarray
    fronts: np.ndarray
    row_starts: np.ndarray


def index(csr: Any, tiers: list[Tier]) -> tuple[tuple[Batch, ...], Assembly, np.ndarray]:
    """Return the batches and the assembly, with NumPy leaves, and the slot of each unknown."""
    at, diagonals, columns = _Places(*np.empty((4, csr.shape[0]), int)), [], []
    first_slot = first_entry = 0
    for level, tier in enumerate(tiers):
        widths = np.empty(tier.pivots.shape[0], int)
        for batch, (count, s, b) in zip(tier.batches, tier.shapes, strict=True):
            members, rows = _rows_and_places(pivots := tier.pivots[batch])
            own, starts = pivots.indices, first_entry + np.arange(count * s) * (s + b)
            at.slots[own], at.row_starts[own] = first_slot + members * s + rows, starts[members * s + rows]
            at.tiers[own], at.fronts[own], widths[batch] = level, batch[members], s
            diagonals.append(starts + np.arange(count * s) % s)
            first_slot, first_entry = first_slot + count * s, first_entry + count * s * (s + b)
        # For each front and unknown, one more than its column in the panel.
        border_starts = np.repeat(widths, np.diff(tier.border.indptr))
        columns.append(_numbered(tier.pivots, 1) + _numbered(tier.border, 1 + border_starts))
    batches, next_slot = [], first_slot
    for level, tier in enumerate(tiers):
        for batch, (count, s, b) in zip(tier.batches, tier.shapes, strict=True):
            border, *places = _update_places(tier, batch, b, at, level, columns[level + 1 :])
            own = np.arange(next_slot, next_slot + count * s).reshape(count, s)
            batches.append(Batch(np.hstack([own, border]).ravel(), *places, shape=(count, s, b)))  # type: ignore[misc, arg-type]
            next_slot += count * s
    assembly = Assembly(*_upper_triangle(csr, at, columns), np.concatenate(diagonals))
    narrowed = lambda part: jax.tree.map(lambda a: a.astype(np.int32), part)
    return narrowed(tuple(batches)), narrowed(assembly), at.slots


def _upper_triangle(csr: Any, at: _Places, columns: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first three fields of `Assembly`, in the order of the panels."""
    import scipy.sparse

    order = np.argsort(at.slots)
    lengths = np.diff(csr.indptr)[order]
    entries, rows = ranges(csr.indptr[order], lengths), np.repeat(order, lengths)
    is_upper = at.slots[csr.indices[entries]] > at.slots[rows]
    entries, rows = entries[is_upper], rows[is_upper]
    first_fronts = np.cumsum([0, *(own.shape[0] for own in columns)])
    fronts = (first_fronts[at.tiers] + at.fronts)[rows]
    found = look_up(scipy.sparse.vstack(columns, "csr"), fronts, csr.indices[entries])
    return entries + 1, rows, at.row_starts[rows] + found - 1


def _update_places(
    tier: Tier, batch: np.ndarray, b: int, at: _Places, level: int, columns_above: list[Any]
) -> tuple[Any, ...]:
    """Return the slots of a batch's borders, and its `row_starts`, `ancestors` and `columns`."""
    count = len(batch)
    members, places = _rows_and_places(outer := tier.border[batch])
    border, row_starts, ancestors = np.zeros((3, count, b), int)
    border[members, places], row_starts[members, places] = (
        at.slots[outer.indices],
        at.row_starts[outer.indices],
    )
    # The update is zero in the rows and columns that are padding, so those may go anywhere.
    ancestors[members, places] = members * len(columns_above) + at.tiers[outer.indices] - level - 1
    columns = np.full((count, len(columns_above), b), -MOST_ENTRIES)
    for k, theirs in enumerate(columns_above):
        ancestor = batch // (tier.border.shape[0] // theirs.shape[0])
        found = look_up(theirs, ancestor[members], outer.indices)
        columns[members, k, places] = np.where(found > 0, found - 1, -MOST_ENTRIES)
    return border, row_starts, ancestors, columns.reshape(count * len(columns_above), b)


def _rows_and_places(csr: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = Pattern(csr.indptr, csr.indices, csr.shape).rows
    return rows, np.arange(csr.nnz) - csr.indptr[rows]


def _numbered(csr: Any, first: Any) -> Any:
    return type(csr)((first + _rows_and_places(csr)[1], csr.indices, csr.indptr), csr.shape)
