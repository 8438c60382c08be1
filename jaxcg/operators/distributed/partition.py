"""Sharing out a sparse matrix. Each process analyses its own rows only."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcg.core import tree
from jaxcg.core.devices import setting_up
from jaxcg.core.jaxprs import outside_any_trace
from jaxcg.operators.distributed.exchange import shift_each
from jaxcg.operators.distributed.matrix import Partitioned, Share
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.build import locate, store_on_host, structure_of
from jaxcg.operators.sparse.costs import best_design
from jaxcg.operators.sparse.formats import entries_of
from jaxcg.operators.sparse.layouts import Design, Layout, arrange
from jaxcg.operators.sparse.matrix import Sparse
from jaxcg.operators.sparse.pattern import Pattern


class Block(NamedTuple):
    """The entries of a matrix on one device: the `used` ones of `data`, with their rows and columns."""

    data: np.ndarray
    used: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def owned_rows(size: int, mesh: Mesh, axis: str | Sequence[str] | None = None) -> np.ndarray:
    """Return the numbers of the rows that `partition` places on this process's devices, in rising order.

    Examples:
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> print(jaxcg.operators.owned_rows(3, mesh))
        [0 1 2]
    """
    rows = Rows.of(size, mesh, axis)
    return np.concatenate([rows.of_share(share) for share in rows.own_shares])


def partition(A: Any, mesh: Mesh, axis: str | Sequence[str] | None = None) -> Partitioned:
    """Return the sparse matrix `A` with its rows shared out among the devices of `mesh`.

    Each device holds `⌈n / devices⌉` consecutive rows, and in a product receives only those entries of the
    vector that its rows need. Number the unknowns so that these are few. With several processes, all must
    make this call, and the mesh must span them all.

    Args:
        A: A concrete SciPy sparse matrix, BCOO or BCSR: either the whole `n × n` matrix, or only the rows
            `owned_rows(n, mesh, axis)`, with all `n` columns. For the second, `with_values` takes the data of
            all processes, joined in the order of their indices.
        mesh: The devices, with automatic or explicit axes.
        axis: The mesh axis or axes to divide the rows along. All of them by default.

    Examples:
        >>> import scipy.sparse
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> op = jaxcg.operators.partition(scipy.sparse.csr_array([[4, 1], [1, 3]]), mesh)
        >>> x, info = jaxcg.cg(op, np.array([5, 4]), M="jacobi")
        >>> print(np.round(np.asarray(x), 4))
        [1. 1.]
    """
    entries = entries_of(A, "A")
    if entries is None or tree.is_traced((entries.structure, entries.data)):
        raise TypeError(
            "`A` must be a concrete SciPy sparse matrix, BCOO or BCSR. Partition it outside `jit`, and use "
            "`with_values` inside. A dense matrix needs only `jax.device_put` with a sharding."
        )
    size = entries.shape[1]
    rows, owned = Rows.of(size, mesh, axis), owned_rows(size, mesh, axis)
    if entries.shape[0] not in (size, len(owned)):
        raise ValueError(
            f"`A` must be square, or else hold the {len(owned)} rows that `owned_rows` lists for this "
            f"process, but has shape {entries.shape}."
        )
    i, j, inside = locate(entries, "A")
    data = np.ravel(jax.device_get(entries.data))
    with outside_any_trace(), jax.transfer_guard("allow"):
        whole, counts = rows.from_all_processes([entries.shape[0] == size, data.size]).T
        i = i if entries.shape[0] == size else owned[i]
        first = 0 if whole.all() else int(counts[: jax.process_index()].sum())
        shares, shifts = _share_out(rows, i, j, data[inside], first + np.flatnonzero(inside))
    return Partitioned(shares, rows, shifts, entries.data.shape if whole.all() else (int(counts.sum()),))


def _share_out(
    rows: Rows, i: np.ndarray, j: np.ndarray, data: np.ndarray, sources: np.ndarray
) -> tuple[Share, tuple[int, ...]]:
    length, own = rows.length, rows.own_shares
    order = np.argsort(i // length, kind="stable")
    bounds = np.searchsorted(i[order] // length, np.arange(rows.count + 1))
    members = [order[bounds[share] : bounds[share + 1]] for share in own]
    # Counted from each share's first column, a column tells both its shift and its place in the other share.
    columns = [(j[m] - share * length) % (rows.count * length) for share, m in zip(own, members, strict=True)]
    halos = [np.unique(c[c >= length]) for c in columns]
    most, *sizes = rows.largest(
        [
            (len(m), *np.bincount(h // length, minlength=rows.count))
            for m, h in zip(members, halos, strict=True)
        ]
    )
    shifts, starts = tuple(np.flatnonzero(sizes).tolist()), np.cumsum([0, *sizes])

    interiors, boundaries, wanted, own_sources = [], [], [], []
    for m, c, halo in zip(members, columns, halos, strict=True):
        padded = functools.partial(np.pad, pad_width=(0, most - len(m)))
        shift, near = halo // length, c < length
        places = starts[shift] + np.arange(len(halo)) - np.searchsorted(shift, shift)
        interiors.append(Block(padded(data[m]), padded(near), i[m][near] % length, c[near]))
        far = places[np.searchsorted(halo, c[~near])]
        boundaries.append(Block(padded(data[m]), padded(~near), i[m][~near] % length, far))
        needed = np.zeros(starts[-1], np.uint32)
        needed[places] = halo % length
        wanted.append(tuple(needed[starts[k] : starts[k + 1]] for k in shifts))
        own_sources.append(padded(sources[m]).astype(np.uint32))

    interior = rows.stack(alike(rows, interiors, (length, length)))
    boundary = rows.stack(alike(rows, boundaries, (length, int(starts[-1]))))
    sent = shift_each(rows.stack(wanted), rows, tuple(-k for k in shifts)) if shifts else ()
    return Share(interior, boundary, sent, rows.stack(own_sources)), shifts


def own_rows(op: Partitioned) -> list[tuple[Any, np.ndarray]]:
    """Return each own share's rows, as a CSR matrix of positions in `Share.values`; and those values."""
    import scipy.sparse

    rows, result = op.rows, []
    halos = (
        rows.unstack(shift_each(op.shares.sent, rows, op.shifts))
        if op.shifts
        else [()] * len(rows.own_shares)
    )
    for number, share, halo in zip(rows.own_shares, rows.unstack(op.shares), halos, strict=True):
        far = [
            (number + k) % rows.count * rows.length + a.astype(int)
            for k, a in zip(op.shifts, halo, strict=True)
        ]
        names = number * rows.length + np.arange(rows.length), np.concatenate([np.zeros(0, int), *far])
        values, entries = [np.zeros(1, np.float32)], []
        for part, columns in zip((share.interior, share.boundary), names, strict=True):
            own = part.to_scipy().tocoo()
            entries.append((sum(map(len, values)) + np.arange(own.nnz), own.row, columns[own.col]))
            values.append(np.pad(own.data, (0, len(part.structure.slots) - own.nnz)))
        numbers, *places = map(np.concatenate, zip(*entries, strict=True))
        shape = rows.length, rows.count * rows.length
        result.append((scipy.sparse.csr_array((numbers, tuple(places)), shape), np.concatenate(values)))
    return result


def alike(rows: Rows, blocks: Sequence[Block], shape: tuple[int, int]) -> list[Sparse]:
    """Return the own shares' matrices, with NumPy leaves, in one layout that all processes agree on."""
    patterns, positions = zip(
        *(Pattern.of(block.rows, block.columns, shape) for block in blocks), strict=True
    )
    matrices, entries = [], rows.largest([len(p.indices) for p in patterns])
    for block, pattern, position, (layout, slots) in zip(
        blocks,
        patterns,
        positions,
        laid_out_alike(rows, patterns, np.iscomplexobj(blocks[0].data)),
        strict=True,
    ):
        structure = structure_of(pattern, layout, slots, position, block.used, entries)
        matrices.append(
            Sparse(store_on_host(layout, np.asarray(structure.source_slots), block.data), structure)
        )
    return matrices


def laid_out_alike(
    rows: Rows, patterns: Sequence[Pattern], is_complex: bool
) -> list[tuple[Layout, np.ndarray]]:
    """Return for the own shares' patterns the layouts, which agree in all shapes, and the entries' slots."""
    with setting_up(None, rows.mesh.devices.flat[0].platform):
        design = _agree(rows, max(patterns, key=lambda p: len(p.indices)), is_complex)
        layouts = (arrange(pattern, design)[0] for pattern in patterns)
        chunks, doublings = rows.largest([(len(own.overflow_strips), own.doublings) for own in layouts])
        arranged = [arrange(pattern, design, chunks) for pattern in patterns]
    return [(dataclasses.replace(layout, doublings=doublings), slots) for layout, slots in arranged]


def _agree(rows: Rows, fullest: Pattern, is_complex: bool) -> Design:
    """Return the design that suits the share with the most entries, since that one sets the pace."""
    offsets, *rest = best_design(fullest, is_complex)
    room = rows.largest([len(offsets)])
    mine = [len(fullest.indices), *rest, len(offsets), *offsets, *itertools.repeat(0, room - len(offsets))]
    _, height, width, chunk, interleaved, count, *all_offsets = max(rows.from_all_processes(mine).tolist())
    return Design(tuple(all_offsets[:count]), height, width, chunk, bool(interleaved))
