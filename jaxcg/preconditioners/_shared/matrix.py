"""What the preconditioners that analyse a matrix share: reading it on the host, and again under `jit`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import unmasked
from jaxcg.core.devices import replicated, setting_up, sharded_like
from jaxcg.core.jaxprs import outside_any_trace
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.boundary import boundary_of_sparse, find_boundary
from jaxcg.operators.dense import Dense
from jaxcg.operators.distributed import Partitioned
from jaxcg.operators.sparse import Pattern
from jaxcg.operators.sparse.matrix import Sparse
from jaxcg.preconditioners._shared.base import (
    Preconditioner,
    is_function,
    require_positive,
    require_square,
    value_dtype,
)
from jaxcg.preconditioners._shared.pattern import Source

T = TypeVar("T")
P = ParamSpec("P")

# Loose enough for a matrix that was assembled in single precision.
_ASYMMETRY = 1e-4
_TRIANGLES = (
    "If only one triangle is stored, add the other. Otherwise use `jaxcg.gmres` or `jaxcg.bicgstab`, with "
    "`preconditioners.auto`."
)


class UnsolvableError(ValueError):
    """The matrix has a fault for which the solvers have a status: it is not finite, or not definite."""


class HostMatrix(NamedTuple):
    """A checked matrix: canonical SciPy CSR in double precision, and the dtype that it has on the device.

    `structure` is that of the operator that it was read from, if that has one. If `csr` is only the
    `definite_part` of that operator, `factors` holds the 1, 0 or -1 by which each entry was multiplied.
    """

    csr: Any
    dtype: np.dtype
    structure: Any = None
    factors: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.csr.shape[0]

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return Pattern(self.csr.indptr, self.csr.indices, self.csr.shape).rows

    def numbered(self) -> Any:
        """Return the pattern with entries 1, 2, 3, ..., which SciPy carries through any rearrangement.

        These numbers, and 0 for an absent entry, index what `Source.values` returns.
        """
        return numbered(self.csr)

    def graph(self) -> Any:
        """Return ones wherever the matrix or its transpose has an entry, with 32-bit indices."""
        ones = type(self.csr)((np.ones(self.csr.nnz), self.csr.indices, self.csr.indptr), self.csr.shape)
        graph = narrow_indices(ones + ones.T)
        graph.data[:] = 1
        return graph

    def source(self) -> "Source":
        return Source(self.csr.indptr, self.csr.indices, self.factors)


class MatrixPreconditioner(Preconditioner):
    """A preconditioner for arrays of shape `(n,)` or `(n, k)`, which works on one device."""

    _single_device = True

    source: Source

    @property
    def shape(self) -> tuple[int, int]:
        size = self.source.indptr.shape[-1] - 1
        return size, size

    def __call__(self, v: jax.Array) -> jax.Array:
        return _call(self, v if isinstance(v, jax.Array) else unmasked(v, "v"))

    def _apply(self, v: jax.Array) -> jax.Array:
        """Return the product with a `v` that is whole, and whose dtype is that of the result."""
        raise NotImplementedError

    def _values(self, A: Any) -> jax.Array:
        return self.source.values(A, value_dtype(self))


@jax.jit
def _call(M: MatrixPreconditioner, v: jax.Array) -> jax.Array:
    if v.shape[:1] != M.shape[1:]:
        raise ValueError(f"`M` was built for {M.shape[1]} unknowns, but got a vector of shape {v.shape}.")
    M = lax.stop_gradient(M)
    return sharded_like(M._apply(replicated(v).astype(tree.promote(value_dtype(M), v.dtype))), v)


def is_concrete_matrix(op: Operator) -> bool:
    return (isinstance(op, Dense) or hasattr(op, "to_scipy")) and not tree.is_traced(op)


def read(A: Any, name: str) -> HostMatrix:
    """Copy `A` to the host and check it, for the symmetric preconditioner called `name`."""
    if isinstance(A, HostMatrix):
        return A
    matrix = definite_part(load(A, name))
    check(matrix.csr)
    return matrix


def load(A: Any, name: str) -> HostMatrix:
    """Copy a square `A` to the host, whatever its entries."""
    import scipy.sparse

    structure = None
    if not scipy.sparse.issparse(A):
        op = as_operator(A)
        structure = op.structure if isinstance(op, Sparse) else None
        if is_function(op):
            raise TypeError(
                f"`{name}` needs the entries of `A`, which is a function. Pass a matrix, or use `jacobi`, "
                "`chebyshev` or `nystrom`."
            )
        if isinstance(op, Partitioned):
            raise TypeError(
                f"`{name}` works on one device, but `A` is partitioned. Use `jacobi`, `block_jacobi`, "
                "`chebyshev`, `fsai` or `multigrid`."
            )
        if not is_concrete_matrix(op):
            raise TypeError(
                f"`{name}` analyses `A` on the host, but `A` is traced. Build `M` from a concrete matrix "
                "outside `jit`, `grad` or `vmap`, and call `M.refresh(op.with_values(data))` inside."
            )
        A = entries_on_host(op)
    if not A.shape[0]:
        raise ValueError(f"`{name}` needs at least one unknown, but `A` is empty. Leave `M` out.")
    floating = A.dtype if jnp.issubdtype(A.dtype, np.inexact) else float
    dtype = tree.promote(jax.dtypes.canonicalize_dtype(floating), np.float32)
    # Rounding first makes this the matrix that the solver sees, which matters when it is ill-conditioned.
    csr = scipy.sparse.csr_array(A.astype(dtype)).astype(np.result_type(dtype, float))
    csr.sum_duplicates()
    require_square(csr)
    return HostMatrix(csr, dtype, structure)


def definite_part(matrix: HostMatrix, may_negate: bool = False) -> HostMatrix:
    """Return the matrix for which a symmetric preconditioner is built. It has the same pattern.

    Unknowns with isolated rows or columns (`operators/boundary.py`) keep only their diagonal entry. With
    `may_negate`, a matrix whose other diagonal entries are all negative changes its sign.
    """
    csr, rows, diagonal = matrix.csr, matrix.rows, matrix.csr.diagonal().real
    is_link, is_held = (rows != csr.indices) & (csr.data != 0), np.zeros(matrix.size, bool)
    if boundary_of_sparse(csr.indptr, csr.indices, csr.data) is not None:
        is_held = find_boundary(rows[is_link], csr.indices[is_link], diagonal)[1]
        is_held = np.zeros(matrix.size, bool) if is_held is None else is_held
    elif not (may_negate and np.any(diagonal < 0)):
        return matrix
    is_kept = (rows == csr.indices) | ~(is_held[rows] | is_held[csr.indices])
    coupled = diagonal[rows[is_link & is_kept]]
    is_negative = may_negate and np.all((coupled if coupled.size else diagonal) < 0)
    factors = np.where(is_negative & (diagonal < 0), -1, 1)[rows] * is_kept
    part = type(csr)((csr.data * factors, csr.indices, csr.indptr), csr.shape)
    return matrix._replace(csr=part, factors=factors)


def entries_on_host(op: Operator) -> Any:
    """Return a concrete, stored matrix as a NumPy array if it is dense, and otherwise as a SciPy matrix."""
    return jax.device_get(op.matrix) if isinstance(op, Dense) else op.to_scipy()  # type: ignore[attr-defined]


def check_if_concrete(op: Operator) -> None:
    """Refuse a matrix that is visibly not positive definite, for a preconditioner that would not notice."""
    if is_concrete_matrix(op):
        A = entries_on_host(op)
        with contextlib.suppress(UnsolvableError):
            has_boundary = getattr(op, "boundary", None) is not None
            A = definite_part(load(op, "M")).csr if has_boundary else A
            check(A.astype(np.promote_types(A.dtype, np.float32), copy=False))


def check(A: Any) -> None:
    """Require a NumPy or SciPy matrix that is square, finite, Hermitian and not visibly indefinite."""
    require_square(A)
    require_finite(A)
    require_positive_diagonal(A)
    if (pair := unequal_pair(A)) is not None:
        i, j = pair
        found = f"A[{i}, {j}] = {A[i, j]:g}"
        if i == j:
            found += " is on the diagonal and not real. Use `jaxcg.gmres`."
        elif A.dtype.kind == "c":
            found += f" is not the conjugate of A[{j}, {i}] = {A[j, i]:g}. {_TRIANGLES}"
        else:
            found += f" but A[{j}, {i}] = {A[j, i]:g}. {_TRIANGLES}"
        raise ValueError(f"`A` is not symmetric (Hermitian): in row {i}, {found}")


def require_finite(A: Any) -> None:
    with np.errstate(all="ignore"):
        if not np.isfinite(sums := (A * 0).sum(axis=1)).all():
            row = np.argmin(np.isfinite(sums))
            raise UnsolvableError(f"`A` has an entry that is not finite in row {row}. Check its assembly.")


def require_positive_diagonal(A: Any) -> None:
    # An empty row, as of an isolated node, leaves `A` semidefinite.
    require_positive(np.where(abs(A).sum(axis=1) == 0, 1, A.diagonal()))


def unequal_pair(A: Any, tolerance: float = _ASYMMETRY) -> tuple[int, int] | None:
    """Return the first position at which a finite matrix differs from its adjoint, if there is one."""
    scale = abs(divisors(A)) ** -0.5
    rows, columns = (abs(A - A.conj().T) * scale[:, None] * scale[None, :] > tolerance).nonzero()
    return (rows[0], columns[0]) if rows.size else None


def divisors(A: Any) -> np.ndarray:
    """Return the diagonal of a checked matrix, with a 1 for each empty row."""
    diagonal = A.diagonal().real
    return np.where(diagonal == 0, 1, diagonal)


def scaled(csr: Any) -> tuple[Any, np.ndarray]:
    """Return the matrix scaled symmetrically to a unit diagonal, and the roots of its diagonal."""
    root, result = np.sqrt(divisors(csr)), csr.copy()
    result.data /= np.repeat(root, np.diff(csr.indptr)) * root[csr.indices]
    return result, root


def narrow_indices(matrix: Any) -> Any:
    """Return a CSR with 32-bit indices, which PyAMG needs, as do the graph routines of SciPy 1.15."""
    csr = matrix.tocsr()
    indices, indptr = (a.astype(np.int32, copy=False) for a in (csr.indices, csr.indptr))
    return type(csr)((csr.data, indices, indptr), csr.shape)


def numbered(pattern: Any) -> Any:
    """Return a pattern with sorted rows, and with its entries numbered from 1."""
    pattern = pattern.tocsr().sorted_indices()
    return type(pattern)(
        (np.arange(1, pattern.nnz + 1, dtype=np.int32), pattern.indices, pattern.indptr), pattern.shape
    )


def rows_of(csr: Any) -> np.ndarray:
    """Return the row of each entry."""
    return np.repeat(np.arange(len(csr.indptr) - 1, dtype=np.int32), np.diff(csr.indptr))


def look_up(csr: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the entries at these positions, zero where none is stored."""
    rows, columns = np.broadcast_arrays(rows, columns)
    if not rows.size:
        return np.zeros(rows.shape, csr.dtype)
    return csr[rows.ravel(), columns.ravel()].reshape(rows.shape)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the ranges of integers with these starts and lengths, joined."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def narrowed(M: T, dtype: np.dtype) -> T:
    """Give the NumPy leaves the device's types: the precision of `dtype`, and 32 bits for indices."""

    def leaf(a: Any) -> Any:
        if isinstance(a, jax.Array):
            return a
        a = np.asarray(a)
        kinds = {"c": tree.promote(dtype, np.complex64), "f": np.finfo(dtype).dtype, "i": np.int32}
        return a.astype(kinds.get(a.dtype.kind, a.dtype), copy=False)

    return jax.tree.map(leaf, M)


def to_device(M: T, dtype: np.dtype) -> T:
    """Move the NumPy leaves to the device, `narrowed`."""
    return jax.device_put(narrowed(M, dtype))


def at_once(build: Callable[P, T]) -> Callable[P, T]:
    """Make a set-up run when it is called, also while an outer `jit` is tracing, for its data's device."""

    @functools.wraps(build)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        with outside_any_trace(), jax.transfer_guard("allow"), setting_up((args, kwargs.get("A"))):
            return build(*args, **kwargs)

    return run
