"""Keeping XLA from fusing one sparse product into the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def fusion_barrier(v: Any) -> Any:
    """Return `v`, which XLA must then write to memory on the CPU.

    Left alone it computes each entry again for every row that reads it, at ten times the cost. The compilers
    for accelerators weigh that against a launch themselves.
    """
    return v if isinstance(v, np.ndarray) else _barrier_p.bind(v)


def _by_scatter(v: jax.Array) -> Any:
    # The CPU compiler drops barriers before it fuses, and also rewrites a scatter that has a single index.
    if v.size < 2:
        return v
    return v.ravel().at[np.arange(2)].add(jnp.zeros(2, v.dtype), mode="promise_in_bounds").reshape(v.shape)


# A primitive, because a batched scatter would transpose its operand.
_barrier_p = Primitive("jaxcg_stored")
_barrier_p.def_impl(lambda v: v)
_barrier_p.def_abstract_eval(lambda v: v)
mlir.register_lowering(_barrier_p, lambda context, v: [v])
mlir.register_lowering(_barrier_p, mlir.lower_fun(_by_scatter, multiple_results=False), platform="cpu")
batching.defvectorized(_barrier_p)
ad.deflinear2(_barrier_p, lambda cotangent, _: [fusion_barrier(ad.instantiate_zeros(cotangent))])
