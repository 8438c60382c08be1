"""Robust losses, as a change of residuals.

With `z = |r / f_scale|²`, the residual `r √(ρ(z) / z)` has the square `f_scale² ρ(z)`. It is as smooth as
`ρ`, so the plain fit of these residuals is the robust fit, with its value and its derivatives.

For a huge outlier, such as a file's fill value, `z` would overflow. There the magnitude of the new residual
comes from the loss's asymptotic form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.arguments import choose, nonnegative
from jaxcg.core.modes import Map
from jaxcg.core.staging import traceable

Rho = Callable[[jax.Array], jax.Array]
# Maps `|r|` and `f_scale` to `f_scale √ρ(z)`, where `z` is huge.
Tail = Callable[[jax.Array, jax.Array], jax.Array]

# A caller's `ρ` may multiply `z` by a constant of up to a million, the square of this, without overflow.
_ROOM_IN_RHO = 2.0**10


class Loss(NamedTuple):
    """`ρ(z)`, and its form for huge residuals."""

    rho: Rho
    tail: Tail


def _linear_tail(size: jax.Array, scale: jax.Array) -> jax.Array:
    return jnp.sqrt(2 * scale) * jnp.sqrt(size)


LOSSES: dict[str, Loss | None] = {
    "linear": None,
    "soft_l1": Loss(lambda z: 2 * z / (1 + jnp.sqrt(1 + z)), _linear_tail),
    "huber": Loss(lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1), _linear_tail),
    "cauchy": Loss(jnp.log1p, lambda size, scale: scale * jnp.sqrt(2 * (jnp.log(size) - jnp.log(scale)))),
    "arctan": Loss(jnp.arctan, lambda size, scale: scale * (np.pi / 2) ** 0.5 * jnp.ones_like(size)),
}


def robust(loss: Any, f_scale: Any) -> Map | None:
    """Check the options, and return the map from residuals to robust ones; None for plain squares."""
    chosen = _callers_loss(loss) if callable(loss) else choose(loss, LOSSES, "loss")
    scale = nonnegative(f_scale, "f_scale")
    if scale is None or (isinstance(scale, float) and not 0 < scale < np.inf):
        raise ValueError(f"`f_scale` must be positive and finite, but is {scale}. Try the size of the noise.")
    if chosen is None:
        return None

    def leaf(r: Any) -> jax.Array:
        if not jnp.issubdtype((r := jnp.asarray(r)).dtype, np.inexact):
            return r
        wide = r if r.dtype.itemsize >= 4 else r.astype(np.float32)
        f = jnp.asarray(scale).astype(wide.real.dtype)
        is_huge = abs(wide) > _start_of_tail(f.dtype) * f
        # Each branch gets harmless values in place of the other's, or its derivative would be NaN.
        moderate, huge = jnp.where(is_huge, 0, wide), jnp.where(is_huge, wide, 2 * f.astype(wide.dtype))
        u = moderate / f.astype(wide.dtype)
        z = u.real**2 + u.imag**2 if jnp.iscomplexobj(u) else u**2
        scaled = moderate * jnp.sqrt(_mean_slope(chosen.rho, z)).astype(wide.dtype)
        # Only the magnitude matters to the fit, so the phase is held fixed.
        phase = jax.lax.stop_gradient(jnp.sign(huge))
        tail = phase * chosen.tail(abs(huge), f).astype(wide.dtype)
        return jnp.where(is_huge & jnp.isfinite(wide), tail, jnp.where(is_huge, wide, scaled)).astype(r.dtype)

    return lambda residuals: jax.tree.map(leaf, residuals)


def _start_of_tail(dtype: Any) -> float:
    """Return the `|r / f_scale|` at which the tails are exact to rounding, and `z³` is still in range."""
    return 1 / float(jnp.finfo(dtype).eps) / 4


def _mean_slope(rho: Rho, z: jax.Array) -> jax.Array:
    """Return `(ρ(z) - ρ(0)) / z`. Near zero that cancels, and the midpoint rule is the more accurate."""
    small = z < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    near, far = jnp.where(small, z / 2, 0), jnp.where(small, 1, z)
    slope = jax.jvp(rho, (near,), (jnp.ones_like(near),))[1]
    return jnp.where(small, slope, (rho(far) - rho(jnp.zeros_like(z))) / far)


def _callers_loss(loss: Rho) -> Loss:
    """Take a function in SciPy's form too, which returns `ρ` and its two derivatives as three rows."""

    def rho(z: jax.Array) -> jax.Array:
        with traceable("loss"):
            values = jnp.asarray(loss(z.ravel()))
        if values.shape not in ((z.size,), (3, z.size)):
            raise ValueError(
                f"`loss` must map a vector `z` to `ρ(z)`, but for shape {(z.size,)} returns {values.shape}."
            )
        return (values if values.ndim == 1 else values[0]).reshape(z.shape)

    def tail(size: jax.Array, scale: jax.Array) -> jax.Array:
        """Use `ρ` as far as `z` can be represented, and continue it from there as a power of `z`."""
        root = lambda u: jnp.sqrt(rho(u**2) - rho(jnp.zeros_like(u)))
        last = float(jnp.finfo(size.dtype).max) ** 0.5 / _ROOM_IN_RHO
        is_beyond = size > last * scale
        u = jnp.where(is_beyond, last, jnp.where(is_beyond, scale, size) / scale)
        at_u, slope = jax.jvp(root, (u,), (u,))
        # A bounded `ρ` may have lost its slope to an overflow.
        power = jax.lax.stop_gradient(jnp.where(is_beyond, jnp.nan_to_num(slope / at_u), 0))
        start, end = jnp.where(is_beyond, last * scale, 1), jnp.where(is_beyond, size, 1)
        return scale * at_u / start**power * end**power

    return Loss(rho, tail)
