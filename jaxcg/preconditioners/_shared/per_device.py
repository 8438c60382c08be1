"""Block Jacobi and FSAI for a partitioned matrix: each device's own, which needs no communication."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.matrix import as_operand, require_concrete
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, UnsolvableError, check
from jaxcg.preconditioners._shared.pattern import Source

T = TypeVar("T")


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
        return _refresh(self, on_the_same_rows(A, self.rows))


def on_the_same_rows(A: Any, rows: Rows) -> Partitioned:
    if not (isinstance(A, Partitioned) and A.rows == rows):
        raise ValueError(
            "`refresh` needs the partitioned `op` that `M` was built for: `op.with_values(data)`."
        )
    return A


@jax.jit
def _apply(M: PerDevice, v: jax.Array) -> jax.Array:
    return M.rows.apply(lambda local, x: local(x), M.local, v)


@jax.jit
def _refresh(M: PerDevice, op: Partitioned) -> PerDevice:
    local = M.rows.map(lambda pair: pair[0].refresh(pair[1]), (M.local, op.shares.interior))
    return dataclasses.replace(M, local=local)


def own_blocks(op: Partitioned) -> list[tuple[HostMatrix, Source]]:
    """Return the diagonal block of each own share, checked, and its pattern as the device holds it."""
    require_concrete(op, "entries")

    def block(share: int, interior: Any) -> tuple[HostMatrix, Source]:
        dtype, size = tree.promote(interior.dtype, np.float32), len(op.rows.of_share(share))
        csr = interior.to_scipy().astype(np.result_type(dtype, float))
        try:
            if size:
                check(csr[:size, :size])
        except ValueError as error:
            raise type(error)(f"{error} Rows are counted from {share * op.rows.length} here.") from None
        return HostMatrix(csr, dtype), Source(interior.structure.indptr, interior.structure.indices)

    return together(
        op.rows, lambda: list(map(block, op.rows.own_shares, op.rows.unstack(op.shares.interior)))
    )


def together(rows: Rows, work: Callable[[], T]) -> T:
    """Return `work()`. If it refuses in any process, all raise, or the others would wait for ever."""
    try:
        result, failure = work(), None
    except ValueError as error:
        failure = error
    kind = rows.largest([(failure is not None) * (1 if isinstance(failure, UnsolvableError) else 2)])
    if kind:
        error_type = UnsolvableError if kind == 1 else ValueError
        raise error_type(str(failure or "`A` is not positive definite in the rows of another process."))
    return result
