"""The randomised Nyström preconditioner, for operators with a few large eigenvalues."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import at_most, count, positive_count, takes_host_values
from jaxcg.core.devices import matmul, replicated, sharded_like
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import accepts_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.preconditioners._shared.base import (
    Preconditioner,
    is_function,
    require_square,
    scale_rows,
    stage_for,
)
from jaxcg.preconditioners._shared.matrix import check_if_concrete


@pytree
class Nystrom(Preconditioner):
    """`H²` for `H = I - U diag(damping) Uᴴ`: as a square it stays positive definite under any rounding.

    Each leaf of `basis` holds its part of `U`, with the columns along a last axis.
    """

    basis: PyTree
    damping: jax.Array
    seed: jax.Array
    dtypes: tuple[np.dtype, ...] = static()

    @property
    def description(self) -> str:
        return f"nystrom (rank {self.damping.shape[-1]})"

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        return _damp(self.basis, (self.damping, self.damping), v)

    def refresh(self, A: Any) -> "Nystrom":
        leaves, structure = jax.tree.flatten(self.basis)
        like = [np.zeros(a.shape[:-1], dtype) for a, dtype in zip(leaves, self.dtypes, strict=True)]
        M = _build(as_operator(A), jax.tree.unflatten(structure, like), self.damping.shape[-1], self.seed)
        return dataclasses.replace(M, reason=self.reason)

    def _root_of_inverse(self, v: PyTree) -> PyTree:
        return _damp(self.basis, (1 - 1 / (1 - self.damping),), v)

    def _logdet_of_inverse(self) -> jax.Array:
        return -2 * jnp.sum(jnp.log1p(-self.damping))


@compiled
def _damp(basis: PyTree, dampings: tuple[jax.Array, ...], v: PyTree) -> PyTree:
    """Multiply `v` by `I - U diag(damping) Uᴴ` for each of `dampings`."""
    bases, structure = jax.tree.flatten(basis)
    given = jax.tree.leaves(jax.tree.map(lambda _, a: a, basis, v))
    for U, a in zip(bases, given, strict=True):
        if a.shape[: U.ndim - 1] != U.shape[:-1]:
            raise ValueError(f"`M` was built for vectors of shape {U.shape[:-1]}, but got {a.shape}.")
    dtype = tree.promote(dampings[0].dtype, *(a.dtype for a in (*bases, *given)))
    matrices = [U.reshape(-1, U.shape[-1]).astype(dtype) for U in bases]
    columns = math.prod(given[0].shape[bases[0].ndim - 1 :])
    parts = [replicated(a).reshape(-1, columns).astype(dtype) for a in given]
    for damping in dampings:
        weights = sum(matmul(a.conj().T, U) for U, a in zip(matrices, parts, strict=True))
        weights = scale_rows(damping, jnp.conj(weights).T)
        parts = [a - matmul(U, weights) for U, a in zip(matrices, parts, strict=True)]

    def restore(part: jax.Array, U: jax.Array, a: jax.Array) -> jax.Array:
        return sharded_like(_narrow(part, tree.promote(U.dtype, a.dtype)).reshape(a.shape), a)

    return jax.tree.unflatten(structure, map(restore, parts, bases, given))


@takes_host_values
def nystrom(A: Any, rank: int = 100, *, like: PyTree | None = None, seed: int = 0) -> Nystrom:
    """Return `M = λᵣ U Λ⁻¹ Uᴴ + I - U Uᴴ`, where `U Λ Uᴴ` approximates the `r` largest eigenpairs of `A`.

    For a kernel or ridge system, pass the whole of `A = K + μ I`. Set-up takes `2 r` products.

    Args:
        A: A matrix, concrete or traced, or a function.
        rank: `r`, cut to the size of `A`. About twice the number of eigenvalues of `K` above `μ` is enough.
        like: An example vector, for a function.
        seed: Chooses the random sketch.

    Examples:
        >>> d = jnp.array([1e4, 1e2, 1.0, 1.0])
        >>> M = jaxcg.preconditioners.nystrom(lambda v: d * v, rank=3, like=d)
        >>> print(jnp.round(jnp.diag(M @ jnp.diag(d)), 1))
        [1. 1. 1. 1.]

    Reference:
        Frangella, Tropp and Udell (2023), Randomized Nyström preconditioning.
    """
    rank = positive_count(rank, "rank")
    op = as_operator(A)
    require_square(op)
    check_if_concrete(op)
    return _build(op, like if is_function(op) else None, rank, seed)


def _build(op: Operator, like: PyTree, rank: int, seed: Any) -> Nystrom:
    op, like = stage_for(op, like)
    seed = seed if isinstance(seed, jax.Array) else jax.device_put(np.uint32(count(seed, "seed")))
    return _sketch(op, like, seed, rank=at_most(tree.size(like), rank))


@compiled
def _sketch(op: Operator, like: PyTree, seed: jax.Array, rank: int) -> Nystrom:
    op = lax.stop_gradient(op)
    leaves, structure = jax.tree.flatten(like)
    dtype = tree.promote(np.float32, *(a.dtype for a in leaves))
    limits, sizes = jnp.finfo(dtype), [a.size for a in leaves]

    def split(X: jax.Array) -> PyTree:
        parts = zip(lax.split(X, sizes), leaves, strict=True)
        return jax.tree.unflatten(
            structure, [_narrow(part.reshape(*a.shape, rank), a.dtype) for part, a in parts]
        )

    def times(X: jax.Array) -> jax.Array:
        parts = jax.tree.leaves(jax.vmap(lambda v: op(jax.tree.map(sharded_like, v, like)), -1, -1)(split(X)))
        Y = jnp.concatenate([replicated(a).reshape(-1, rank).astype(dtype) for a in parts])
        Y = jnp.where(jnp.isfinite(Y), Y, 0)
        return Y / jnp.maximum(jnp.max(jnp.abs(Y)), limits.tiny).astype(dtype)

    # One product more than the plain method sharpens the sketch where `μ I` blurs it.
    sketch = jax.random.normal(jax.random.key(seed), (sum(sizes), rank), limits.dtype)
    Q = jnp.linalg.qr(times(sketch.astype(dtype)))[0]
    Y = times(Q)
    values, vectors = jnp.linalg.eigh(matmul(Q.conj().T, Y))
    floor = jnp.maximum(limits.eps * values[-1], limits.eps**2)
    root = matmul(Y, vectors) * lax.rsqrt(jnp.maximum(values, floor)).astype(dtype)[None]
    U, singular, _ = jnp.linalg.svd(root, full_matrices=False)
    # The factorisations leave rounding errors in the rows that are empty in `A`.
    U = jnp.where(jnp.any(Y != 0, axis=1, keepdims=True), U, 0)
    singular = jnp.maximum(singular, jnp.sqrt(floor))
    return Nystrom(split(U), 1 - singular[-1] / singular, seed, tuple(a.dtype for a in leaves))


def _narrow(a: jax.Array, dtype: Any) -> jax.Array:
    return (a if jnp.issubdtype(dtype, np.complexfloating) else a.real).astype(dtype)
