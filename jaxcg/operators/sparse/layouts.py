"""Ways to store a sparse matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.pattern import Pattern


@pytree
class Layout:
    rows: jax.Array
    columns: jax.Array
    height: int = static()

    def multiply(self, values: jax.Array, x: jax.Array) -> jax.Array:
        terms = jnp.expand_dims(values, range(1, x.ndim)) * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.height, indices_are_sorted=True)


def plan(pattern: Pattern) -> tuple[Layout, np.ndarray, int]:
    count = len(pattern.indices)
    return Layout(pattern.rows, pattern.indices, pattern.shape[0]), np.arange(count), count
