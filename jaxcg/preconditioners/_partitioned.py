"""Multigrid for a partitioned matrix."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.distributed.matrix import Share
from jaxcg.operators.distributed.partition import own_rows
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.matrix import as_operand
from jaxcg.preconditioners._multigrid import distributed
from jaxcg.preconditioners._multigrid.aggregation import ALIGNMENT, unknowns_per_node
from jaxcg.preconditioners._multigrid.cycle import Hierarchy, lower_precision
from jaxcg.preconditioners._multigrid.modes import checked_block_size, checked_near_null, translations
from jaxcg.preconditioners._multigrid.overlap import Part
from jaxcg.preconditioners._shared.base import Preconditioner, check_real, value_dtype
from jaxcg.preconditioners._shared.matrix import at_once
from jaxcg.preconditioners._shared.per_device import on_the_same_rows, own_blocks, together


@pytree
class PartitionedMultigrid(Preconditioner):
    """The stacked parts of a V-cycle, and of its plan."""

    hierarchy: Hierarchy
    plan: distributed.Plan
    rows: Rows = static()
    source_shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.rows.size

    @property
    def description(self) -> str:
        return self.plan.description

    def __call__(self, v: jax.Array) -> jax.Array:
        return _apply(self, self.rows.placed(as_operand(v, self.shape)))

    def refresh(self, A: Any) -> "PartitionedMultigrid":
        """Keep the aggregates, and compute the smoothers, prolongations and coarse matrices anew."""
        op = on_the_same_rows(A, self.rows)
        if op.source_shape != self.source_shape:
            raise ValueError(
                "`refresh` needs the sparsity that `M` was built for. Pass `op.with_values(data)`."
            )
        check_real(op.shares.interior.dtype, value_dtype(self))
        return dataclasses.replace(self, hierarchy=_refresh(self, op.shares))


@jax.jit
def _apply(M: PartitionedMultigrid, v: jax.Array) -> jax.Array:
    cycle = lambda hierarchy, x: hierarchy(x) if x.ndim == 1 else jax.vmap(hierarchy, 1, 1)(x)
    return M.rows.apply(
        cycle, lax.stop_gradient(M.hierarchy), v.astype(tree.promote(value_dtype(M), v.dtype))
    )


@jax.jit
def _refresh(M: PartitionedMultigrid, shares: Share) -> Hierarchy:
    def on_device(parts: tuple[distributed.Plan, Hierarchy, Share]) -> Hierarchy:
        plan, old, share = parts
        return plan.refresh(old, share.values().astype(value_dtype(M)))

    return M.rows.map(on_device, lax.stop_gradient((M.plan, M.hierarchy, shares)))


@at_once
def of_partitioned(
    op: Partitioned, near_null: Any = None, block_size: int | None = None, working_dtype: Any = None
) -> PartitionedMultigrid:
    rows, dtype = op.rows, own_blocks(op)[0][0].dtype
    owned = [rows.of_share(share) for share in rows.own_shares]
    ends = np.cumsum(list(map(len, owned)))
    near_null = together(rows, lambda: checked_near_null(near_null, dtype, rows.size, ends[-1]))
    if near_null is not None:
        near_null = (
            [near_null[own] for own in owned]
            if len(near_null) == rows.size
            else np.split(near_null, ends[:-1])
        )
    found = of_shares(rows, own_rows(op), dtype, near_null, block_size, working_dtype)
    return PartitionedMultigrid(*found, rows=rows, source_shape=op.source_shape)


def of_shares(
    rows: Rows,
    shares: Sequence[tuple[Any, np.ndarray]],
    dtype: np.dtype,
    near_null: Sequence[np.ndarray] | None,
    block_size: int | None,
    working_dtype: Any,
) -> tuple[Hierarchy, distributed.Plan]:
    """Set up, given each own share's rows as `own_rows` has them, and its near-null vectors."""
    if block_size is None:
        # Only the first share is sure to begin with a whole node, so the block size is read from it.
        most, first = None if near_null is None else near_null[0].shape[1], rows.own_shares[0] == 0
        order = rows.length - rows.length % ALIGNMENT
        found = unknowns_per_node(shares[0][0][:order, :order], most) if first and order else 1
        block_size = rows.largest([1 if rows.size % found else found])
    block_size = checked_block_size(block_size, rows.size)
    # Where a share ends within a node, its unknowns count as nodes of their own.
    size, parts = 1 if rows.length % block_size else block_size, []
    for k, (share, (numbers, values)) in enumerate(zip(rows.own_shares, shares, strict=True)):
        own = rows.of_share(share)
        modes = translations(own, block_size, dtype) if near_null is None else near_null[k]
        modes, shifts = (
            np.pad(modes, ((0, rows.length - len(own)), (0, 0))),
            np.zeros((rows.length // size, size)),
        )
        parts.append(Part(share, len(own), numbers, values.astype(modes.dtype), modes, shifts))
    return distributed.set_up(rows, parts, dtype, lower_precision(dtype, working_dtype or dtype))


@at_once
def mean_row_sum(op: Partitioned) -> float:
    """Return the mean size of a row's sum, over its diagonal entry."""
    return float(_mean_row_sum(op))


@jax.jit
def _mean_row_sum(op: Partitioned) -> jax.Array:
    diagonal = abs(tree.widen(op.diagonal()))
    return (abs(op(jnp.ones_like(diagonal))) / jnp.where(diagonal > 0, diagonal, 1)).mean()
