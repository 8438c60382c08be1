"""Pytree classes that convert their leaves or compare entry by entry, and a problem in them."""

import jax
import jax.numpy as jnp
import numpy as np

tree_map = jax.tree.map


@jax.tree_util.register_pytree_with_keys_class
class Image:
    """Compares entry by entry, and takes anything as a leaf."""

    def __init__(self, *channels):
        self.channels = channels

    def tree_flatten_with_keys(self):
        return [(jax.tree_util.SequenceKey(i), a) for i, a in enumerate(self.channels)], None

    @classmethod
    def tree_unflatten(cls, _, channels):
        return cls(*channels)

    def __eq__(self, other):
        return tree_map(jnp.equal, self, other)

    def __ne__(self, other):
        return tree_map(jnp.not_equal, self, other)

    def __bool__(self):
        raise TypeError("An image has no truth value.")


@jax.tree_util.register_pytree_with_keys_class
class StrictImage(Image):
    """Also converts its leaves, which fails for None, for a type and for any other placeholder."""

    def __init__(self, *channels):
        self.channels = tuple(a if isinstance(a, jax.Array) else jnp.asarray(a) for a in channels)


D = np.float32([1, 2, 3]), np.float32([[3, 1], [2, 2]])
B = np.float32([1, -2, 0.5]), np.float32([[3, 1], [-1, 2]])
X = tuple(b / d for b, d in zip(B, D, strict=True))


def problem(kind=StrictImage):
    return kind(*map(jnp.asarray, D)), kind(*map(jnp.asarray, B))


def dot(u, v):
    return sum(jnp.sum(a * b) for a, b in zip(u.channels, v.channels, strict=True))
