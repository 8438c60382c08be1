"""A preconditioner for any sparse function: one for its matrix, whose entries a colouring reads."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import same_shape
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import accepts_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import as_operator
from jaxcg.operators.algebra import Gram
from jaxcg.operators.jacobian import adjoint_of
from jaxcg.operators.probing.colouring import Colouring, dense_rows, ones_on, row_numbers
from jaxcg.operators.probing.flat import Flat, ravel, unravel
from jaxcg.operators.probing.stored import flat_map
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._multigrid.aggregation import unknowns_per_node
from jaxcg.preconditioners._multigrid.modes import checked_near_null
from jaxcg.preconditioners._shared.base import Preconditioner, check_real, invert, over_columns, value_dtype
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, load, look_up, numbered
from jaxcg.preconditioners._shared.pattern import Values
from jaxcg.preconditioners.jacobi import Jacobi

# The most fields that may make up a node, as in `unknowns_per_node`.
MOST_FIELDS = 6


@pytree
class Reader:
    """How the values of the inner preconditioner's matrix are read from a function.

    Attributes:
        picks: For each entry of that matrix, its place among the function's entries.
        rows: The row of each, in the function's order of unknowns; and likewise `columns`.
    """

    colouring: Colouring
    picks: Any
    rows: Any
    columns: Any

    def values(self, A: Flat, dtype: Any, fixed: PyTree = None) -> jax.Array:
        """Return the values. Unknowns that are `fixed` keep only their diagonal entry."""
        values = take(self.colouring.entries(A, dtype), self.picks)
        if fixed is None:
            return values
        fixed = jnp.concatenate([a.ravel().astype(bool) for a in jax.tree.leaves(fixed)])
        return jnp.where(
            (self.rows != self.columns) & (take(fixed, self.rows) | take(fixed, self.columns)), 0, values
        )


@pytree
class OfSparseFunction(Preconditioner):
    """The preconditioner `inner` of a function's matrix.

    Attributes:
        order: The function's unknown for each of the matrix's, and its inverse; None if they are the same.
        kept_rows: For `Jᵀ J`, which rows of `J` are not dense; None if all.
        vectors: A `Flat` without a function, which describes the vectors.
    """

    inner: Preconditioner
    reader: Reader
    order: tuple[jax.Array, jax.Array] | None
    kept_rows: Any
    vectors: Flat
    dtype: np.dtype = static()

    _single_device = True

    @property
    def _self_adjoint(self) -> bool:  # type: ignore[override]
        return self.inner._self_adjoint

    @property
    def description(self) -> str:
        return (
            f"{self.inner.description} for a sparse function of {self.reader.picks.size:,} entries, "
            f"read in {self.reader.colouring.count} products"
        )

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        return _apply(self, v)

    def refresh(self, A: Any) -> "OfSparseFunction":
        """Read the entries of the function `A`, on the old pattern."""
        op, like = as_operator(A), self.vectors.like
        if isinstance(op, Gram) and self.kept_rows is not None:
            return _refresh(self, self.gram(op.factor, op.shift, like))
        if op.shape is not None:
            like = self.vectors.input
        return _refresh(self, flat_map(op, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)))

    def gram(self, J: Any, shift: PyTree, like: PyTree) -> Flat:
        """Return `Jᴴ J + shift` without the dense rows of `J`. `shift` is a scalar, or a diagonal."""
        return Flat.of(jax.tree_util.Partial(_gram_product, J, self.kept_rows, shift), like)

    def with_entries_of(self, A: Flat, fixed: PyTree = None, shift: float = 0.0) -> "OfSparseFunction":
        """Refresh from a traced function. The diagonal is raised by the share `shift`."""
        A, image = lax.stop_gradient(A), jax.eval_shape(A.__call__, A.input)
        if image.shape != self.vectors.input.shape:
            raise ValueError(
                f"`M` was built for {self.vectors.input.size} unknowns, but `A` has {image.size} rows."
            )
        check_real(image.dtype, self.dtype)
        values = self.reader.values(A, self.dtype, fixed)
        diagonal = (1 + shift) * (values.real.astype(self.dtype) if self._self_adjoint else values)
        values = jnp.where(self.reader.rows == self.reader.columns, diagonal, values)
        if isinstance(self.inner, Jacobi):
            return dataclasses.replace(self, inner=dataclasses.replace(self.inner, inverse=invert(values)))
        return dataclasses.replace(self, inner=self.inner.refresh(Values(values, size=image.size)))


_refresh = compiled(OfSparseFunction.with_entries_of)


@jax.jit
def _apply(M: OfSparseFunction, v: PyTree) -> PyTree:
    like = M.vectors.like
    structure: Any = jax.tree.structure(v)
    if structure != M.vectors.structure:
        same_shape(v, "v", like, "like")

    def apply(v: PyTree) -> PyTree:
        if M.order is None:
            return unravel(M.inner(ravel(v)), v)
        return unravel(take(M.inner(take(ravel(v), M.order[0])), M.order[1]), v)

    return over_columns(apply, v, like)


def _gram_product(J: Any, kept_rows: Any, shift: PyTree, v: PyTree) -> PyTree:
    image = J(v)
    if kept_rows is not None:
        image = unravel(jnp.where(kept_rows, ravel(image), 0), image)
    structure: Any = jax.tree.structure(v)
    is_scalar = structure != jax.tree.structure(shift)
    return tree.add(adjoint_of(J, v)(image), tree.scale(shift, v) if is_scalar else tree.multiply(shift, v))


def build(
    matrix: Any,
    vectors: Flat,
    hermitian: bool,
    choose: Callable[[HostMatrix, Any], Preconditioner],
    near_null: Any = None,
    kept_rows: Any = None,
) -> OfSparseFunction:
    """Build on a function's SciPy `matrix`, whose zeros may fill later.

    `choose` picks the inner preconditioner, given the matrix and `near_null` in the order of the nodes.
    """
    import scipy.sparse

    size = matrix.shape[0]
    pattern = ones_on(matrix) + scipy.sparse.eye_array(size, dtype=bool, format="csr")
    pattern = ones_on(pattern + pattern.T if hermitian else pattern)
    # A dense row or column would ruin multigrid and the ordering of a factor. Its unknown keeps only the
    # diagonal entry, which costs two more iterations.
    is_dense = dense_rows(pattern) | dense_rows(pattern.T.tocsr())
    rows, columns = row_numbers(pattern), pattern.indices
    is_kept = (rows == columns) | ~(is_dense[rows] | is_dense[columns])
    kept = numbered(pattern)
    kept.data *= is_kept
    kept.eliminate_zeros()
    order = _by_nodes(kept, vectors.inputs)
    kept = kept if order is None else kept[order][:, order].sorted_indices()

    picks = kept.data - 1
    values = look_up(matrix, rows[picks], columns[picks]).astype(matrix.dtype)
    host = load(type(kept)((values, kept.indices, kept.indptr), kept.shape), "auto")
    near_null = checked_near_null(near_null, host.dtype, size)
    inner = choose(host, near_null if near_null is None or order is None else near_null[order])
    if isinstance(inner, Jacobi):
        picks = kept.diagonal() - 1
    reader = Reader(Colouring.of(pattern, hermitian), picks, rows[picks], columns[picks])
    orders = None if order is None else tuple(a.astype(np.int32) for a in (order, np.argsort(order)))
    reader, orders, kept_rows = jax.device_put((reader, orders, kept_rows))
    vectors = dataclasses.replace(vectors, apply=None)
    return OfSparseFunction(inner, reader, orders, kept_rows, vectors, host.dtype, reason=inner.reason)


def around(M: MatrixPreconditioner, like: PyTree) -> OfSparseFunction:
    """Let a preconditioner that was built for a stored matrix be refreshed from a function."""
    import scipy.sparse

    if tree.is_traced(M.source):
        raise TypeError(
            "To be refreshed from a function, an `M` for a stored matrix must be concrete. Close over it, or "
            "build it from the function: `auto(jaxcg.hessian(fun, x0))`."
        )
    indptr, indices = jax.device_get((M.source.indptr, M.source.indices))
    pattern = scipy.sparse.csr_array((np.ones(len(indices), bool), indices, indptr), M.shape)
    reader = Reader(
        Colouring.of(pattern), np.arange(len(indices), dtype=np.int32), row_numbers(pattern), indices
    )
    return OfSparseFunction(M, reader, None, None, Flat.of(None, like), value_dtype(M))


def _by_nodes(pattern: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> np.ndarray | None:
    """Return an order in which the fields at each node are neighbours, if they are held apart; else None."""
    sizes, nodes = [a.size for a in leaves], math.gcd(*(a.size for a in leaves))
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    if len(leaves) > 1:
        order, fields = np.hstack([part.reshape(nodes, -1) for part in parts]).ravel(), sum(sizes) // nodes
    else:
        fields = leaves[0].shape[0] if leaves[0].ndim > 1 else 1
        order = parts[0].reshape(fields, -1).T.ravel()
    if not 1 < fields <= MOST_FIELDS:
        return None
    return order if unknowns_per_node(pattern[order][:, order].sorted_indices()) % fields == 0 else None
