"""The size against which each unknown is judged. Nothing here depends on the units of any of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.space import Space, ratio
from jaxcg.core.struct import PyTree

# An entry of the gradient is rounding error if a relative change in `x` of this many epsilons explains it.
# That allows for a sum of 65,000 terms.
EPSILONS_IN_A_GRADIENT = 256
# An unknown dominates another if its effect is this many times larger. The value, and any norm of the
# gradient, then show the smaller one to two digits less.
_DOMINANCE = 100


def changes_by_own_size(step: PyTree, x: PyTree, x0: PyTree) -> PyTree:
    """Return the change that `step` makes in each unknown, relative to its size now or at the start.

    An unknown that began at zero has no size of its own, and gets zero.
    """

    def leaf(s: jax.Array, a: jax.Array, start: jax.Array) -> jax.Array:
        return jnp.where(start == 0, 0, abs(s) / jnp.maximum(abs(a), abs(start)))

    return jax.tree.map(leaf, *tree.widen((step, x, x0)))


class ParameterSizes(NamedTuple):
    """For each unknown, how large it is and how strongly the objective depends on it.

    Attributes:
        magnitudes: What a change in the unknown is compared with.
        weights: `1 / √diag(H)`, or zero where that is not known.
    """

    magnitudes: PyTree
    weights: PyTree

    @classmethod
    def of(cls, x: PyTree, x0: PyTree, weights: PyTree, coupling: PyTree, epsilon: float) -> "ParameterSizes":
        """Return the sizes at `x`. Each magnitude is the unknown's absolute value plus its `coupling`.

        The coupling is how far its optimum would move if all unknowns changed by their own size.
        An unknown can be no more precise than the others on which it depends. A share of `x0` is added, since
        a minimiser at zero could otherwise never be resolved.
        """
        leaf = lambda a, start, coupled: abs(a) + coupled + epsilon**0.5 * abs(start).astype(coupled.dtype)
        return cls(jax.tree.map(leaf, x, x0, coupling), weights)

    def changes(self, step: PyTree) -> PyTree:
        """Return the change that `step` makes in each unknown, relative to its magnitude."""
        return jax.tree.map(lambda s, size: ratio(abs(s), size), step, self.magnitudes)

    def jacobi_changes(self, grad: PyTree) -> PyTree:
        """Return the relative change, at most 1, that each unknown would make if the others stood still."""

        def leaf(g: jax.Array, w: jax.Array, size: jax.Array) -> jax.Array:
            change = w * abs(g) * w
            return jnp.where((w == 0) & (g != 0), 1, ratio(change, size + change))

        return jax.tree.map(leaf, tree.widen(grad), self.weights, self.magnitudes)

    def dominant(self, space: Space, grad: PyTree, epsilon: float) -> PyTree:
        """Tell which unknowns have a far larger effect than those that are farthest from their optimum.

        An unknown's effect is its magnitude times `√diag(H)`: what it adds to the residuals of a fit.
        The rounding errors of large effects hide the progress of small ones, as those of one data set hide a
        second in small units.
        """

        def effect_of(size: jax.Array, g: jax.Array, w: jax.Array) -> jax.Array:
            return jnp.where(w > 0, size / w + w * abs(g), 0)

        def inverse_if_far(effect: jax.Array, distance: jax.Array) -> jax.Array:
            return jnp.where((distance > far.astype(effect.dtype)) & (effect > 0), 1 / effect, 0)

        distances, effects = (
            self.jacobi_changes(grad),
            jax.tree.map(effect_of, self.magnitudes, grad, self.weights),
        )
        far = jnp.maximum(space.max_abs(distances) / 2, EPSILONS_IN_A_GRADIENT * epsilon)
        inverse_of_least = space.max_abs(jax.tree.map(inverse_if_far, effects, distances))
        return jax.tree.map(
            lambda effect: effect * inverse_of_least.astype(effect.dtype) > _DOMINANCE, effects
        )
