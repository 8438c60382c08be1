"""A sparse matrix partitioned by rows, whose product exchanges only the halo."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding

from jaxcg.core import tree
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.distributed.rows import Rows
from jaxcg.operators.sparse.layouts import take
from jaxcg.operators.sparse.matrix import Sparse, as_operand, as_values


class Share(NamedTuple):
    """One device's rows.

    Attributes:
        interior: Their entries in the device's own columns.
        boundary: The others. Its columns are the halo: what arrives for each shift, in turn.
        sent: For each shift, the own entries of a vector that another device needs.
        sources: Where in the original `A.data` the values of these rows stand.
    """

    interior: Sparse
    boundary: Sparse
    sent: tuple[jax.Array, ...]
    sources: jax.Array

    def values(self) -> jax.Array:
        """Return a zero, followed by the entries."""
        return jnp.pad(jnp.concatenate([self.interior.values(), self.boundary.values()]), (1, 0))


@pytree
class Partitioned(Operator):
    """A square sparse matrix with its rows shared out among devices. `partition` makes one."""

    shares: Share
    rows: Rows = static()
    # Share k reads from the shares k + shift, counted cyclically.
    shifts: tuple[int, ...] = static()
    source_shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.rows.size

    @property
    def sharding(self) -> NamedSharding:
        """The sharding of the vectors: by rows, or replicated if the device count does not divide them."""
        return self.rows.sharding

    def __call__(self, v: jax.Array) -> jax.Array:
        return _product(self, self._placed(as_operand(v, self.shape)))

    def diagonal(self) -> jax.Array:
        return _diagonal(self)

    def with_values(self, data: jax.Array) -> "Partitioned":
        data = as_values(data, self.source_shape)
        if data.size >= 2**31:
            raise ValueError("`data` is too long to index. Call `partition` again with the new values.")
        return _with_values(self, self.rows.placed(data, whole=True))

    def _placed(self, v: jax.Array) -> jax.Array:
        return self.rows.placed(v)


@jax.jit
def _product(op: Partitioned, v: jax.Array) -> jax.Array:
    def on_device(share: Share, x: jax.Array) -> jax.Array:
        interior, boundary = share.interior, share.boundary
        # The interior does not wait for the halo, so the exchange can overlap with it.
        y = interior.structure.layout.multiply(interior.stored, x)
        if op.shifts:
            parts = [op.rows.shifted(take(x, sent), k) for k, sent in zip(op.shifts, share.sent, strict=True)]
            y = boundary.structure.layout.multiply(boundary.stored, jnp.concatenate(parts), y)
        return y.astype(tree.promote(interior.dtype, x.dtype))

    return op.rows.apply(on_device, op.shares, v)


@jax.jit
def _diagonal(op: Partitioned) -> jax.Array:
    return op.rows.apply(Sparse.diagonal, op.shares.interior)


@jax.jit
def _with_values(op: Partitioned, data: jax.Array) -> Partitioned:
    def on_device(share: Share, data: jax.Array) -> Share:
        own = take(data.ravel(), share.sources)
        return share._replace(
            interior=share.interior.with_values(own), boundary=share.boundary.with_values(own)
        )

    return dataclasses.replace(op, shares=op.rows.map(on_device, op.shares, data))
