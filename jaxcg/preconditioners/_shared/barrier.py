"""Keeping XLA from fusing one sparse product into the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def stored(v: jax.Array) -> jax.Array:
    """Return `v`, which XLA must then write to memory.

    Left alone it computes each entry again for every row that reads it, at ten times the cost.
    """
    return _stored_p.bind(v)


def _by_scatter(v: jax.Array) -> Any:
    # The CPU compiler drops barriers before it fuses, and also rewrites a scatter that has a single index.
    if v.size < 2:
        return v
    return v.ravel().at[np.arange(2)].add(jnp.zeros(2, v.dtype), mode="promise_in_bounds").reshape(v.shape)


# A primitive, because a batched scatter would transpose its operand.
_stored_p = Primitive("jaxcg_stored")
_stored_p.def_impl(lambda v: v)
_stored_p.def_abstract_eval(lambda v: v)
mlir.register_lowering(_stored_p, mlir.lower_fun(lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_stored_p, mlir.lower_fun(_by_scatter, multiple_results=False), platform="cpu")
batching.defvectorized(_stored_p)
ad.deflinear2(_stored_p, lambda cotangent, _: [stored(ad.instantiate_zeros(cotangent))])
