"""Products of sparse matrices of small dense blocks, planned on the host for whatever values come later."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.devices import set_up_platform
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import add_at, take
from jaxcg.preconditioners._shared.matrix import look_up, ranges, rows_of

# The numbers in the terms of one segment, which then stay in the cache; and the least and most terms.
_SEGMENT, _SHORTEST, _LONGEST = 2**17, 2**8, 2**14
# On an accelerator each segment costs launches, and so has as many numbers as memory can spare: half a
# gigabyte.
_SEGMENT_ON_ACCELERATOR = 2**27


class _Indices(NamedTuple):
    """A list cut into segments. Within one the indices are close, so 16 bits mostly hold the differences."""

    least: jax.Array
    differences: jax.Array

    @classmethod
    def of(cls, indices: np.ndarray, length: int) -> "_Indices":
        indices = indices if len(indices) else np.zeros(1, int)
        segments = np.pad(indices.astype(np.uint32), (0, -len(indices) % length), "edge").reshape(-1, length)
        least = segments.min(axis=1)
        segments -= least[:, None]
        return cls(least, segments.astype(np.uint16) if segments.max() < 2**16 else segments)  # type: ignore[arg-type]

    def segment(self, number: jax.Array) -> jax.Array:
        least, differences = (
            lax.dynamic_index_in_dim(a, number, keepdims=False, allow_negative_indices=False) for a in self
        )
        return least + differences.astype(np.uint32)


@pytree
class Product:
    """`Z[targets] += X[left] @ Y[right]`, for the first `terms` of each list and a `Z` of `size` blocks."""

    left: _Indices
    right: _Indices
    targets: _Indices
    terms: Any
    size: int = static()

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, targets: np.ndarray, size: int, block: int) -> "Product":
        """Store the lists, for blocks of `Z` that have `block` numbers."""
        on_cpu = int(np.clip(_SEGMENT // block, _SHORTEST, _LONGEST))
        longest = on_cpu if set_up_platform() == "cpu" else _SEGMENT_ON_ACCELERATOR // block
        length = min(max(len(left), 1), longest)
        cut = lambda indices: _Indices.of(indices, length)
        return cls(cut(left), cut(right), cut(targets), np.int32(len(left)), size)

    def __call__(self, X: jax.Array, Y: jax.Array) -> jax.Array:
        count, length = self.left.differences.shape

        def add(number: jax.Array, Z: jax.Array) -> jax.Array:
            terms = times(take(X, self.left.segment(number)), take(Y, self.right.segment(number)))
            terms = jnp.where(
                lax.broadcasted_iota(np.int32, terms.shape, 0) < self.terms - number * length, terms, 0
            )
            return add_at(Z, self.targets.segment(number), terms)

        zeros = jnp.zeros((self.size, X.shape[1], Y.shape[2]), X.dtype)
        return control_flow.repeat(count, add, zeros) if count > 1 else add(jnp.int32(0), zeros)


def times(X: Any, Y: Any) -> Any:
    """Multiply small blocks. Written out, the sum fuses with the gathers that feed it."""
    if isinstance(X, np.ndarray):
        return X @ Y
    return sum(X[:, :, k, None] * Y[:, None, k, :] for k in range(X.shape[2]))


def plan(X: Any, Y: Any, Z: Any, block: int) -> Product:
    """Plan `Z = X Y` for three `numbered` patterns."""
    lengths = np.diff(Y.indptr)[X.indices]
    right = ranges(Y.indptr[X.indices], lengths)
    targets = look_up(Z, np.repeat(rows_of(X), lengths), Y.indices[right]) - 1
    return Product.of(np.repeat(np.arange(X.nnz, dtype=np.int32), lengths), right, targets, Z.nnz, block)


def plan_transposed(X: Any, Y: Any, Z: Any) -> Product:
    """Plan `Z = Xᵀ Y` for scalar entries."""
    return _plan_rows(X, Y, Z, Y.indptr[rows_of(X)], 1)


def plan_upper(X: Any, Y: Any, Z: Any, block: int) -> Product:
    """Plan the upper triangle `Z` of `Xᵀ Y`, where each row of `Y` has the columns that `X` has there."""
    return _plan_rows(X, Y, Z, look_up(Y, rows_of(X), X.indices) - 1, block)


def _plan_rows(X: Any, Y: Any, Z: Any, starts: np.ndarray, block: int) -> Product:
    """Multiply each entry of `X` by the entries in the same row of `Y`, from these `starts` on."""
    lengths = Y.indptr[rows_of(X) + 1] - starts
    right = ranges(starts, lengths)
    targets = look_up(Z, np.repeat(X.indices, lengths), Y.indices[right]) - 1
    return Product.of(np.repeat(np.arange(X.nnz, dtype=np.int32), lengths), right, targets, Z.nnz, block)
