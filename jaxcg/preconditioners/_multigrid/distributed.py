"""Smoothed aggregation for rows that are shared out among devices.

Aggregates stay within a share. A share's rows of `Pᴴ A P` depend on the rows of `A` within two links, and on
those of `T` within three. So each share fetches that overlap, and forms the product as one device would.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.distributed.exchange import Exchange, ask, padded_alike
from jaxcg.operators.distributed.partition import laid_out_alike
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse import Pattern
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._multigrid import algebraic, galerkin
from jaxcg.preconditioners._multigrid.aggregation import Blocks, aggregate_own
from jaxcg.preconditioners._multigrid.cycle import (
    Hierarchy,
    Level,
    Replicated,
    central_scale,
    is_replicated,
    regularisation,
)
from jaxcg.preconditioners._multigrid.galerkin import Coarsening, diagonals_of, numbered_entries
from jaxcg.preconditioners._multigrid.overlap import Overlap, Part, on_overlaps, overlaps, rows_of_nodes
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.laid_out import LaidOut
from jaxcg.preconditioners._shared.matrix import HostMatrix, narrowed, numbered, rows_of
from jaxcg.preconditioners._shared.per_device import together

# Four steps where one device takes two, for the upper nine tenths of the spectrum; they too damp all up to
# 1.2. That makes up for the aggregates that a share's edge cuts, and for a grid's structure going unused.
_OMEGAS = 6.0, 2.4, galerkin.OMEGAS[1], 1.0
# A share whose nodes are scattered over the mesh keeps more than this of its unknowns. Its halo is then as
# large as the level, which may as well be replicated.
_STALLED = 0.9
# Aggregates that shares cut or interleave are smaller, so their products may have this many times the terms.
_SPARE_TERMS = 4


@pytree
class WithHalo:
    """A share's rows of a matrix."""

    rows: LaidOut
    halo: Exchange

    def load(self, values: jax.Array) -> "WithHalo":
        return WithHalo(self.rows.load(values), self.halo)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.rows @ fusion_barrier(self.halo(x))


@pytree
class Shards:
    """Where the unknowns of a whole level stand among all shares, and where a share's stand in the level."""

    kept: Any
    places: Any
    axis_name: Any = static()

    def gather(self, x: jax.Array) -> jax.Array:
        return take(lax.all_gather(x, self.axis_name, tiled=True), self.kept)

    def own(self, x: jax.Array) -> jax.Array:
        return take(x, self.places)


class _Product(NamedTuple):
    """The overlap's blocks are the `entries` of `values(...)`, and its nodes the `places` of `nodes(...)`."""

    values: Exchange
    entries: Any
    nodes: Exchange
    places: Any
    coarsening: Coarsening


@pytree
class Plan:
    """What a share's `refresh` needs besides the values.

    Attributes:
        diagonals: For each sharded level, the positions of the diagonal blocks' entries among its values.
        entries: The positions of the first replicated matrix's entries among the values of all shares.
        sizes: The unknowns of each level.
    """

    diagonals: tuple[Any, ...]
    products: tuple[_Product, ...]
    entries: Any
    replicated: algebraic.Plan | None
    sizes: tuple[int, ...] = static()

    @property
    def description(self) -> str:
        sizes = " > ".join(f"{size:,}" for size in self.sizes if size)
        return f"multigrid ({sizes} unknowns, with {len(self.diagonals)} of the levels sharded)"

    def refresh(self, old: Hierarchy, values: jax.Array) -> Hierarchy:
        """Inside `shard_map`, do as `algebraic.Plan.refresh`."""
        axes, working, levels, coarsest = old.axis_name, old.coarsest.dtype, [], old.coarsest
        scale, shifts = old.scale, jnp.zeros((), old.scale.dtype)
        if old.levels:
            diagonal = diagonals_of(take(values, self.diagonals[0]))
            scale, shifts = central_scale(diagonal, axes), jnp.zeros_like(diagonal)
        values = tree.scale(1 / scale, values)
        for level, places, product in zip(old.levels, self.diagonals, [*self.products, None], strict=False):
            diagonal = take(values, places)
            level, W = galerkin.refreshed(level, values.astype(working), diagonal, shifts, axes)
            levels.append(level)
            if product is not None:
                added, coarsen = regularisation(values.dtype) * diagonals_of(diagonal), product.coarsening
                values = values.at[diagonals_of(places)].add(added.astype(values.dtype))
                A = take(fusion_barrier(product.values(values)), product.entries)
                A = coarsen(A, take(fusion_barrier(product.nodes(W)), product.places))
                values = fusion_barrier(numbered_entries(A))
                # What the other shares' nodes give lands beyond `count`, and is dropped.
                own = take(shifts + added, jnp.minimum(coarsen.nodes, len(added) - 1))
                shifts = galerkin.coarse_shifts(coarsen.T, own, coarsen.aggregates, coarsen.count)
        if self.replicated is not None:
            shards, values = coarsest.shards, take(lax.all_gather(values, axes, tiled=True), self.entries)
            shifts = shards.gather(shifts.ravel()).reshape(-1, shifts.shape[1]) if shifts.ndim else shifts
            coarsest = Replicated(self.replicated.refresh(coarsest.hierarchy, values, shifts), shards)
        return Hierarchy(tuple(levels), coarsest, scale, axes).rounded(working)


def set_up(
    rows: Rows, parts: Sequence[Part], dtype: np.dtype, working_dtype: np.dtype
) -> tuple[Hierarchy, Plan]:
    """Return the hierarchy and its plan, stacked. All processes must make this call."""
    diagonal = np.concatenate([diagonals_of(p.values[p.diagonal]).ravel() for p in parts])
    ends = [diagonal[diagonal > 0].min(initial=np.inf), diagonal.max()]
    scale = central_scale(rows.of_all_processes(ends).ravel())
    parts = [part._replace(values=part.values / scale) for part in parts]
    entries_of_a_share, unknowns_of_a_share = (
        rows.largest([p.numbers.nnz for p in parts]),
        parts[0].shifts.size,
    )
    levels, diagonals, products, sizes = [], [], [], []  # type: ignore[var-annotated]
    while not is_replicated(size := _counts(rows, parts).sum(), unknowns_of_a_share):
        level, product, coarse = _coarsen(
            rows, parts, dtype, entries_of_a_share, len(levels) < galerkin.MOST_LEVELS
        )
        if level is not None:
            levels.append(level)
            diagonals.append([part.diagonal for part in parts])
            sizes.append(int(size))
        if product is None:
            break
        products.append(product)
        parts = coarse
    coarsest, entries, replicated = [np.zeros((0, 0), parts[0].values.dtype)] * len(parts), None, None
    if len(levels) == len(products):
        coarsest, entries, replicated, last = _replicate(rows, parts, dtype)  # type: ignore[assignment]
        sizes += last
    own = lambda lists, k: tuple(each[k] for each in lists)
    hierarchies, plans = [], []
    for k, end in enumerate(coarsest):
        fine, end = narrowed((own(levels, k), end), working_dtype)
        hierarchies.append(Hierarchy(fine, end, narrowed(scale, dtype), rows.axes))
        plans.append(
            narrowed(Plan(own(diagonals, k), own(products, k), entries, replicated, tuple(sizes)), dtype)
        )
    return rows.stack(hierarchies), rows.stack(plans)


def _counts(rows: Rows, parts: Sequence[Part]) -> np.ndarray:
    """Return the unknowns of every share, without padding."""
    own = np.eye(rows.count, dtype=int)[rows.own_shares]
    return np.array(rows.largest([unit * part.count for unit, part in zip(own, parts, strict=True)]))


def _coarsen(
    rows: Rows, parts: Sequence[Part], dtype: np.dtype, finest: int, wanted: bool
) -> tuple[Any, Any, Any]:
    """Return for the own shares the level; its product and the next parts, if any. All may be None."""
    (nodes, size), modes = parts[0].shifts.shape, parts[0].near_null.shape[1]
    inverses = together(
        rows, lambda: [galerkin.block_inverses(p.values[p.diagonal], p.shifts) for p in parts]
    )
    added = [regularisation(dtype) * diagonals_of(part.values[part.diagonal]) for part in parts]
    near = overlaps(rows, [part.raised(by) for part, by in zip(parts, added, strict=True)])
    blocks, vectors = [o.blocks() for o in near], [[p.near_null.reshape(nodes, size, modes)] for p in parts]
    found = [
        aggregate_own(A, near_null.reshape(-1, modes), nodes) if wanted else None
        for A, (near_null,) in zip(blocks, on_overlaps(rows, near, vectors), strict=True)
    ]
    count = rows.largest([0 if own is None else own[0].pattern.shape[1] for own in found])
    if count * modes > _STALLED * nodes * size:
        return None, None, None
    facts = on_overlaps(
        rows,
        near,
        [[W, *_rows_of_T(own, part, count)] for W, own, part in zip(inverses, found, parts, strict=True)],
    )
    radii = [
        galerkin.spectral_radius(o.known(), W[: o.whole]) for o, (W, *_) in zip(near, facts, strict=True)
    ]
    radius = rows.of_all_processes([max(radii)]).max()

    matrices = _with_halos(rows, parts)
    weights = [galerkin.laid_out_weights(W / radius) for W in inverses]
    if not count:
        return [Level(A, W, None, None, _OMEGAS) for A, W in zip(matrices, weights, strict=True)], None, None
    wide = [
        _tentative(part.share * count + np.arange(count), *own[1:])
        for part, own in zip(parts, facts, strict=True)
    ]
    prolongs = [T.to_scipy().tocsr()[: nodes * size, : count * modes] for T, _ in wide]
    transfers = _fixed(rows, [T.conj().T.tocsr() for T in prolongs]), _fixed(rows, prolongs)
    level = [Level(*own, omegas=_OMEGAS) for own in zip(matrices, weights, *transfers, strict=True)]  # type: ignore[misc]

    tentatives, all_weights = [T for T, _ in wide], [W / radius for W, *_ in facts]
    patterns = _patterns(rows, blocks, tentatives, max(finest, rows.largest([o.numbers.nnz for o in near])))
    length, coarse = 1 + modes**2 * rows.largest([own.coarse.nnz for own in patterns]), []
    for k, (part, (T, names)) in enumerate(zip(parts, wide, strict=True)):
        product = galerkin.galerkin(blocks[k], T, all_weights[k], patterns[k])
        fine_shifts = (part.shifts + added[k])[np.minimum(rows_of(T.pattern), nodes - 1)]
        shifts = galerkin.coarse_shifts(T.data, fine_shifts, T.pattern.indices, count)[:count]
        _, near_null = found[k] or (None, part.near_null[:0])
        coarse.append(Part.of_product(part.share, product, names, length, near_null, shifts, rows.count))
    diagonal = np.concatenate([diagonals_of(part.values[part.diagonal]) for part in coarse])
    together(rows, lambda: galerkin.require_definite(diagonal, np.concatenate([p.shifts for p in coarse])))
    coarsenings = list(map(Coarsening.of, blocks, tentatives, patterns))
    return level, _products(rows, parts, near, blocks, coarsenings, count, dtype), coarse


def _patterns(
    rows: Rows, matrices: list[Blocks], tentatives: list[Blocks], entries: int
) -> list[galerkin.Patterns]:
    """All shares smooth their prolongations, or none does."""

    def within(most: float) -> list[galerkin.Patterns]:
        return [
            galerkin.patterns_of(A.pattern, T.pattern, most)
            for A, T in zip(matrices, tentatives, strict=True)
        ]

    patterns = within(_SPARE_TERMS * galerkin.MOST_TERMS * entries)
    return within(-1) if rows.largest([not own.smoothed for own in patterns]) else patterns


def _rows_of_T(found: tuple[Blocks, np.ndarray] | None, part: Part, count: int) -> list[np.ndarray]:
    """Return each node's aggregate, numbered through all shares, or -1; and its block of `T`."""
    aggregates = np.full(len(part.shifts), -1)
    blocks = np.zeros((*part.shifts.shape, part.near_null.shape[1]), part.values.dtype)
    if found is not None:
        T, nodes = found[0], rows_of(found[0].pattern)
        aggregates[nodes], blocks[nodes] = part.share * count + T.pattern.indices.astype(int), T.data
    return [aggregates, blocks]


def _tentative(own: np.ndarray, aggregates: np.ndarray, blocks: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """Return `T` on an overlap, and the aggregate that each of its columns is: first the `own` ones."""
    import scipy.sparse

    nodes = np.flatnonzero(aggregates >= 0)
    names = np.concatenate([own, np.setdiff1d(aggregates[nodes], own)])
    order = np.argsort(names)
    places = (
        nodes.astype(np.int32),
        order[np.searchsorted(names, aggregates[nodes], sorter=order)].astype(np.int32),
    )
    pattern = scipy.sparse.csr_array((np.ones(len(nodes), bool), places), (len(aggregates), len(names)))
    return Blocks(numbered(pattern), blocks[nodes]), names


def _alike(rows: Rows, numbers: Sequence[Any], values: Sequence[np.ndarray]) -> list[LaidOut]:
    numbers = [csr.sorted_indices() for csr in numbers]
    patterns = [Pattern(csr.indptr, csr.indices, csr.shape) for csr in numbers]
    layouts = laid_out_alike(rows, patterns, np.iscomplexobj(values[0]))
    return [LaidOut.into(*own, csr.data, a) for own, csr, a in zip(layouts, numbers, values, strict=True)]


def _fixed(rows: Rows, matrices: Sequence[Any]) -> list[LaidOut]:
    matrices = [csr.sorted_indices() for csr in matrices]
    found = _alike(rows, list(map(numbered, matrices)), [numbered_entries(csr.data) for csr in matrices])
    return [dataclasses.replace(own, numbers=None) for own in found]


def _with_halos(rows: Rows, parts: Sequence[Part]) -> list[WithHalo]:
    length, own = parts[0].shifts.size, [part.numbers for part in parts]
    halos, columns, width = Exchange.of(rows, length, [csr.indices for csr in own])
    own = [
        type(a)((a.data, at.astype(np.int32), a.indptr), (length, width))
        for a, at in zip(own, columns, strict=True)
    ]
    return list(map(WithHalo, _alike(rows, own, [part.values for part in parts]), halos))


def _products(
    rows: Rows,
    parts: Sequence[Part],
    near: list[Overlap],
    blocks: list[Blocks],
    plans: list[Coarsening],
    count: int,
    dtype: np.dtype,
) -> list[_Product]:
    values, places, _ = Exchange.of(rows, len(parts[0].values), [o.entries for o in near])
    entries = [
        np.pad(at, (1, 0))[Blocks.of(o.numbers, A.data.shape[1], A.pattern).data]
        for at, o, A in zip(places, near, blocks, strict=True)
    ]
    nodes, places, _ = Exchange.of(rows, len(parts[0].shifts), [o.nodes for o in near])
    names = [name for name in ("AT", "AP", "upper") if getattr(plans[0], name) is not None]
    sizes = dict(
        zip(
            names, rows.largest([[getattr(plan, name).size for name in names] for plan in plans]), strict=True
        )
    )
    resized = lambda plan: {
        name: dataclasses.replace(getattr(plan, name), size=sizes[name]) for name in names
    }
    plans = [dataclasses.replace(plan, count=count, **resized(plan)) for plan in plans]
    return padded_alike(rows, narrowed(list(map(_Product, values, entries, nodes, places, plans)), dtype))


def _replicate(
    rows: Rows, parts: Sequence[Part], dtype: np.dtype
) -> tuple[list[Replicated], Any, Any, list[int]]:
    """Return the small levels for each own share, `Plan.entries`, their plan, and their sizes."""
    import scipy.sparse

    (nodes, size), length, counts = parts[0].shifts.shape, parts[0].shifts.size, _counts(rows, parts)
    kept = np.concatenate([k * length + np.arange(count) for k, count in enumerate(counts)])
    # One share of each process would be enough, but a collective operation needs all of them.
    wanted = [kept[::size] // size] * len(parts)
    lengths, columns, entries, values = rows_of_nodes(rows, parts, wanted)[0]
    about = lambda k, own: [parts[k].near_null.reshape(nodes, size, -1)[own], parts[k].shifts[own]]
    near_null, shifts = ask(rows, nodes, wanted, about)[0]
    arrays = np.arange(len(values)), np.searchsorted(kept, columns), np.append([0], np.cumsum(lengths))
    csr = scipy.sparse.csr_array(arrays, (len(kept),) * 2).sorted_indices()
    entries, csr.data = np.pad(entries[csr.data], (1, 0)), values[csr.data]
    found = algebraic.set_up(matrix := HostMatrix(csr, dtype), near_null.reshape(len(kept), -1), size, shifts)
    hierarchy, plan = algebraic.lay_out(matrix, found)
    levels = tuple(dataclasses.replace(level, omegas=_OMEGAS) for level in hierarchy.levels)
    hierarchy, starts = dataclasses.replace(hierarchy, levels=levels), np.cumsum(counts) - counts
    places = [np.minimum(starts[part.share] + np.arange(length), len(kept) - 1) for part in parts]
    copies = [Replicated(hierarchy, Shards(kept, own, rows.axes)) for own in places]
    return copies, entries, plan, algebraic.sizes(hierarchy)
