"""Operators that run on the host: SciPy's `LinearOperator`, and PyAMG's solvers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.staging import Opaque, compiled
from jaxcg.core.struct import pytree, static
from jaxcg.core.transposition import refuse_reverse_mode
from jaxcg.operators.base import Operator
from jaxcg.operators.sparse.build import value_type
from jaxcg.operators.sparse.matrix import as_operand

_NO_RMATVEC = "This needs the transpose of a `LinearOperator` that has none. Give it an `rmatvec`."


@pytree
class Host(Operator):
    """A linear map that NumPy code applies, through one callback for each product.

    Changes to the source are seen. Compiled code points to it, so only an outer `jit` keeps that code.
    """

    source: Opaque = static()
    has_rmatvec: bool = static()

    _single_device = True

    @classmethod
    def of(cls, source: Any) -> "Host":
        """Wrap `source`. The only way to learn whether it has `rmatvec` is to call that."""
        linear = _linear_operator(source)
        try:
            linear.rmatvec(np.zeros(linear.shape[0], linear.dtype))
        except (
            Exception
        ):  # The caller's own placeholder may raise anything, and a plain solve never needs it.
            return cls(Opaque(source), has_rmatvec=False)
        return cls(Opaque(source), has_rmatvec=True)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = _linear_operator(self.source.value).shape
        return int(rows), int(columns)

    def __call__(self, v: jax.Array) -> jax.Array:
        return _product(self, as_operand(v, self.shape))


def _linear_operator(source: Any) -> Any:
    return source.aspreconditioner() if hasattr(source, "aspreconditioner") else source


@compiled
def _product(op: Host, v: jax.Array) -> jax.Array:
    linear, (rows, columns) = _linear_operator(op.source.value), op.shape
    # SciPy infers an integer dtype for a function that keeps the dtype of its argument.
    exact = linear.dtype is None or not jnp.issubdtype(linear.dtype, np.inexact)
    dtype = tree.promote(value_type(v.dtype) if exact else value_type(linear.dtype), v.dtype)
    size = max(rows, columns)

    def apply(transposed: bool, _: Any, x: jax.Array) -> jax.Array:
        parts = jnp.stack([x.real, x.imag] if jnp.iscomplexobj(x) else [x], axis=-2)
        # `jax.enable_x64` does not reach the callback's thread, which would round float64 but not bytes.
        bits = lax.bitcast_convert_type(parts, np.uint8)
        on_host = functools.partial(_apply_to_bytes, op.source.value, transposed, parts.dtype)
        bits = jax.pure_callback(on_host, jax.typeof(bits), bits, vmap_method="expand_dims")
        images = jnp.unstack(lax.bitcast_convert_type(bits, parts.dtype), axis=-2)
        return lax.complex(*images) if jnp.iscomplexobj(x) else images[0]

    # A callback has no derivative. This primitive takes any square linear map with its transpose, and adds
    # the rules for both modes and for `vmap`; it needs the inverse only if the map has parameters.
    x = jnp.pad(v.astype(dtype).T, [(0, 0)] * (v.ndim - 1) + [(0, size - columns)])
    y = lax.custom_linear_solve(
        lambda x: x, x, functools.partial(apply, False), functools.partial(apply, True)
    )
    y = y[..., :rows].T
    # A solver takes an operator that cannot be transposed for Hermitian, and so needs no `rmatvec`.
    return y if op.has_rmatvec else refuse_reverse_mode(y, _NO_RMATVEC)


def _apply_to_bytes(source: Any, transposed: bool, dtype: np.dtype, bits: np.ndarray) -> np.ndarray:
    """Apply `source` to vectors given as bytes, with the axes (..., real or imaginary, entry, byte)."""
    linear, parts = _linear_operator(source), np.ascontiguousarray(bits).view(dtype)[..., 0]
    rows, columns = linear.shape[::-1] if transposed else linear.shape
    apply = (lambda x: linear.rmatvec(x.conj()).conj()) if transposed else linear.matvec
    # SuperLU and PyAMG accept only the precision of their own matrix. As in SciPy, a `LinearOperator` in
    # single precision still gets the vectors of a solve in double precision as they are.
    is_single = np.dtype(linear.dtype) in (np.float32, np.complex64)
    precision = np.float32 if is_single and (dtype == np.float32 or linear is not source) else np.float64
    result = np.zeros_like(parts)
    for element in np.ndindex(parts.shape[:-2]):
        x = parts[element][:, :columns].astype(precision)
        if np.dtype(linear.dtype).kind == "c":
            y = apply(x[0] + 1j * x[1])
            result[element][:, :rows] = y.real, y.imag
        elif np.iscomplexobj(y := [apply(part) for part in x]):
            raise TypeError("A real `LinearOperator` returned complex values. Give it `dtype=complex`.")
        else:
            result[element][:, :rows] = y
    return result[..., None].view(np.uint8)
