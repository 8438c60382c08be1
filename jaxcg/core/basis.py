"""A few vectors held as one pytree, stacked along each leaf's first axis. Coefficients are real."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import tensordot
from jaxcg.core.space import Space, over_power_of_two
from jaxcg.core.struct import PyTree

# What is left of a dependent vector is rounding noise of about this many epsilons.
_DEPENDENT = 64


@jax.jit
def stack(vectors: Sequence[PyTree]) -> PyTree:
    """Return the basis of the given vectors."""

    def leaf(*parts: jax.Array) -> jax.Array:
        dtype = tree.promote(*(part.dtype for part in parts))
        return jnp.stack([part.astype(dtype) for part in parts])

    return jax.tree.map(leaf, *vectors)


def pick(basis: PyTree, index: Any) -> PyTree:
    """Return one vector, or a slice of them."""
    return jax.tree.map(lambda leaf: leaf[index], basis)


def put(basis: PyTree, index: jax.Array, v: PyTree) -> PyTree:
    """Return the basis with `v` in place of one vector."""
    return jax.tree.map(lambda held, new: lax.dynamic_update_index_in_dim(held, new, index, 0), basis, v)


def join(*bases: PyTree) -> PyTree:
    """Return the basis that holds the vectors of all `bases`."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *bases)


def count(basis: PyTree) -> int:
    """Return the number of vectors."""
    return jax.tree.leaves(basis)[0].shape[0]


def is_complex(v: PyTree) -> bool:
    """Tell whether every leaf is complex, so that `v` can be multiplied by i."""
    return all(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(v))


def times_i(v: PyTree) -> PyTree:
    """Return `i v`. With it, real coefficients reach the complex span."""
    return jax.tree.map(lambda leaf: 1j * leaf, v)


def complex_span(basis: PyTree) -> PyTree:
    """Follow each vector by `i` times itself, if the vectors are complex."""
    if not is_complex(basis):
        return basis
    return jax.tree.map(lambda a: jnp.stack([a, 1j * a], 1).reshape(-1, *a.shape[1:]), basis)


def dots(space: Space, basis: PyTree, v: PyTree) -> jax.Array:
    """Return the inner product of each vector with `v`."""
    if space.inner is not None or any(any(jax.typeof(a).sharding.spec) for a in jax.tree.leaves((basis, v))):
        return jax.vmap(space.dot, (0, None))(basis, v)

    # As a matrix product, which `vmap` turns into a larger one. Those refuse explicit mesh axes.
    def leaf(rows: jax.Array, a: jax.Array) -> jax.Array:
        dtype = tree.promote(rows.dtype, a.dtype, jnp.float32)
        product = tensordot(rows.astype(dtype), a.astype(dtype).conj(), a.ndim)
        return product.real.astype(tree.scalar_dtype(v))

    return space.sum(*jax.tree.leaves(jax.tree.map(leaf, basis, v)))


def gram(space: Space, left: PyTree, right: PyTree) -> jax.Array:
    """Return the matrix of `⟨left[i], right[j]⟩`."""
    return jax.vmap(lambda v: dots(space, left, v), out_axes=1)(right)


def each(apply: Callable[[PyTree], PyTree], basis: PyTree) -> PyTree:
    """Apply a linear map to all vectors at once."""
    # A dense product with columns is a quarter faster than with rows, and XLA would undo the transposition.
    columns = lax.optimization_barrier(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), basis))
    images = lax.optimization_barrier(jax.vmap(apply, -1, -1)(columns))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), images)


def combine(basis: PyTree, weights: jax.Array) -> PyTree:
    """Return `Σ weights[i] basis[i]`; for a matrix of weights, one such vector for each column."""
    weigh = lambda leaf: tensordot(weights.astype(leaf.dtype), leaf, (0, 0))
    return tree.cast(jax.tree.map(weigh, tree.widen(basis)), basis)


def orthonormalise(
    space: Space, basis: PyTree, A: Callable[[PyTree], PyTree] | None = None
) -> tuple[PyTree, PyTree]:
    """Run Gram-Schmidt in `⟨u, A v⟩`, and return the new vectors and their images under `A`.

    A vector that depends on earlier ones, or has no positive length, becomes zero.
    """
    apply = A or (lambda v: v)

    def add(done: list[PyTree], k: jax.Array) -> tuple[list[PyTree], None]:
        Q, AQ = done[0], done[-1]
        v = pick(basis, k)
        v = tree.scale(over_power_of_two(space.max_abs(v)), v)
        for _ in range(2):  # One pass leaves errors in proportion to what it cancelled.
            v = tree.sub(v, combine(Q, dots(space, AQ, v)))
        Av = apply(v)
        square = space.dot(v, Av)
        keep = ~((space.max_abs(v) <= _DEPENDENT * tree.epsilon(v)) | (square <= 0))
        factor = jnp.where(keep, lax.rsqrt(jnp.where(keep, square, 1)), 0)
        return [put(held, k, tree.scale(factor, new)) for held, new in zip(done, (v, Av), strict=False)], None

    steps = jnp.arange(count(basis))
    done = [tree.zeros_like(basis)] * (2 if A else 1)
    done, _ = lax.scan(add, control_flow.settle(lambda done: add(done, jnp.int32(0))[0], done), steps)
    return done[0], done[-1]
