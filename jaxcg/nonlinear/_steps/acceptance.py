"""How well a quadratic model predicted a step (Nocedal and Wright, *Numerical Optimization*, section 4.1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core.space import ratio

# The usual thresholds for the gain ratio: a step is taken above the first, as in MINPACK, and its model
# counts as poor below the second and as good above the third.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75


class Gain(NamedTuple):
    """The actual over the predicted decrease, and whether both are lost in the rounding of the values."""

    ratio: jax.Array
    below_rounding: jax.Array


def gain_ratio(decrease: jax.Array, predicted: jax.Array, slopes: Any = (0, 0), noise: Any = 0) -> Gain:
    """Judge a step. Below `noise`, the trapezium rule on the `slopes` at its ends replaces `decrease`."""
    below_rounding = jnp.maximum(jnp.abs(decrease), predicted) <= noise
    return Gain(
        ratio(jnp.where(below_rounding, -(slopes[0] + slopes[1]) / 2, decrease), predicted), below_rounding
    )
