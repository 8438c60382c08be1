"""From what the caller passes to a `System` and vectors that fit it."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import as_vector, same_shape
from jaxcg.core.space import Space
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.system import System, lower
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.function import Function, Traced
from jaxcg.preconditioners._resolve import as_preconditioner, fitted

Inner = Callable[[PyTree, PyTree], jax.Array]


class Inputs:
    """The operator and the right-hand side of a call, which say how to read its other arguments.

    With a matrix, a list is an array, and a vector of any shape is flattened for the solve. With a
    function, everything is a pytree. Nothing here computes in the common case, so eager calls stay quick.
    """

    def __init__(self, A: Any, b: PyTree, name: str = "b", operator_name: str = "A") -> None:
        self.A, self._name, self._operator_name = as_operator(A, name=operator_name), name, operator_name
        self._given_shape: tuple[int, ...] | None = None
        if self.A.shape is None:
            self.b = as_vector(b, name)
            return
        rows, columns = self.A.shape
        if rows != columns:
            raise ValueError(
                f"`{operator_name}` must be square, but is {rows} × {columns}. "
                "Use `jaxcg.cgls` for least squares."
            )
        self.b = as_array(b, name)
        if self.b.ndim != 1 and self.b.size == rows:
            self._given_shape, self.b = self.b.shape, self.b.reshape(rows)
        if self.b.ndim not in (1, 2) or self.b.shape[0] != rows:
            raise ValueError(
                f"`{name}` must have {rows} rows, as `{operator_name}` has, but has shape {self.b.shape}."
            )
        self.b = self.A._placed(self.b)

    def vector(self, v: PyTree, name: str) -> PyTree:
        """Read an argument that is shaped like `b`."""
        if self.A.shape is None:
            v = as_vector(v, name)
        elif (v := as_array(v, name)).shape != self.b.shape and v.size == self.b.size == self.A.shape[0]:
            v = v.reshape(self.b.shape)
        same_shape(v, name, self.b, self._name)
        return self.A._placed(v)

    def vectors(self, vs: Any, name: str) -> PyTree:
        """Read a sequence of vectors, and return them stacked; None if there are none."""
        cure = f"`{name}` is a sequence of vectors: write `[v]` for one, and `V.T` for the columns of `V`."
        is_sequence = isinstance(vs, list | tuple)
        if not (vs is None or is_sequence or np.ndim(vs) > 0):
            raise TypeError(cure)
        if vs is None or not len(vs):
            return None
        try:
            if is_sequence:
                return basis.stack([self.vector(v, f"{name}[{i}]") for i, v in enumerate(vs)])
            return as_vector(vs, name).reshape(len(vs), *self.vector(vs[0], f"{name}[0]").shape)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error} {cure}") from None

    def flattened(self, stacked: PyTree) -> PyTree:
        """Undo `restore` for vectors that are stacked along a first axis."""
        return stacked if self._given_shape is None else stacked.reshape(len(stacked), *self.b.shape)

    def restore(self, x: PyTree, leading: int = 0) -> PyTree:
        """Give a result, after its `leading` axes, the shape that `b` came in."""
        return x if self._given_shape is None else x.reshape(x.shape[:leading] + self._given_shape)

    def system(
        self,
        M: Any = None,
        inner: Inner | None = None,
        axis_name: Hashable | None = None,
        working_dtype: Any = None,
    ) -> System:
        """Trace the caller's functions. Promotes `b` if `A` is a function that needs it."""
        A = self.A._for_vectors(self.b, self._operator_name)
        like = self.b
        if A is not self.A or inner is not None or not (M is None or _is_stored(M)):
            like = tree.widen(promoted(A, self.b, self._name, self._operator_name))
        if A is not self.A and jax.tree.map(jax.typeof, like) != jax.tree.map(jax.typeof, self.b):
            self.b = promoted(A, self.b, self._name, self._operator_name)
            A = self.A._for_vectors(like, self._operator_name)
        preconditioner = as_preconditioner(M, self.A if self.A.shape else A, like)
        system = _traced(A, preconditioner, inner, axis_name, like, self._name)
        if working_dtype is None:
            return system
        low = lower(like, working_dtype)
        # A function that insists on the full precision, as a linearised one does, keeps it.
        with contextlib.suppress(TypeError, ValueError):
            A = self.A._for_vectors(low, self._operator_name)
        coarse = _traced(A, preconditioner, inner, axis_name, low, self._name)
        return dataclasses.replace(system, coarse=coarse)


def as_array(v: Any, name: str) -> jax.Array:
    """Read an argument that goes with a matrix."""
    if isinstance(v, dict):
        raise TypeError(
            f"`{name}` must be an array to go with a matrix. For a pytree, pass a function in its place."
        )
    if isinstance(v, list | tuple):
        v = jnp.asarray(v) if tree.is_traced(v) else np.asarray(v)
    return as_vector(v, name)


def promoted(A: Any, b: PyTree, name: str = "b", operator_name: str = "A") -> PyTree:
    """Return `b` in the type of the solution: each leaf promoted with that of `A(b)`."""
    image = A._result_type(b)
    same_shape(image, f"{operator_name}({name})", b, name)
    if isinstance(A, Traced) and tree.dtypes(b) != tree.dtypes(A.fun.inputs) == tree.dtypes(tree.widen(b)):
        return b  # `A` was traced again in float32, to compute in, after half-precision `b` was promoted.

    def leaf(a: jax.Array, other: Any) -> jax.Array:
        return a if a.dtype == other.dtype else a.astype(tree.promote(a.dtype, other.dtype))

    return control_flow.vary_like(jax.tree.map(leaf, b, image), image)


def _is_stored(M: Any) -> bool:
    return isinstance(M, Operator) and not isinstance(M, Function)


def _traced(
    A: Operator, M: Operator | None, inner: Inner | None, axis_name: Hashable | None, like: PyTree, name: str
) -> System:
    M = fitted(M, like, name)
    product = None if inner is None else stage(inner, like, like, name="inner")
    if product is not None and getattr(product.output, "shape", None) != ():
        raise ValueError(f"`inner` must return a scalar, but returns {product.output}. Sum over all entries.")
    return System(A, M, Space(product, axis_name))
