"""Whatever the caller has, as an operator."""

from typing import Any

import jax
import numpy as np

from jaxcg.core.arguments import as_vector
from jaxcg.operators.base import Operator
from jaxcg.operators.dense import Dense
from jaxcg.operators.function import Function
from jaxcg.operators.sparse import Sparse


def as_operator(A: Any, *, name: str = "A") -> Operator:
    """Return `A` as an operator."""
    if isinstance(A, Operator):
        return A
    if hasattr(A, "tocoo"):
        A = A.tocoo()
        return Sparse.of(A.row, A.col, A.data, A.shape)
    if callable(A):
        return Function.of(A)
    matrix = as_vector(A if isinstance(A, jax.Array) else np.asarray(A), name)
    if matrix.ndim == 0:
        return Dense(matrix.reshape(1, 1))
    if matrix.ndim != 2:
        raise ValueError(
            f"`{name}` must be a matrix or a function, but has shape {matrix.shape}. Check the argument "
            "order, and use `jax.vmap` for a batch of matrices."
        )
    return Dense(matrix)
