"""Block Jacobi and FSAI for a partitioned matrix: each device's own, which needs no communication."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.distributed.partition import Block, alike
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse import Pattern
from jaxcg.operators.sparse.matrix import as_operand, require_concrete
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, Source, check
from jaxcg.preconditioners.block_jacobi import BlockJacobi, block_sources
from jaxcg.preconditioners.fsai import FSAI, group_sources, group_widths, lower_pattern


@pytree
class PerDevice(Preconditioner):
    """A preconditioner for the diagonal block of each share of the rows, stacked."""

    local: MatrixPreconditioner
    rows: Rows = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.rows.size

    @property
    def description(self) -> str:
        return f"{self.local.description} on each of {self.rows.count} devices"

    def __call__(self, v: jax.Array) -> jax.Array:
        return _apply(self, self.rows.placed(as_operand(v, self.shape)))

    def refresh(self, A: Any) -> "PerDevice":
        if not (isinstance(A, Partitioned) and A.rows == self.rows):
            raise ValueError(
                "`refresh` needs the partitioned `op` that `M` was built for: `op.with_values(data)`."
            )
        return _refresh(self, A)


@jax.jit
def _apply(M: PerDevice, v: jax.Array) -> jax.Array:
    return M.rows.apply(lambda local, x: local(x), M.local, v)


@jax.jit
def _refresh(M: PerDevice, op: Partitioned) -> PerDevice:
    local = M.rows.map(lambda pair: pair[0].refresh(pair[1]), (M.local, op.shares.interior))
    return dataclasses.replace(M, local=local)


def block_jacobi(op: Partitioned, block_size: int) -> PerDevice:
    """Return block Jacobi with blocks that start anew on each device."""
    parts = [
        BlockJacobi(source, block_sources(matrix, block_size), np.zeros(0, matrix.dtype))  # type: ignore[arg-type]
        for matrix, source in _read(op)
    ]
    return _refresh(PerDevice(op.rows.stack(parts), op.rows), op)


def fsai(op: Partitioned, max_row_length: int) -> PerDevice:
    """Return FSAI without the entries that join two devices."""
    rows, (matrices, sources) = op.rows, zip(*_read(op), strict=True)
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
    return _refresh(PerDevice(rows.stack(parts), rows), op)


def _padded(a: np.ndarray, length: int) -> np.ndarray:
    return np.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1))


def _read(op: Partitioned) -> list[tuple[HostMatrix, Source]]:
    """Return the diagonal block of each own share, checked, and its pattern as the device holds it."""
    require_concrete(op, "entries")
    result, failure = [], None
    for share, interior in zip(op.rows.own_shares, op.rows.unstack(op.shares.interior), strict=True):
        dtype, size = tree.promote(interior.dtype, np.float32), len(op.rows.of_share(share))
        csr = interior.to_scipy().astype(np.result_type(dtype, float))
        try:
            if size:
                check(csr[:size, :size])
        except ValueError as error:
            failure = type(error)(f"{error} Rows are counted from {share * op.rows.length} here.")
        result.append((HostMatrix(csr, dtype), Source(interior.structure.indptr, interior.structure.indices)))
    # All processes raise together, or the others would wait for ever.
    if op.rows.largest([failure is not None]):
        raise failure or ValueError("`A` is not positive definite in the rows of another process.")
    return result
