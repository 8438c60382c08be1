"""A linear map between pytrees as a map between flat arrays, in the order of `ravel_pytree`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import replicated, sharded_like
from jaxcg.core.struct import PyTree, pytree, static


def ravel(v: PyTree) -> jax.Array:
    """Return the entries of all leaves in one array, of their promoted dtype."""
    leaves = jax.tree.leaves(v)
    return jnp.concatenate([replicated(a).ravel().astype(tree.promote(*tree.dtypes(v))) for a in leaves])


def unravel(flat: jax.Array, like: PyTree) -> PyTree:
    """Undo `ravel`. The leaves of `like` need only have shapes and dtypes."""
    leaves, structure = jax.tree.flatten(like)
    pieces = zip(lax.split(flat, [a.size for a in leaves]), leaves, strict=True)
    shaped = [
        sharded_like(p.reshape(a.shape), a) if isinstance(a, jax.Array) else p.reshape(a.shape)
        for p, a in pieces
    ]
    return tree.cast(jax.tree.unflatten(structure, shaped), like)


def on_columns(apply: Callable[[jax.Array], jax.Array], vectors: jax.Array) -> jax.Array:
    """Apply a map to each column: to all at once, unless it holds a callback that refuses `vmap`."""
    with contextlib.suppress(NotImplementedError):
        return jax.vmap(apply, 1, 1)(vectors)
    return lax.map(apply, vectors.T).T


@pytree
class Flat:
    """The linear map `apply`, on flat arrays. `inputs` and `structure` describe the pytrees that it takes."""

    apply: Any
    inputs: tuple[jax.ShapeDtypeStruct, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, apply: Any, like: PyTree) -> "Flat":
        leaves, structure = jax.tree.flatten(like)
        return cls(apply, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves), structure)

    @property
    def like(self) -> PyTree:
        return self.structure.unflatten(self.inputs)

    @property
    def input(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((tree.size(self.inputs),), tree.promote(*tree.dtypes(self.inputs)))

    def __call__(self, v: jax.Array) -> jax.Array:
        y = ravel(self.apply(unravel(v, self.like)))
        return y.astype(tree.promote(y.dtype, self.input.dtype, np.float32))

    def transposed(self, w: jax.Array) -> jax.Array:
        """Return the product of a real `w` with the transpose."""
        y, pull_back = jax.vjp(self, jnp.zeros(self.input.shape, self.input.dtype))
        return pull_back(w.astype(y.dtype))[0]
