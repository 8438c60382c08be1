"""The coefficients of CG on `A + t I`, from those on `A` (Jegerlehner, 1996).

Both have the same Krylov space, so each shifted residual is a multiple `zeta` of the unshifted one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.linear.recurrence import State, ratio


class Shifts(NamedTuple):
    """For each `t >= 0`: `zeta`, and the `alpha` and `beta` of the step that led to it."""

    t: jax.Array
    zeta: jax.Array
    alpha: jax.Array
    beta: jax.Array
    fall: jax.Array  # zeta over the one before
    carry: jax.Array

    @classmethod
    def start(cls, t: jax.Array) -> "Shifts":
        one, zero = jnp.ones_like(t), jnp.zeros_like(t)
        return cls(t, one, zero, zero, one, zero)

    def following(self, state: State) -> "Shifts":
        """Follow the step that led to `state`. No term is negative, so nothing cancels."""
        shift = self.t + state.beta * self.carry
        fall = ratio(jnp.ones_like(shift), 1 + state.alpha * shift)
        return Shifts(
            self.t, self.zeta * fall, state.alpha * fall, state.beta * self.fall**2, fall, shift * fall
        )
