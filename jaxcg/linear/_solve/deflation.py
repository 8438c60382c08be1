"""Deflation of given vectors, and their recycling from one solve to the next.

Deflation is the balancing preconditioner (Mandel, 1993), so the one recurrence and the derivative's solve
need no change. Recycling takes Ritz vectors from the stretches that the iterate covers: once the first
iterations have passed, those consist mostly of the eigenvectors that slow CG down.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import as_vector, count
from jaxcg.core.stand_ins import returns_classes
from jaxcg.core.struct import PyTree, exportable, pytree
from jaxcg.linear._solve.system import System

# Candidates for each vector kept. More give better Ritz vectors, at one stored vector each.
_STRETCHES_PER_VECTOR = 3


@exportable
@pytree
class Recycler:
    """Approximate eigenvectors that one solve hands to the next, in a state of fixed size.

    Pass it to `cg` as `deflate`, and take the next one from `info.recycler`.

    Attributes:
        vectors: Stacked along each leaf's first axis; zero where there is none yet.
        iterations: The length of the last solve, by which the next spaces its samples.

    Examples:
        >>> b = jnp.ones(3)
        >>> x, info = jaxcg.cg(jnp.eye(3), b, deflate=jaxcg.Recycler.empty(b, 2))
        >>> info.recycler.vectors.shape
        (2, 3)

    Reference:
        Mandel (1993), Balancing domain decomposition, for the form of the deflation.
    """

    vectors: PyTree
    iterations: jax.Array

    @classmethod
    @returns_classes
    def empty(cls, like: PyTree, size: int = 8) -> "Recycler":
        """Return a recycler with room for `size` vectors, for solutions shaped and typed like `like`."""
        if not count(size, "size"):
            raise ValueError(
                f"`size` must be at least 1, but is {size}. Leave `deflate` out to recycle nothing."
            )
        return cls(_zero_vectors(as_vector(like, "like"), size), jnp.int32(0))


def _zero_vectors(like: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.broadcast(jnp.zeros_like(leaf), (size,)), like)


@pytree
class _Balancing:
    """`Pᴴ M P + centre W Wᴴ` with `P = I - A W Wᴴ`, for `W` orthonormal in `A`."""

    system: System
    W: PyTree
    AW: PyTree
    centre: jax.Array

    def __call__(self, r: PyTree) -> PyTree:
        space = self.system.space
        coarse = basis.dots(space, self.W, r)
        z = self.system.precondition(tree.sub(r, basis.combine(self.AW, coarse)))
        return tree.add(z, basis.combine(self.W, self.centre * coarse - basis.dots(space, self.AW, z)))


def deflated(system: System, vectors: PyTree, like: PyTree) -> System:
    """Return `system` with the span of the stacked `vectors` moved into the middle of its spectrum."""
    frozen, vectors, like = lax.stop_gradient((system, vectors, like))
    vectors = jax.vmap(lambda v: frozen.project(tree.cast(v, like)))(vectors)
    apply = lambda v: frozen.project(frozen.apply(v))
    W, AW = basis.orthonormalise(frozen.space, basis.complex_span(vectors), apply)
    # If `M` is zero there is no typical eigenvalue. The solver then reports a bad preconditioner.
    centre = jnp.nan_to_num(frozen.typical_eigenvalue(like))
    return dataclasses.replace(system, M=_Balancing(frozen, W, AW, centre))


class Stretches(NamedTuple):
    """A monitor: how far the iterate moved in each run of `length` iterations."""

    moves: PyTree
    length: jax.Array

    @classmethod
    def empty(cls, recycler: Recycler, like: PyTree, size: int) -> "Stretches":
        slots = _STRETCHES_PER_VECTOR * basis.count(recycler.vectors)
        # If there was no earlier solve, assume the iterations of a Poisson problem. In a longer solve, later
        # samples are added to the first ones.
        expected = jnp.where(
            recycler.iterations > 0, recycler.iterations, (3 * jnp.sqrt(jnp.float32(size))).astype(jnp.int32)
        )
        return cls(_zero_vectors(like, slots), expected // slots + 1)

    def updated(self, state: Any, iteration: jax.Array, scale: jax.Array) -> "Stretches":
        """Follow the step that led to a `state` of CG."""
        slot = iteration // self.length % basis.count(self.moves)

        def add(moves: jax.Array, p: jax.Array) -> jax.Array:
            move = tree.axpy(state.alpha, p, lax.dynamic_index_in_dim(moves, slot, keepdims=False))
            return lax.dynamic_update_index_in_dim(moves, move, slot, 0)

        return self._replace(moves=jax.tree.map(add, self.moves, state.p))

    def recycled(self, system: System, old: Recycler, iterations: jax.Array) -> Recycler:
        """Return the Ritz vectors of the smallest eigenvalues, from the old vectors and these moves."""
        size = basis.count(old.vectors)
        candidates = basis.join(tree.cast(old.vectors, self.moves), self.moves)
        candidates = tree.where(
            jnp.isfinite(system.space.max_abs(candidates)), candidates, tree.zeros_like(candidates)
        )
        Z, _ = basis.orthonormalise(system.space, candidates, system.apply)
        # With Z orthonormal in A, the longest combinations are those of the least curvature.
        Z = tree.scale(1 / jnp.maximum(system.space.max_abs(Z), 1e-30), Z)
        weights = jnp.linalg.eigh(basis.gram(system.space, Z, Z))[1][:, : -size - 1 : -1]
        new = Recycler(tree.cast(basis.combine(Z, weights), old.vectors), iterations)
        usable = (iterations > 0) & jnp.isfinite(system.space.max_abs(new.vectors))
        return tree.where(usable, new, old)
