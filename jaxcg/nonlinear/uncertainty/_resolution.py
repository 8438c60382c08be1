"""What the precision can tell about a Jacobian `J` whose columns are scaled to a norm near 1.

Both ways of inverting `Jᵀ J` follow two rules. A direction is *weak* if its singular value is too near the
rounding noise of `J` to be measured. A parameter is *unknown* if it has a larger share of a weak direction
than that noise would give it: this share, over a singular value that may be zero, adds to its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core.modes import Map
from jaxcg.core.space import Space
from jaxcg.operators.jacobian import probe

# A singular value this many times the noise is off by a sixteenth at worst, and by far less if the noise is
# random.
_MARGIN = 16
# A parameter with this share of a weak direction is undetermined, however uncertain that direction is.
SURE_SHARE = 0.01


class Inverse(NamedTuple):
    """`(Jᵀ J)⁻¹ = diag(scales) S diag(scales)` for the unscaled `J`, except where `unknown`."""

    S: jax.Array  # or only its diagonal
    scales: jax.Array
    unknown: jax.Array
    rank: jax.Array
    finite: jax.Array  # whether `J` is


def column_noise(product: Map, like: jax.Array, epsilon: float) -> jax.Array:
    """Estimate the rounding error of a column, by how far the scaled `product` is from being linear.

    It is far above `epsilon` for a long computation, such as the solution of a differential equation.
    """
    a, b = probe(like, 0), probe(like, 1)
    images = lax.map(product, jnp.stack([a, b, a + b]))
    defect = Space().norm(jax.tree.map(lambda y: y[0] + y[1] - y[2], images))
    measured = lax.stop_gradient(defect / Space().norm(a + b)).astype(like.dtype)
    return jnp.where(jnp.isfinite(measured), jnp.maximum(measured, epsilon), epsilon)


def weak_below(noise: jax.Array, largest: jax.Array, epsilon: float) -> jax.Array:
    """Return the singular value up to which a direction is weak, given the `largest` one."""
    return _MARGIN * jnp.maximum(noise, epsilon * largest)


def share_by_rounding(noise: jax.Array, error: jax.Array) -> jax.Array:
    """Return the share of a null vector that `noise` can give a parameter which has none.

    A change `E` of `J` moves its null vector `v` by `J⁺ E v`, and `error` is the norm of a row of `J⁺`.
    """
    return jnp.minimum(noise * error, SURE_SHARE)
