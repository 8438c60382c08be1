"""Robust losses, as a change of residuals.

With `z = |r / f_scale|²`, the residual `r √(ρ(z) / z)` has the square `f_scale² ρ(z)`. It is as smooth as
`ρ`, so the plain fit of these residuals is the robust fit, with its value and its derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.arguments import choose, nonnegative
from jaxcg.core.modes import Map
from jaxcg.core.staging import traceable

Loss = Callable[[jax.Array], jax.Array]

LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def robust(loss: Any, f_scale: Any) -> Map | None:
    """Check the options, and return the map from residuals to robust ones; None for plain squares."""
    rho = _values_of(loss) if callable(loss) else choose(loss, LOSSES, "loss")
    scale = nonnegative(f_scale, "f_scale")
    if scale is None or (isinstance(scale, float) and not 0 < scale < np.inf):
        raise ValueError(f"`f_scale` must be positive and finite, but is {scale}. Try the size of the noise.")
    if rho is None:
        return None

    def leaf(r: Any) -> jax.Array:
        if not jnp.issubdtype((r := jnp.asarray(r)).dtype, np.inexact):
            return r
        wide = r if r.dtype.itemsize >= 4 else r.astype(np.float32)
        u = wide / jnp.asarray(scale).astype(wide.dtype)
        z = u.real**2 + u.imag**2 if jnp.iscomplexobj(u) else u**2
        return (wide * jnp.sqrt(_mean_slope(rho, z)).astype(wide.dtype)).astype(r.dtype)

    return lambda residuals: jax.tree.map(leaf, residuals)


def _mean_slope(rho: Loss, z: jax.Array) -> jax.Array:
    """Return `(ρ(z) - ρ(0)) / z`. Near zero that cancels, and the midpoint rule is the more accurate."""
    small = z < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    near, far = jnp.where(small, z / 2, 0), jnp.where(small, 1, z)
    slope = jax.jvp(rho, (near,), (jnp.ones_like(near),))[1]
    return jnp.where(small, slope, (rho(far) - rho(jnp.zeros_like(z))) / far)


def _values_of(loss: Loss) -> Loss:
    """Take a function in SciPy's form too, which returns `ρ` and its two derivatives as three rows."""

    def rho(z: jax.Array) -> jax.Array:
        with traceable("loss"):
            values = jnp.asarray(loss(z.ravel()))
        if values.shape not in ((z.size,), (3, z.size)):
            raise ValueError(
                f"`loss` must map a vector `z` to `ρ(z)`, but for shape {(z.size,)} returns {values.shape}."
            )
        return (values if values.ndim == 1 else values[0]).reshape(z.shape)

    return rho
