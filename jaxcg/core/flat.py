"""A pytree as one real array, for what holds a dense matrix or visits single coordinates."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import replicated, sharded_like
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree


def dimension(x: PyTree) -> int:
    """Count the real unknowns."""
    return Space().dimension(x)


def flatten(v: PyTree) -> jax.Array:
    """Return the entries of `v`, with the imaginary parts of a leaf after its real parts."""
    dtype = tree.scalar_dtype(v)
    leaves = [replicated(leaf).ravel() for leaf in jax.tree.leaves(v)]
    parts = [part for a in leaves for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    return jnp.concatenate([part.astype(dtype) for part in parts])


def unflatten(flat: jax.Array, like: PyTree) -> PyTree:
    """Undo `flatten`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = []
    for leaf, piece in zip(leaves, lax.split(flat, list(map(dimension, leaves))), strict=True):
        piece = lax.complex(piece[: leaf.size], piece[leaf.size :]) if jnp.iscomplexobj(leaf) else piece
        pieces.append(sharded_like(piece.astype(leaf.dtype).reshape(leaf.shape), leaf))
    return jax.tree.unflatten(structure, pieces)
