"""What all preconditioners share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, same_shape
from jaxcg.core.devices import namespace
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree, pytree
from jaxcg.operators.base import CallersOperator, Operator
from jaxcg.operators.function import Function, Traced


@dataclasses.dataclass(frozen=True)
class Remark:
    """Text that travels with a pytree. All remarks are equal, so that a new one compiles nothing."""

    text: str = dataclasses.field(default="", compare=False)


@pytree
class Preconditioner(Operator):
    """An approximation to the inverse of an operator.

    It is Hermitian and positive definite, unless `auto` built it for a matrix without symmetry.
    Apply it as `M @ v`, to a vector or to columns. Derivatives treat it as a constant, since it cannot
    change a solution. `print(M)` says what it is.
    """

    reason: Remark = dataclasses.field(default=Remark(), kw_only=True, metadata={"static": True})

    _self_adjoint = True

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
        return f"{self.description}: {self.reason.text}" if self.reason.text else self.description

    def _summary(self) -> str:
        return super()._summary() if tree.is_traced(self) or not self._reusable else self.description

    def _for_vectors(self, like: PyTree, name: str) -> Operator:
        return self if self._reusable else _CallersPreconditioner(replace_classes(self), self.shape)


@pytree
class _CallersPreconditioner(CallersOperator, Preconditioner):
    """A `CallersOperator` that the solvers still recognise as a preconditioner."""


def because(M: Any, reason: str) -> Preconditioner:
    """Return `M` with the reason for which `auto` chose it."""
    return dataclasses.replace(M, reason=Remark(reason))


def is_function(op: Operator) -> bool:
    """Tell whether products are all that `op` offers."""
    return isinstance(op, Function | Traced) or type(op).diagonal is Operator.diagonal


def require_square(op: Operator | Any) -> None:
    if op.shape is not None and op.shape[0] != op.shape[1]:
        raise ValueError(
            f"`A` must be square, but is rectangular, with shape {op.shape}. For least squares, use "
            "`jaxcg.cgls`."
        )


def require_positive(diagonal: PyTree, name: str = "A", or_zero: bool = False) -> None:
    """Refuse a concrete diagonal that no positive definite matrix has. NaN is left to the solver."""
    for path, leaf in jax.tree.leaves_with_path(diagonal):
        entries = np.ravel(jax.device_get(leaf)).real
        if (bad := np.flatnonzero(entries < 0 if or_zero else entries <= 0)).size:
            at = f" of leaf {jax.tree_util.keystr(path)}" if path else ""
            value = float(entries[bad[0]])
            entry = "real part of a diagonal entry" if jnp.iscomplexobj(leaf) else "diagonal entry"
            raise ValueError(
                f"`{name}` has a {'negative' if value else 'zero'} {entry}, {value:g} in row {bad[0]}"
                f"{at}, so it is not positive definite. Check its boundary conditions, and its sign: if it "
                "is negative definite, negate it and the right-hand side."
            )


def example_vector(op: Operator, like: PyTree | None) -> PyTree:
    """Return a vector that `op` accepts."""
    if like is not None:
        return as_vector(like, "like")
    if isinstance(op, Traced):
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), op.fun.inputs[0])
    if op.shape is None:
        raise TypeError("A function `A` does not tell the shape of its vectors. Pass an example as `like=b`.")
    zeros: Any = jnp.zeros if jax.export.is_symbolic_dim(op.shape[1]) else np.zeros
    return as_vector(zeros(op.shape[1], value_dtype(op)), "like")


def value_dtype(op: PyTree) -> np.dtype:
    """Return the dtype of the numbers in `op`."""
    floats = [a.dtype for a in jax.tree.leaves(op) if jnp.issubdtype(a.dtype, np.inexact)]
    return tree.promote(*floats or [float])


def stage_for(op: Operator, like: PyTree | None) -> tuple[Operator, PyTree]:
    """Return `op` as an argument for `jit`, and a vector of the dtypes that it returns."""
    like = example_vector(op, like)
    staged = op._for_vectors(like, "A")
    result = staged._result_type(like)
    same_shape(result, "A(like)", like, "like")
    wide = jax.tree.map(lambda a, b: a.astype(tree.promote(a.dtype, b.dtype)), like, result)
    # Traced for a real example, a complex function would not take its own output.
    same = all(a.dtype == b.dtype for a, b in zip(*map(jax.tree.leaves, (like, wide)), strict=True))
    return staged if same else op._for_vectors(wide, "A"), wide


def over_columns(apply: Callable[[PyTree], PyTree], v: PyTree, like: PyTree) -> PyTree:
    """Extend a linear map on vectors such as `like` to blocks of them, and from real to complex ones."""
    pairs = list(zip(jax.tree.leaves(v), jax.tree.leaves(like), strict=True))
    if all(a.ndim > b.ndim for a, b in pairs):
        return jax.vmap(lambda column: over_columns(apply, column, like), -1, -1)(v)
    if all(jnp.iscomplexobj(a) and b.dtype.kind != "c" for a, b in pairs):
        real, imaginary = (over_columns(apply, jax.tree.map(part, v), like) for part in (jnp.real, jnp.imag))
        return jax.tree.map(lax.complex, real, imaginary)
    same_shape(v, "v", like, "like")
    return jax.tree.map(lambda y, a: y.astype(tree.promote(y.dtype, a.dtype)), apply(tree.cast(v, like)), v)


def scale_rows(weights: jax.Array, v: jax.Array) -> jax.Array:
    """Multiply `v`, or each of its columns, by `weights`, in the promoted dtype."""
    dtype = tree.promote(weights.dtype, v.dtype)
    return jnp.expand_dims(weights, range(weights.ndim, v.ndim)).astype(dtype) * v.astype(dtype)


@jax.jit
def invert(diagonal: PyTree) -> PyTree:
    """Return positive reciprocals whatever a traced diagonal holds, so that a failure is reported as one of
    `A`.
    """
    return jax.tree.map(lambda d: 1 / or_one(jnp.abs(jnp.real(d))), tree.widen(lax.stop_gradient(diagonal)))


def or_one(sizes: Any) -> Any:
    """Put 1 in place of any size that is no safe divisor, in NumPy or JAX."""
    return namespace(sizes).where((sizes >= jnp.finfo(sizes.dtype).tiny) & (sizes < np.inf), sizes, 1)


def check_real(dtype: np.dtype, built_for: np.dtype) -> None:
    """Refuse to refresh a real preconditioner with complex values."""
    if dtype.kind == "c" != built_for.kind:
        raise TypeError("`M` was built for a real `A`, but this one is complex. Build a new one.")


def in_precision(
    apply: Callable[[jax.Array], jax.Array], v: jax.Array, dtype: np.dtype, axis_name: Any = None
) -> jax.Array:
    """Apply a linear map that computes in `dtype`, which may be narrower than that of `v`, or real."""
    if jnp.iscomplexobj(v) and dtype.kind != "c":
        return lax.complex(
            *jax.vmap(lambda part: in_precision(apply, part, dtype, axis_name))(jnp.stack([v.real, v.imag]))
        )
    if jnp.finfo(v.dtype).bits <= jnp.finfo(dtype).bits:
        return apply(v.astype(dtype)).astype(tree.promote(v.dtype, dtype))
    size = power_of_two(Space(axis_name=axis_name).max_abs(v))
    return tree.scale(size, apply(tree.scale(1 / size, v).astype(dtype)).astype(tree.promote(v.dtype, dtype)))
