"""Reading new values for the pattern that a preconditioner was built on, under `jit`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import replicated
from jaxcg.core.staging import compiled
from jaxcg.core.struct import pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.dense import Dense
from jaxcg.operators.function import Traced
from jaxcg.operators.probing.colouring import Colouring
from jaxcg.operators.probing.stored import flat_map
from jaxcg.operators.sparse.coordinates import Coordinates
from jaxcg.preconditioners._shared.base import check_real, is_function

_ANOTHER_PATTERN = (
    "`refresh` needs a matrix with the size and sparsity that `M` was built for. Pass "
    "`op.with_values(data)`, or build a new preconditioner."
)


@pytree
class Values(Operator):
    """New entries in the order of the old pattern, for a `refresh` that the library calls itself."""

    data: jax.Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def values(self) -> jax.Array:
        return self.data


@pytree
class Source:
    """The pattern that a preconditioner was built for. Each entry is read times its `HostMatrix.factors`."""

    indptr: jax.Array
    indices: jax.Array
    factors: Any = None

    def rows(self) -> jax.Array:
        """Return the row of each entry."""
        return jnp.cumsum(jnp.zeros_like(self.indices).at[self.indptr[1:-1]].add(1, mode="drop"))

    def values(self, A: Any, dtype: np.dtype) -> jax.Array:
        """Return a zero followed by the entries of `A` on this pattern, cut off from derivatives."""
        op, size = as_operator(A), self.indptr.shape[-1] - 1
        if is_function(op) and not isinstance(op, Values) and not tree.is_traced(self):
            op = self._stored(op, size, dtype)
        has_pattern = hasattr(op, "pattern")
        if op.shape != (size, size) or not (has_pattern or isinstance(op, Dense | Coordinates | Values)):
            raise ValueError(_ANOTHER_PATTERN)
        if has_pattern and not tree.is_traced((self, op)):
            ours, theirs = jax.device_get((self.indptr, self.indices)), op.pattern()[:2]  # type: ignore[attr-defined]
            if not all(map(np.array_equal, ours, theirs)):
                raise ValueError(_ANOTHER_PATTERN)
        return self._read(op, dtype)

    def _stored(self, op: Operator, size: int, dtype: np.dtype) -> Values:
        """Read the entries of a function."""
        import scipy.sparse

        indptr, indices = jax.device_get((self.indptr, self.indices))
        A = flat_map(op, None if isinstance(op, Traced) else np.zeros(size, dtype))
        if A.input.size != size:
            raise ValueError(_ANOTHER_PATTERN)
        colouring = Colouring.of(
            scipy.sparse.csr_array((np.ones(len(indices), bool), indices, indptr), (size, size))
        )
        return Values(
            compiled(Colouring.entries)(colouring, lax.stop_gradient(A), dtype=np.dtype(dtype)), size
        )

    @functools.partial(jax.jit, static_argnames="dtype")
    def _read(self, op: Any, dtype: np.dtype) -> jax.Array:
        op, count = lax.stop_gradient(op), self.indices.size
        if isinstance(op, Dense):
            values = replicated(op.matrix)[self.rows(), self.indices]
        elif isinstance(op, Coordinates):
            places = self._find(op.rows.astype(np.int32), op.columns.astype(np.int32))
            values = jnp.zeros(count, op.data.dtype).at[places].add(op.data.ravel(), mode="drop")
        elif (values := replicated(op.values())).size != count:
            raise ValueError(_ANOTHER_PATTERN)
        check_real(values.dtype, dtype)
        values = values.astype(dtype)
        return jnp.pad(values if self.factors is None else values * self.factors.astype(dtype), (1, 0))

    def _find(self, rows: jax.Array, columns: jax.Array) -> jax.Array:
        """Locate entries by bisection in their rows. One that is not in the pattern goes past the end."""
        indptr, indices = self.indptr, self.indices

        def halve(bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            beyond = indices[middle] > columns
            return jnp.where(beyond, low, middle), jnp.where(beyond, middle, high)

        bounds = indptr[rows], indptr[rows + 1]
        low, _ = control_flow.while_loop(lambda bounds: jnp.any(bounds[1] - bounds[0] > 1), halve, bounds)
        return jnp.where((low < indices.size) & (indices[low] == columns), low, indices.size)
