"""A pytree as one real array, for the baselines that hold a dense matrix or visit single coordinates."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import replicated, sharded_like
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.objective import Objective

# A matrix of this order takes 200 MB in float64, and a method holds a few.
LARGEST_DENSE = 5_000


def dimension(x: PyTree) -> int:
    """Count the real unknowns."""
    return Space().dimension(x)


def require_small(name: str, instead: str, objective: Objective, x: PyTree) -> None:
    """Refuse a problem that is too large for the method `name`, or that spans devices."""
    if (n := dimension(x)) > LARGEST_DENSE:
        raise ValueError(
            f"Method {name!r} is for at most {LARGEST_DENSE:,} unknowns, since its cost grows with their "
            f"square, but `x0` has {n:,}. Use {instead}."
        )
    if objective.space.axis_name is not None:
        raise ValueError(
            f"Method {name!r} needs all of `x` on each device, and takes no `axis_name`. Use {instead}."
        )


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
    for leaf in leaves:
        piece, flat = flat[: dimension(leaf)], flat[dimension(leaf) :]
        piece = lax.complex(piece[: leaf.size], piece[leaf.size :]) if jnp.iscomplexobj(leaf) else piece
        pieces.append(sharded_like(piece.astype(leaf.dtype).reshape(leaf.shape), leaf))
    return jax.tree.unflatten(structure, pieces)
