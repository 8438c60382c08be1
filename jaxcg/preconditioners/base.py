"""What all preconditioners share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.struct import PyTree
from jaxcg.operators.base import Operator
from jaxcg.operators.function import Function, Traced


class Preconditioner(Operator):
    """A Hermitian positive definite approximation to the inverse of an operator."""

    @property
    def description(self) -> str:
        """What this preconditioner is, in a line."""
        raise NotImplementedError

    def refresh(self, A: Any) -> "Preconditioner":
        """Return the same preconditioner for `A`, which has the old sparsity and new values.

        It works under `jit`, and the result has the old structure, so that nothing recompiles.
        """
        raise NotImplementedError

    def __str__(self) -> str:
        return self.description


def is_function(op: Operator) -> bool:
    """Tell whether products are all that `op` offers."""
    return isinstance(op, Function | Traced) or type(op).diagonal is Operator.diagonal


def require_square(op: Operator | Any) -> None:
    if op.shape is not None and op.shape[0] != op.shape[1]:
        raise ValueError(
            f"`A` must be square, but is rectangular, with shape {op.shape}. For least squares, use "
            "`jaxcg.cgls`."
        )


def require_positive(diagonal: PyTree, name: str = "A") -> None:
    """Refuse a concrete diagonal that no positive definite matrix has. NaN is left to the solver."""
    for path, leaf in jax.tree.leaves_with_path(diagonal):
        entries = np.ravel(jax.device_get(leaf)).real
        if (bad := np.flatnonzero(entries <= 0)).size:
            at = f" of leaf {jax.tree_util.keystr(path)}" if path else ""
            value = float(entries[bad[0]])
            raise ValueError(
                f"`{name}` has a {'negative' if value else 'zero'} diagonal entry, {value:g} in row {bad[0]}"
                f"{at}, so it is not positive definite. Check its sign and its boundary conditions."
            )


def example_vector(op: Operator, like: PyTree | None) -> PyTree:
    """Return a vector that `op` accepts."""
    if like is not None:
        return as_vector(like, "like")
    if isinstance(op, Traced):
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), op.fun.inputs[0])
    if op.shape is None:
        raise TypeError("A function `A` does not tell the shape of its vectors. Pass an example as `like=b`.")
    floats = [a.dtype for a in jax.tree.leaves(op) if jnp.issubdtype(a.dtype, np.inexact)]
    return as_vector(np.zeros(op.shape[1], tree.promote(*floats or [float])), "like")


def scale_rows(weights: jax.Array, v: jax.Array) -> jax.Array:
    """Multiply `v`, or each of its columns, by `weights`, in the promoted dtype."""
    dtype = tree.promote(weights.dtype, v.dtype)
    return jnp.expand_dims(weights, range(weights.ndim, v.ndim)).astype(dtype) * v.astype(dtype)
