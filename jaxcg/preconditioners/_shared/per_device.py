"""Block Jacobi and FSAI for a partitioned matrix: each device's own, which needs no communication."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.matrix import as_operand, require_concrete
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, check
from jaxcg.preconditioners._shared.pattern import Source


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


def own_blocks(op: Partitioned) -> list[tuple[HostMatrix, Source]]:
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
