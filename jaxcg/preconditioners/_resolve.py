"""Whatever the caller passes as `M`, as an operator."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import choose, same_shape
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.dense import Dense
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.function import Traced
from jaxcg.preconditioners._shared.base import Preconditioner, is_function
from jaxcg.preconditioners._shared.matrix import (
    at_once,
    definite_part,
    entries_on_host,
    is_concrete_matrix,
    load,
)
from jaxcg.preconditioners.auto import auto, for_gmres
from jaxcg.preconditioners.banded import banded
from jaxcg.preconditioners.block_jacobi import block_jacobi
from jaxcg.preconditioners.chebyshev import chebyshev
from jaxcg.preconditioners.cholesky import cholesky
from jaxcg.preconditioners.fsai import fsai
from jaxcg.preconditioners.incomplete_cholesky import incomplete_cholesky
from jaxcg.preconditioners.jacobi import of_operator, read_diagonal
from jaxcg.preconditioners.multigrid import multigrid
from jaxcg.preconditioners.nystrom import nystrom
from jaxcg.preconditioners.ssor import ssor

# By name, Jacobi leaves the test of symmetry to the solver: it would cost more than many a solve.
_FROM_PRODUCTS: dict[str, Callable[..., Operator]] = {
    "auto": auto,
    "jacobi": of_operator,
    "chebyshev": chebyshev,
    "nystrom": nystrom,
    "multigrid": multigrid,
}
_FROM_ENTRIES: dict[str, Callable[..., Operator]] = {
    "block_jacobi": block_jacobi,
    "ssor": ssor,
    "incomplete_cholesky": incomplete_cholesky,
    "banded": banded,
    "cholesky": cholesky,
    "fsai": fsai,
}


def fitted(M: Any, like: PyTree, like_name: str, name: str = "M", symmetric: bool = True) -> Operator:
    """Return `M` ready to enter `jit`. It must fit vectors such as `like`, and a `symmetric` method."""
    if isinstance(M, str):
        raise TypeError(f"Here `{name}` is an approximate inverse as a matrix or a function, not a name.")
    M = _as_operator(M, name)
    if symmetric and isinstance(M, Preconditioner) and not M._self_adjoint:
        raise ValueError(
            f"`{name}` was built for a matrix that is not symmetric, and this method needs symmetry. "
            "Use `jaxcg.gmres` or `jaxcg.bicgstab`."
        )
    if M.shape is not None and M.shape != getattr(like, "shape", ())[:1] * 2:
        raise ValueError(
            f"`{name}` has shape {M.shape}, which does not fit `{like_name}` of shape "
            f"{jax.tree.map(jnp.shape, like)}. For a pytree, pass a function."
        )
    ready = M._for_vectors(like, name)
    # A stored operator checks its own operand, and to trace it here would slow every eager call.
    if ready is not M or isinstance(M, Traced):
        same_shape(ready._result_type(like), f"{name}({like_name})", like, like_name)
    return ready


def as_preconditioner(
    M: Any, A: Operator, like: PyTree, mask: PyTree = None, symmetric: bool = True
) -> Operator | None:
    """Return `M` as an operator. A name builds that preconditioner for `A`, acting on vectors like `like`.

    With a `mask`, it is built for `A` without the unknowns that the mask holds. A method that is not
    `symmetric` also takes a matrix with any signs on its diagonal.
    """
    if not isinstance(M, str):
        return _as_operator(M, "M")
    name = M.lower().replace("-", "_")
    build = choose(name, _FROM_PRODUCTS | _FROM_ENTRIES, "M")
    if not tree.size(like):
        return None
    matrix = A if mask is None else _decoupled(A, mask, like)
    if name == "jacobi":
        return of_operator(matrix, like, any_sign=not symmetric or _negated(matrix) is not None)
    if name == "auto":
        return auto(matrix, like=like) if symmetric else for_gmres(matrix, like)
    if (negated := _negated(matrix)) is not None:
        matrix = negated
    return build(matrix, like=like) if name in _FROM_PRODUCTS else build(matrix)


@at_once
def _negated(A: Operator) -> Operator | None:
    """Return the positive definite part of a concrete matrix that is negative definite; otherwise None."""
    if (
        not is_concrete_matrix(A)
        or isinstance(A, Partitioned)
        or not np.any(jax.device_get(read_diagonal(A)[0]).real < 0)
    ):
        return None
    part = definite_part(load(A, "M"), may_negate=True)
    return as_operator(part.csr.astype(part.dtype)) if np.all(part.csr.diagonal().real > 0) else None


def _decoupled(A: Operator, mask: PyTree, like: PyTree) -> Operator:
    """Return `A` with only a diagonal entry in the row and column of each held unknown, where possible."""
    import scipy.sparse

    if is_function(A):
        merge = lambda free, held: jax.tree.map(jnp.where, mask, free, tree.cast(held, free))
        return Traced(stage(lambda v: merge(A(merge(v, tree.zeros_like(v))), v), like))
    if not is_concrete_matrix(A) or isinstance(A, Partitioned) or tree.is_traced(mask):
        return A
    # With several columns, an unknown counts as free if it is so in any of them.
    free = np.asarray(mask).reshape(len(mask), -1).any(axis=1)
    stored = entries_on_host(A)
    entries = scipy.sparse.coo_array(stored.astype(tree.promote(stored.dtype, np.float32)))
    entries.data = np.where(free[entries.row] & free[entries.col], entries.data, 0)
    # A held unknown gets a typical diagonal entry, whatever its dropped equation had.
    typical = np.median(entries.diagonal()[free].real) if free.any() else 1
    matrix = scipy.sparse.csr_array(entries + scipy.sparse.diags_array(typical * ~free, dtype=entries.dtype))
    return at_once(as_operator)(matrix.toarray() if isinstance(A, Dense) else matrix)


def _as_operator(M: Any, name: str) -> Operator:
    if isinstance(M, Operator):
        return M
    if getattr(M, "ndim", None) == 1:
        raise ValueError(
            f"`{name}` must be a matrix or a function, but is a vector. If it is the diagonal of the matrix "
            "to invert, pass `jaxcg.preconditioners.jacobi(diagonal=...)`."
        )
    if inspect.isfunction(M) and (M.__module__ or "").startswith("jaxcg.preconditioners"):
        raise TypeError(f"`{name}` must be built for a matrix. Call it: `{M.__name__}(A)`.")
    return as_operator(M, name=name)
