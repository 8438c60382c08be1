"""The inverses of the blocks on the diagonal."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.arguments import positive_count
from jaxcg.core.devices import matmul
from jaxcg.core.struct import pytree
from jaxcg.operators.distributed import Partitioned
from jaxcg.preconditioners._shared.base import Preconditioner
from jaxcg.preconditioners._shared.batched_cholesky import inverse_cholesky
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    MatrixPreconditioner,
    at_once,
    look_up,
    read,
    to_device,
)
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._shared.per_device import PerDevice, own_blocks

# Up to this size a product written out by columns fuses into one loop, and beats a batched matmul.
_UNROLLED = 8


@pytree
class BlockJacobi(MatrixPreconditioner):
    """`Gᴴ G` for a block diagonal `G`, which stays positive definite under rounding as an inverse may not."""

    source: Source
    sources: jax.Array
    factors: jax.Array

    @property
    def description(self) -> str:
        return f"block_jacobi (blocks of {self.factors.shape[-1]})"

    def refresh(self, A: Any) -> "BlockJacobi":
        return _refresh(self, self._values(A))

    def _apply(self, v: jax.Array) -> jax.Array:
        G = self.factors.astype(v.dtype)
        blocks, size, _ = G.shape
        x = jnp.pad(v.reshape(len(v), -1), ((0, blocks * size - len(v)), (0, 0))).reshape(blocks, size, -1)
        for factor in (G, G.conj().mT):
            if size <= _UNROLLED:
                x = sum(factor[:, :, k, None] * x[:, None, k] for k in range(size))  # type: ignore[assignment]
            else:
                x = matmul(factor, x)
        return x.reshape(blocks * size, -1)[: len(v)].reshape(v.shape)


@jax.jit
def _refresh(M: BlockJacobi, values: jax.Array) -> BlockJacobi:
    return dataclasses.replace(M, factors=inverse_cholesky(values[M.sources]))


@at_once
def block_jacobi(A: Any, block_size: int = 4) -> Preconditioner:
    """Return `M = blockdiag(A)⁻¹`, for blocks of consecutive unknowns.

    Args:
        A: A concrete matrix. If it is partitioned, the blocks start anew on each device.
        block_size: The unknowns in a block, best a multiple of those at a node. The last may have fewer.

    Examples:
        >>> M = jaxcg.preconditioners.block_jacobi(np.array([[2.0, 1.0], [1.0, 2.0]]), block_size=2)
        >>> print(jnp.round(M @ jnp.array([3.0, 3.0]), 4))
        [1. 1.]

    Reference:
        Saad (2003), Iterative Methods for Sparse Linear Systems, section 12.2.
    """
    block_size = positive_count(block_size, "block_size")
    if isinstance(A, Partitioned):
        return _per_device(A, block_size)
    matrix = read(A, "block_jacobi")
    sources = block_sources(matrix, block_size)
    M = BlockJacobi(matrix.source(), sources, np.zeros(0, matrix.dtype))  # type: ignore[arg-type]
    return _refresh(*to_device((M, np.pad(matrix.csr.data, (1, 0))), matrix.dtype))


def block_sources(matrix: HostMatrix, block_size: int) -> np.ndarray:
    """Return the numbers of the entries in each block."""
    size = min(block_size, matrix.size)
    padded, numbered = -(-matrix.size // size) * size, matrix.numbered()
    numbered.resize((padded, padded))
    members = np.arange(padded).reshape(-1, size)
    return look_up(numbered, members[:, :, None], members[:, None, :])


def _per_device(op: Partitioned, block_size: int) -> PerDevice:
    """Return block Jacobi with blocks that start anew on each device."""
    parts = [
        BlockJacobi(source, block_sources(matrix, block_size), np.zeros(0, matrix.dtype))  # type: ignore[arg-type]
        for matrix, source in own_blocks(op)
    ]
    return PerDevice(op.rows.stack(parts), op.rows).refresh(op)
