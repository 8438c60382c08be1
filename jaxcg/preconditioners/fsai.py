"""The factorised sparse approximate inverse."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.arguments import positive_count
from jaxcg.core.struct import pytree
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.distributed.partition import Block, alike
from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.batched_cholesky import inverse_cholesky
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    MatrixPreconditioner,
    at_once,
    look_up,
    read,
    scaled,
    to_device,
)
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._shared.per_device import PerDevice, own_blocks

# Each group of rows is compiled apart, which takes as long as factorising about this many entries.
_GROUP_COST = 2e6
# Rows whose small matrices are singular to rounding would be huge and inconsistent, and CG would stall.
_LEAST_SHIFT = 1000


@pytree
class FSAI(MatrixPreconditioner):
    """`Gᴴ G` for a sparse lower triangular `G`.

    Rows of similar length form a group, and `sources` holds the small matrix of each row, padded at the
    front. `picks` finds the entries of `G` among the groups' results, and `transposed` those of `Gᴴ` among
    those of `G`.
    """

    source: Source
    lower: Operator
    upper: Operator
    sources: tuple[jax.Array, ...]
    picks: jax.Array
    transposed: jax.Array

    @property
    def description(self) -> str:
        return f"fsai ({self.picks.shape[-1]:,} entries)"

    def refresh(self, A: Any) -> "FSAI":
        return _refresh(self, self._values(A))

    def _apply(self, v: jax.Array) -> jax.Array:
        return self.upper(fusion_barrier(self.lower(v)))


@jax.jit
def _refresh(M: FSAI, values: jax.Array) -> FSAI:
    rows = []
    for sources in M.sources:
        rows.append(inverse_cholesky(values[sources], _LEAST_SHIFT)[:, -1].ravel())
        # One group at a time keeps the memory of the largest only.
        values, rows[-1] = lax.optimization_barrier((values, rows[-1]))
    entries = jnp.concatenate(rows)[M.picks]
    lower, upper = M.lower.with_values(entries), M.upper.with_values(entries[M.transposed].conj())
    return dataclasses.replace(M, lower=lower, upper=upper)


@at_once
def fsai(A: Any, *, max_row_length: int = 64) -> Preconditioner:
    """Return `M = Gᴴ G`, where `G` has the pattern of `A`'s lower triangle and `G A Gᴴ ≈ I`.

    Applying it takes two sparse products and no triangular solve, which suits accelerators.

    Args:
        A: A concrete matrix. If it is partitioned, `G` leaves out the entries that join two devices.
        max_row_length: A longer row of `G` keeps the positions of `A`'s largest entries.

    Examples:
        >>> M = jaxcg.preconditioners.fsai(np.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> print(jnp.round(M @ jnp.array([3.0, 3.0]), 3))
        [1. 1.]

    Reference:
        Kolotilina and Yeremin (1993), Factorized sparse approximate inverse preconditionings I.
    """
    max_row_length = positive_count(max_row_length, "max_row_length")
    if isinstance(A, Partitioned):
        return _per_device(A, max_row_length)
    matrix = read(A, "fsai")
    pattern = lower_pattern(matrix, max_row_length)
    sources, picks = group_sources(pattern, matrix.numbered(), group_widths(np.diff(pattern.indptr)))
    transposed = pattern.to_scipy(np.arange(len(picks))).T.tocsr()
    ones = pattern.to_scipy(np.ones(len(picks), matrix.dtype))
    M = FSAI(matrix.source(), as_operator(ones), as_operator(ones.T.tocsr()), sources, picks, transposed.data)  # type: ignore[arg-type]
    return _refresh(*to_device((M, np.pad(matrix.csr.data, (1, 0))), matrix.dtype))


def lower_pattern(matrix: HostMatrix, longest: int) -> Pattern:
    """Return the pattern of `G`."""
    import scipy.sparse

    lower = scipy.sparse.tril(scaled(matrix.csr)[0], format="csr")
    lower.sort_indices()
    pattern = Pattern(lower.indptr, lower.indices, lower.shape)
    if np.diff(lower.indptr).max() <= longest:
        return pattern
    rows = pattern.rows
    ranked = np.lexsort((-np.abs(lower.data), rows != lower.indices, rows))
    kept = np.sort(ranked[np.arange(lower.nnz) - lower.indptr[rows] < longest])
    indptr = np.concatenate([[0], np.cumsum(np.minimum(np.diff(lower.indptr), longest))])
    return Pattern(indptr, lower.indices[kept], lower.shape)


def group_widths(lengths: np.ndarray) -> list[int]:
    """Return the lengths, in falling order, that rows of these lengths are padded to."""
    widths = [int(lengths.max())]
    for width in np.unique(lengths)[::-1]:
        if 1.4 * width < widths[-1] and np.sum(lengths <= width) * (widths[-1] ** 2 - width**2) > _GROUP_COST:
            widths.append(int(width))
    return widths


def group_sources(
    pattern: Pattern, numbered: Any, widths: list[int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the `sources` and `picks` of an `FSAI`."""
    lengths = np.diff(pattern.indptr)
    sources, picks, done = [], np.empty(len(pattern.indices), int), 0
    for width, narrower in zip(widths, [*widths[1:], 0], strict=True):
        rows = np.flatnonzero((lengths > narrower) & (lengths <= width))
        entries = pattern.indptr[rows + 1, None] + np.arange(-width, 0)
        real = entries >= pattern.indptr[rows, None]
        columns = pattern.indices[np.maximum(entries, 0)]
        small = look_up(numbered, columns[:, :, None], columns[:, None, :])
        sources.append(small * (real[:, :, None] & real[:, None, :]))
        picks[entries[real]] = done + np.flatnonzero(real)
        done += real.size
    return tuple(sources), picks


def _per_device(op: Partitioned, max_row_length: int) -> PerDevice:
    """Return FSAI without the entries that join two devices."""
    rows, (matrices, sources) = op.rows, zip(*own_blocks(op), strict=True)
    patterns = [lower_pattern(matrix, max_row_length) for matrix in matrices]
    lengths = [np.diff(pattern.indptr) for pattern in patterns]
    longest, entries = rows.largest([(row.max(), row.sum()) for row in lengths])
    tally = rows.largest([np.bincount(row, minlength=longest + 1) for row in lengths])
    widths = group_widths(np.repeat(np.arange(1, longest + 1), tally[1:]))
    groups = [group_sources(p, m.numbered(), widths) for p, m in zip(patterns, matrices, strict=True)]
    counts = rows.largest([[len(group) for group in small] for small, _ in groups])
    padded = functools.partial(_padded, length=entries)

    def factor(pattern: Pattern) -> Block:
        used = padded(np.ones(len(pattern.indices), bool))
        return Block(np.zeros(entries, matrices[0].dtype), used, pattern.rows, pattern.indices)

    blocks, shape = list(map(factor, patterns)), patterns[0].shape
    lowers = alike(rows, blocks, shape)
    uppers = alike(rows, [b._replace(rows=b.columns, columns=b.rows) for b in blocks], shape)
    parts = []
    for source, lower, upper, (small, picks) in zip(sources, lowers, uppers, groups, strict=True):
        # Padding a group moves the results of all later ones.
        sizes, room = np.multiply([[len(group) for group in small], counts], widths)
        gaps = np.cumsum(room - sizes) - (room - sizes)
        picks = picks + gaps[np.searchsorted(np.cumsum(sizes), picks, side="right")]
        small = tuple(map(_padded, small, counts))
        picks, same_order = padded(picks).astype(np.int32), np.arange(entries, dtype=np.int32)
        parts.append(FSAI(source, lower, upper, small, picks, same_order))  # type: ignore[arg-type]
    return PerDevice(rows.stack(parts), rows).refresh(op)


def _padded(a: np.ndarray, length: int) -> np.ndarray:
    return np.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1))
