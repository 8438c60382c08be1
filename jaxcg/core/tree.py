"""Pytrees as vectors: the operations that need no reduction.

Each keeps the dtype, shape and sharding of every leaf, and is valid under strict dtype promotion.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.struct import PyTree, Scalar


def size(v: PyTree) -> int:
    """Count the entries of all leaves."""
    return sum(leaf.size for leaf in jax.tree.leaves(v))


def promote(*dtypes: Any) -> np.dtype:
    """Promote dtypes by JAX's standard rules, whatever the caller's promotion mode."""
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.result_type(*dtypes))


def scalar_dtype(v: PyTree) -> np.dtype:
    """Return the real dtype of the scalars that go with `v`: its widest, and at least float32."""
    return promote(np.float32, *(jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(v)))


def epsilon(v: PyTree) -> float:
    """Return the machine epsilon of the least precise leaf."""
    return max((float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(v)), default=2.0**-23)


def cast(v: PyTree, like: PyTree) -> PyTree:
    """Give each leaf of `v` the dtype of its partner in `like`."""

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        return lax.convert_element_type(
            a if jnp.issubdtype(b.dtype, np.complexfloating) else jnp.real(a), b.dtype
        )

    return jax.tree.map(leaf, v, like)


def widen(v: PyTree) -> PyTree:
    """Raise half-precision leaves to float32."""
    return jax.tree.map(lambda a: a if a.dtype.itemsize >= 4 else a.astype(np.float32), v)


def lower(v: PyTree, dtype: Any) -> PyTree:
    """Round the floating-point leaves to the precision of `dtype`."""
    real = np.dtype(jnp.finfo(dtype).dtype)

    def leaf(a: Any) -> Any:
        if not jnp.issubdtype(a.dtype, np.inexact):
            return a
        return a.astype(promote(real, np.complex64) if jnp.iscomplexobj(a) else real)

    return jax.tree.map(leaf, v)


def rounded(x: PyTree, storage: tuple[Any, ...]) -> PyTree:
    """Round each leaf to the precision of its dtype in `storage`, if any, and keep its own dtype."""
    leaves, structure = jax.tree.flatten(x)
    for i, dtype in enumerate(storage):
        if leaves[i].dtype != dtype:
            # XLA may drop a conversion that is undone at once, but not this.
            leaves[i] = lax.reduce_precision(leaves[i], jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    return jax.tree.unflatten(structure, leaves)


def strong(v: PyTree) -> PyTree:
    """Return arrays without weak types, which would change on the first trip of a loop."""
    arrays = jax.tree.map(jnp.asarray, v)
    return jax.tree.map(lambda a: a.astype(a.dtype) if getattr(a, "weak_type", False) else a, arrays)


def dtypes(v: PyTree) -> tuple[np.dtype, ...]:
    """Return the dtypes of the leaves."""
    return tuple(leaf.dtype for leaf in jax.tree.leaves(v))


def scale(a: Scalar, v: PyTree) -> PyTree:
    """Return `a v`."""

    def leaf(t: jax.Array) -> jax.Array:
        # A scalar such as 1e-6 does not survive rounding to half precision.
        wide = promote(t.dtype, np.float32)
        return (jnp.asarray(a).astype(wide) * t.astype(wide)).astype(t.dtype)

    return jax.tree.map(leaf, v)


def axpy(a: Scalar, u: PyTree, v: PyTree) -> PyTree:
    """Return `a u + v`, in the dtypes of `v`."""

    def leaf(s: jax.Array, t: jax.Array) -> jax.Array:
        wide = promote(t.dtype, np.float32)
        return (jnp.asarray(a).astype(wide) * s.astype(wide) + t.astype(wide)).astype(t.dtype)

    return jax.tree.map(leaf, u, v)


def add(u: PyTree, v: PyTree) -> PyTree:
    """Return `u + v`."""
    return jax.tree.map(jnp.add, u, v)


def sub(u: PyTree, v: PyTree) -> PyTree:
    """Return `u - v`."""
    return jax.tree.map(jnp.subtract, u, v)


def multiply(u: PyTree, v: PyTree) -> PyTree:
    """Return the entrywise product, in the dtypes of `v`."""
    return jax.tree.map(jnp.multiply, cast(u, v), v)


def negate(v: PyTree) -> PyTree:
    """Return `-v`."""
    return jax.tree.map(jnp.negative, v)


def conj(v: PyTree) -> PyTree:
    """Return the complex conjugate."""
    return jax.tree.map(jnp.conj, v)


def zeros_like(v: PyTree) -> PyTree:
    """Return the zero vector."""
    return jax.tree.map(jnp.zeros_like, v)


def where(condition: jax.Array, u: PyTree, v: PyTree) -> PyTree:
    """Choose `u` or `v` as a whole, by a scalar condition."""
    return jax.tree.map(functools.partial(jnp.where, condition), u, v)


def nan_where(condition: jax.Array, v: PyTree) -> PyTree:
    """Return NaN in place of `v` if the scalar `condition` holds."""
    return jax.tree.map(lambda leaf: jnp.where(condition, jnp.nan, leaf), v)


def noise(like: PyTree, seed: int | jax.Array = 0) -> PyTree:
    """Return a fixed pattern without structure, uniform with mean 0 and variance 1, to probe an operator.

    Hashing the index fuses into whatever consumes it, and compiles far faster than `jax.random`.
    """

    def leaf(number: int, a: jax.Array) -> jax.Array:
        # Unsigned integers wrap around, as a hash needs.
        key = (jnp.asarray(seed).astype(np.uint32) * np.uint32(7919) + np.uint32(1 + number)) * np.uint32(
            0x9E3779B1
        )
        h = jnp.zeros_like(a, np.uint32) + key
        for axis in range(a.ndim):
            h = h * np.uint32(0x01000193) + lax.broadcasted_iota(np.uint32, a.shape, axis)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            h = (h ^ (h >> 15)) * np.uint32(multiplier)
        return (((h >> 9).astype(np.float32) - (2**22 - 0.5)) * (3**0.5 / 2**22)).astype(a.dtype)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [leaf(number, a) for number, a in enumerate(leaves)])


def random_signs(like: PyTree, seed: int = 0) -> PyTree:
    """Return a fixed pattern of ±1 without structure."""
    return jax.tree.map(lambda a: jnp.sign(a.real).astype(a.dtype), noise(like, seed))


def is_traced(v: PyTree) -> bool:
    """Tell whether any leaf is a tracer, so that its value is unknown on the host."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(v))
