"""Cholesky with pivoting for the small Gram matrices of block CG.

LAPACK is avoided: its idle threads spin, and halve the speed of XLA's products between two calls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow
from jaxcg.core.space import power_of_two


class _Elimination(NamedTuple):
    done: jax.Array
    remaining: jax.Array
    schur: jax.Array
    vectors: jax.Array
    weights: jax.Array
    factor: jax.Array


def eliminate(G: jax.Array, smallest: float, drop: bool) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Given the Gram matrix of `V`, return `weights` and `factor`: `V weights` is orthonormal, and times
    `factor` it is `V`.

    A pivot below `smallest` times the first is dropped, or else raised to that. The third result tells which
    vectors were kept.
    """
    k, unit = G.shape[0], power_of_two(jnp.max(jnp.diagonal(G)))
    G, index = G / unit, jnp.arange(k)
    floor = smallest * jnp.max(jnp.diagonal(G))

    def step(e: _Elimination) -> _Elimination:
        p = jnp.argmax(jnp.where(e.remaining, jnp.diagonal(e.schur), -jnp.inf))
        pivot = e.schur[p, p]
        kept = pivot > floor if drop else floor > 0
        root = jnp.sqrt(jnp.where(kept, jnp.maximum(pivot, floor), 1))
        row = jnp.where(e.remaining & kept, jnp.where(index == p, root, e.schur[p] / root), 0)
        weight = jnp.where(kept, e.vectors[p] / root, 0)
        schur, vectors = e.schur - jnp.outer(row, row), e.vectors - jnp.outer(row, weight)
        weights, factor = e.weights.at[p].set(weight), e.factor.at[p].set(row)
        return _Elimination(e.done + 1, e.remaining & (index != p), schur, vectors, weights, factor)

    zeros = jnp.zeros_like(G)
    start = _Elimination(jnp.int32(0), jnp.ones(k, bool), G, jnp.eye(k, dtype=G.dtype), zeros, zeros)
    end = control_flow.while_loop(lambda e: e.done < k, step, start)
    return end.weights.T / jnp.sqrt(unit), end.factor * jnp.sqrt(unit), jnp.diagonal(end.factor) > 0
