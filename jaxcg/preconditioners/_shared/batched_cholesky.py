"""Many small dense factorisations at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.devices import by_platform
from jaxcg.preconditioners._shared.base import invert

# The sum of cubed block sizes up to which JAX's LAPACK kernels stay on one thread, with a margin.
_SERIAL_WORK = 20_000


class _Attempt(NamedTuple):
    shifts: jax.Array
    finite: jax.Array
    L: jax.Array


def inverse_cholesky(blocks: jax.Array, least_shift: float = 0.0) -> jax.Array:
    """Return for each block `B` a lower triangular `G` with `Gᴴ G = B⁻¹`. It is finite and invertible.

    A row of zeros counts as one of the identity. A block that is not positive definite, if only by rounding,
    has its diagonal raised, and every block by `least_shift` units of rounding.
    """
    count, size = len(blocks), blocks.shape[-1]
    most = max(1, _SERIAL_WORK // size**3)
    at_once = lambda blocks: _inverse_cholesky(blocks, least_shift)
    if count <= most or not control_flow.varying_axes(blocks):
        return at_once(blocks)

    # LAPACK shares a large batch among the very threads that run the CPU devices, and all then wait for ever.
    def in_small_batches(blocks: jax.Array) -> jax.Array:
        batches = jnp.pad(blocks, ((0, -count % most), (0, 0), (0, 0))).reshape(-1, most, size, size)
        return lax.map(at_once, batches).reshape(-1, size, size)[:count]

    return by_platform(blocks, cpu=in_small_batches, default=at_once)


def _inverse_cholesky(blocks: jax.Array, least_shift: Any) -> jax.Array:
    size, eps = blocks.shape[-1], jnp.finfo(blocks.dtype).eps
    scale = jnp.sqrt(invert(jnp.diagonal(blocks, axis1=1, axis2=2))).astype(blocks.dtype)
    unit = scale[:, :, None] * blocks * scale[:, None, :]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=bool), blocks.shape)
    unit = jnp.where(jnp.isfinite(unit), unit, 0)

    def attempt(last: _Attempt) -> _Attempt:
        diagonal = (1 + last.shifts).astype(unit.dtype)[:, None, None]
        L = lax.linalg.cholesky(jnp.where(identity, diagonal, unit), symmetrize_input=False)
        finite = jnp.all(jnp.isfinite(L), axis=(1, 2))
        shifts = jnp.where(finite, last.shifts, jnp.maximum(10 * last.shifts, 4 * eps))
        return _Attempt(shifts, finite, jnp.where(jnp.isfinite(L), L, 0))

    least = jnp.full(len(blocks), least_shift * eps, eps.dtype)
    start = _Attempt(least, jnp.zeros(len(blocks), bool), jnp.zeros_like(unit))
    going = lambda last: jnp.any(~last.finite & (last.shifts < 1e12))
    shifts, finite, L = control_flow.while_loop(going, attempt, start)
    # Each singular part of a block ends on a pivot of mere rounding error, with nothing below it. Setting
    # that to 1 gives a generalised inverse.
    noise = 4 * (float(np.sqrt(size)) * eps + size * jnp.minimum(shifts, 40 * eps))
    ends_a_part = jnp.all(identity | (L == 0), axis=1, keepdims=True)
    L = jnp.where(identity & ends_a_part & (L.real**2 < noise[:, None, None]), 1, L)
    ones = identity.astype(L.dtype)
    L = jnp.where(finite[:, None, None], L, ones)
    return lax.linalg.triangular_solve(L, ones, left_side=True, lower=True) * scale[:, None, :]
