"""The factorisation of a small symmetric matrix that is known by its products.

Gram-Schmidt makes `n` given axes conjugate: `P H Pᵀ` is diagonal, with the directions as the rows of `P`.
Each curvature comes from a product with its own direction. For `H = Jᵀ J` this is the QR factorisation of
`J`, with `Pᵀ = R⁻¹`, and its errors grow with the condition number of `J`. Those of a stored `H` grow with
its square.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import known_at_most
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.modes import Map
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree

# Up to this many unknowns, a product for each costs about as much as scaling the rows and running CG.
_FEW = 16

FlatMap = Callable[[jax.Array], jax.Array]


def has_few_unknowns(space: Space, x: PyTree, most: int = _FEW) -> bool:
    """Tell whether `x` has at most `most` unknowns, and so few that it may be gathered if it is sharded."""
    may_be_sharded = any(map(_may_be_sharded, jax.tree.leaves(x)))
    is_one_shard = space.size(x) != tree.size(x)
    return known_at_most(space.dimension(x), min(most, _FEW) if may_be_sharded else most) and not is_one_shard


def _may_be_sharded(leaf: jax.Array) -> bool:
    """A type shows the sharding along explicit axes, but not along automatic ones."""
    sharding = jax.typeof(leaf).sharding
    return bool(sharding.mesh.auto_axes) or any(sharding.spec)


def on_flat_vectors(H: Map, like: PyTree) -> FlatMap:
    """Return `H` as a function of one real array."""
    return lambda v: flatten(H(control_flow.vary_like(unflatten(v, like), like)))


def safe_units(x: jax.Array) -> jax.Array:
    """Return the geometric mean of 1 and the size of each unknown, as its unit.

    In these units a curvature stays within the range of the dtype, whether or not that size is the unknown's
    scale.
    """
    return power_of_two(jnp.sqrt(jnp.abs(x)))


def times(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """Return `matrix @ v`. At this size a sum fuses with its neighbours, and a matrix product does not."""
    return jnp.sum(matrix * v[None, :], axis=1)


def combination(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """Return `weights @ rows`, in the manner of `times`."""
    return jnp.sum(rows * weights[:, None], axis=0)


class ConjugateAxes(NamedTuple):
    """Directions `P[k]`, their products `HP[k]`, and their `curvatures[k] = ⟨P[k], HP[k]⟩`."""

    P: jax.Array
    HP: jax.Array
    curvatures: jax.Array

    @classmethod
    def of(cls, H: FlatMap, axes: jax.Array | np.ndarray) -> "ConjugateAxes":
        """Make each row of `axes` conjugate to those before it."""

        def add_direction(k: jax.Array, done: ConjugateAxes) -> ConjugateAxes:
            is_new = np.arange(len(axes), dtype=np.int32) == k
            p = lax.dynamic_index_in_dim(done.P, k, keepdims=False, allow_negative_indices=False)
            for _ in range(2):  # One pass leaves errors in proportion to what it cancelled.
                shares = jnp.where(done.curvatures == 0, 0, times(done.HP, p) / done.curvatures)
                p = p - combination(done.P, shares)
            Hp = H(p)
            return ConjugateAxes(
                P=jnp.where(is_new[:, None], p[None, :], done.P),
                HP=jnp.where(is_new[:, None], Hp[None, :], done.HP),
                curvatures=jnp.where(is_new, jnp.sum(p * Hp), done.curvatures),
            )

        # A row that is still to come has no curvature, and so no share in any direction.
        start = cls(P=jnp.asarray(axes), HP=jnp.asarray(axes), curvatures=jnp.zeros(len(axes), axes.dtype))
        return control_flow.repeat(len(axes), add_direction, start)
