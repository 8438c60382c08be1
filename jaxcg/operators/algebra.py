"""Sums, multiples, products, transposes and shifts of operators.

Stored matrices give a stored matrix, except for a product. Anything else gives an operator that applies its
parts in turn.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import same_shape
from jaxcg.core.control_flow import zeros_of_type
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.operators.base import Operator
from jaxcg.operators.convert import as_operator
from jaxcg.operators.dense import Dense
from jaxcg.operators.function import Function, Traced
from jaxcg.operators.sparse.build import build
from jaxcg.operators.sparse.coordinates import Coordinates
from jaxcg.operators.sparse.formats import Entries, coordinates
from jaxcg.operators.sparse.matrix import Sparse, store


@pytree
class Transposed(Traced):
    """The transpose of `original`."""

    original: Any = None


@pytree
class Gram(Traced):
    """`Jᵀ J + shift I`, which remembers `J` so that a preconditioner can leave out its dense rows."""

    factor: Any = None
    shift: Any = 0.0


def added(A: Operator, B: Any) -> Operator:
    """Return `A + B`."""
    if np.ndim(B) == 0 and not callable(B) and not hasattr(B, "__matmul__"):
        raise TypeError("A number cannot be added to an operator. For `A + s I`, write `A.shifted(s)`.")
    B = as_operator(B, name="B")
    if None not in (A.shape, B.shape) and A.shape != B.shape:
        raise ValueError(f"Operators of the shapes {A.shape} and {B.shape} cannot be added.")
    if isinstance(A, Dense) and isinstance(B, Dense):
        return as_operator(jnp.add(*_promoted(A.matrix, B.matrix)))
    if isinstance(A, Sparse | Coordinates) and isinstance(B, Sparse | Coordinates):
        return _from_coordinates(A.shape, _coordinates(A), _coordinates(B))
    return _combined(_sum, (A, B), A.shape or B.shape, takes=(A, B), hermitian=_are_hermitian(A, B))


def multiple(A: Operator, factor: Any) -> Operator:
    """Return `factor A`."""
    factor = _scalar(factor, "An operator can only be multiplied by a scalar. For a product, write `A @ B`.")
    if isinstance(A, Dense):
        return dataclasses.replace(A, matrix=_times(factor, A.matrix))
    if isinstance(A, Sparse):
        return dataclasses.replace(A, stored=_times(factor, A.stored))
    if isinstance(A, Coordinates):
        return dataclasses.replace(A, data=_times(factor, A.data))
    hermitian = _are_hermitian(A) and not jnp.iscomplexobj(factor)
    return _combined(_multiple, (A, factor), A.shape, takes=(A,), hermitian=hermitian)


def product(A: Operator, B: Operator) -> Operator:
    """Return `A B`."""
    shape = None if A.shape is None or B.shape is None else (A.shape[0], B.shape[1])
    if A.shape is not None and B.shape is not None and A.shape[1] != B.shape[0]:
        raise ValueError(f"Operators of the shapes {A.shape} and {B.shape} cannot be multiplied.")
    result = _combined(_product, (A, B), shape, takes=(B,))
    if isinstance(A, Transposed) and A.original is B and not any(map(jnp.iscomplexobj, _types(A))):
        return Gram(result.fun, hermitian=True, factor=B)  # type: ignore[attr-defined]
    return result


def transposed(A: Operator) -> Operator:
    """Return `Aᵀ`, without conjugation."""
    if isinstance(A, Dense):
        return as_operator(A.matrix.T)
    if isinstance(A, Sparse | Coordinates):
        data, rows, columns = _coordinates(A)
        # The padding of `Coordinates` lies beyond the last row, and so now beyond the last column.
        return _from_coordinates(A.shape[::-1], (data, columns, rows))
    if isinstance(A, Transposed):
        return A.original
    if isinstance(A, Traced):
        transpose = lambda w: jax.linear_transpose(A, zeros_of_type(A.fun.inputs[0]))(w)[0]
        return Transposed(stage(transpose, A.fun.output), original=A)
    shape = None if A.shape is None else A.shape[::-1]
    return Function(jax.tree_util.Partial(_Transpose(shape), A), shape)


def shifted(A: Operator, shift: Any) -> Operator:
    """Return `A + shift I`."""
    shift = _scalar(shift, "`shift` must be a scalar. To add a diagonal, add a matrix or a function.")
    if A.shape is not None and A.shape[0] != A.shape[1]:
        raise ValueError(f"Only a square operator can be shifted, but this one has shape {A.shape}.")
    if isinstance(A, Dense):
        identity = _times(shift, jnp.eye(A.shape[0], dtype=A.matrix.dtype))
        return dataclasses.replace(A, matrix=jnp.add(*_promoted(A.matrix, identity)))
    if isinstance(A, Sparse | Coordinates):
        data = jax.tree.leaves(A)[0]
        diagonal = _times(shift, jnp.ones(A.shape[0], data.dtype))
        if not getattr(A, "has_diagonal", False):
            places = np.arange(A.shape[0])
            return _from_coordinates(A.shape, _coordinates(A), (diagonal, places, places))
        assert isinstance(A, Sparse)
        extra = store(A.structure.layout, A.structure.diagonal_slots, diagonal)
        return dataclasses.replace(A, stored=_plus(A.stored, extra))
    hermitian = _are_hermitian(A) and not jnp.iscomplexobj(shift)
    result = _combined(_shifted, (A, shift), A.shape, takes=(A,), hermitian=hermitian)
    if isinstance(A, Gram) and hermitian:
        return dataclasses.replace(A, fun=result.fun, shift=A.shift + shift)  # type: ignore[attr-defined]
    return result


def _combined(
    apply: Callable[..., PyTree],
    parts: tuple[Any, ...],
    shape: Any,
    takes: tuple[Operator, ...],
    hermitian: bool = False,
) -> Operator:
    """Return `v ↦ apply(*parts, v)`. If an operator that `takes` `v` knows its type, so does the result."""
    fun = jax.tree_util.Partial(apply, *parts)
    for op in takes:
        if isinstance(op, Traced):
            return Traced(stage(fun, op.fun.inputs[0]), hermitian=hermitian)
    return Function(fun, shape)


def _sum(A: Operator, B: Operator, v: PyTree) -> PyTree:
    same_shape(Bv := B(v), "B(v)", Av := A(v), "A(v)")
    return _plus(Av, Bv)


def _multiple(A: Operator, factor: Any, v: PyTree) -> PyTree:
    return _times(factor, A(v))


def _product(A: Operator, B: Operator, v: PyTree) -> PyTree:
    return A(B(v))


def _shifted(A: Operator, shift: Any, v: PyTree) -> PyTree:
    same_shape(Av := A(v), "A(v)", v := jax.tree.map(jnp.asarray, v), "v")
    return _plus(Av, _times(shift, v))


@dataclasses.dataclass(frozen=True)
class _Transpose:
    """Multiplies by the transpose, which has this shape. A function without a shape is taken to be square."""

    shape: tuple[int, int] | None

    def __call__(self, A: Operator, w: PyTree) -> PyTree:
        w = jax.tree.map(jnp.asarray, w)
        v = w if self.shape is None else jnp.zeros((self.shape[0], *w.shape[1:]), w.dtype)
        image = jax.eval_shape(A.__call__, v)
        if self.shape is None:
            same_shape(image, "A(w)", w, "w")
        v = jax.tree.map(lambda a, b: a.astype(tree.promote(a.dtype, b.dtype)), v, image)
        return jax.linear_transpose(A, v)(tree.cast(w, v))[0]


def _scalar(value: Any, complaint: str) -> Any:
    if (
        isinstance(value, Operator)
        or np.ndim(value) != 0
        or not jnp.issubdtype(jnp.result_type(value), np.number)
    ):
        raise TypeError(complaint)
    return value


def _times(factor: Any, v: PyTree) -> PyTree:
    """A real factor keeps the dtypes, and a complex one keeps the precision."""
    kind = np.complex64 if jnp.iscomplexobj(factor) else None
    return tree.scale(
        factor, v if kind is None else jax.tree.map(lambda a: a.astype(tree.promote(a.dtype, kind)), v)
    )


def _plus(u: PyTree, v: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.add(*_promoted(a, b)), u, v)


def _promoted(*arrays: Any) -> list[Any]:
    return [a.astype(tree.promote(*tree.dtypes(arrays))) for a in arrays]


def _types(A: Traced) -> list[Any]:
    return [np.zeros((), a.dtype) for a in jax.tree.leaves((A.fun.inputs, A.fun.output))]


def _are_hermitian(*ops: Operator) -> bool:
    return all(getattr(op, "hermitian", False) for op in ops)


def _coordinates(A: Sparse | Coordinates) -> tuple[Any, Any, Any]:
    """Return the entries, their rows and their columns. Concrete indices stay concrete."""
    if isinstance(A, Coordinates):
        return A.data.ravel(), A.rows.astype(np.int32), A.columns.astype(np.int32)
    if not tree.is_traced(A.structure):
        return A.values(), A.pattern().rows, A.pattern().indices
    indptr, indices = A.structure.indptr, A.structure.indices
    return A.values(), jnp.cumsum(jnp.zeros_like(indices).at[indptr[1:-1]].add(1, mode="drop")), indices


def _from_coordinates(shape: Any, *parts: tuple[Any, Any, Any]) -> Operator:
    data, rows, columns = zip(*parts, strict=True)
    xp = jnp if tree.is_traced((rows, columns)) else np
    indices = tuple(xp.concatenate([a.astype(np.int32) for a in axis]) for axis in (rows, columns))
    return build(Entries(jnp.concatenate(_promoted(*data)), shape, indices, coordinates, padded=True), "A")
