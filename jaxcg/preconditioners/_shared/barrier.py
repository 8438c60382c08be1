"""Identities that control how the CPU compiler divides a preconditioner into kernels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Before this version of JAX, the CPU compiler drops `optimization_barrier` before it fuses.
_KEEPS_BARRIERS = 0, 12, 2


def fusion_barrier(v: Any) -> Any:
    """Return `v`, which XLA must then write to memory on the CPU.

    Left alone it computes each entry again for every row that reads it, at ten times the cost. The compilers
    for accelerators weigh that against a launch themselves.
    """
    return v if isinstance(v, np.ndarray) else _barrier_p.bind(v)


def compiled_in_parts(v: Any) -> Any:
    """Return `v`, such that the CPU compiles any loop around this call as separate kernels.

    As one function, a loop with a multigrid cycle is slow to compile, and shares no kernel with the loop of
    the derivative. See `devices.in_parts_on_cpu`.
    """
    return v if isinstance(v, np.ndarray) or not v.size else _in_parts_p.bind(v)


def _stored(v: jax.Array) -> jax.Array:
    if jax.__version_info__ >= _KEEPS_BARRIERS:
        return jax.lax.optimization_barrier(v)
    # A scatter that adds zeros is not fused either. It needs two indices, or else it is rewritten.
    if v.size < 2:
        return v
    return v.ravel().at[np.arange(2)].add(jnp.zeros(2, v.dtype), mode="promise_in_bounds").reshape(v.shape)


def _with_a_sort(v: jax.Array) -> jax.Array:
    """Return `v` unchanged, after passing two copies of its first entry through a sort."""
    flat = v.ravel()
    first = jax.lax.sort(_stored(flat[:1].repeat(2)))[:1]
    return jax.lax.dynamic_update_slice(flat, first, (0,)).reshape(v.shape)


def _identity_primitive(name: str, on_cpu: Callable[[jax.Array], jax.Array]) -> Primitive:
    """Return a linear identity that only the CPU lowers to anything. JAX's own rules never see that form."""
    primitive = Primitive(name)
    primitive.def_impl(lambda v: v)
    primitive.def_abstract_eval(lambda v: v)
    mlir.register_lowering(primitive, lambda context, v: [v])
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(ad.instantiate_zeros(cotangent))])
    return primitive


_barrier_p = _identity_primitive("jaxcg_stored", _stored)
_in_parts_p = _identity_primitive("jaxcg_in_parts", _with_a_sort)
