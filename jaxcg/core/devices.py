"""What depends on the kind of device, or on how an array is spread over several."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# By default accelerators round the factors of a float32 product to 8 or 11 bits, and CG stalls.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
tensordot = functools.partial(jnp.tensordot, precision=lax.Precision.HIGHEST)


def replicated(v: jax.Array) -> jax.Array:
    """Return `v` replicated over any explicit mesh axes, which refuse indexing."""
    sharding = jax.typeof(v).sharding
    return jax.sharding.reshard(v, sharding.update(spec=jax.P())) if any(sharding.spec) else v


def sharded_like(v: jax.Array, like: jax.Array) -> jax.Array:
    """Undo `replicated`."""
    sharding = jax.typeof(like).sharding
    return jax.sharding.reshard(v, sharding) if any(sharding.spec) else v


def namespace(a: Any) -> Any:
    """Return NumPy or `jax.numpy`, whichever `a` belongs to."""
    return np if isinstance(a, np.ndarray | np.generic) else jnp
