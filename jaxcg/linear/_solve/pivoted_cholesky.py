"""Cholesky with pivoting for the small Gram matrices of block CG.

On a CPU it is a loop, since LAPACK's idle threads spin, and halve the speed of XLA's products between two
calls. On an accelerator each trip of a loop costs launches, so the loop runs only if pivoting is needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import by_platform
from jaxcg.core.space import power_of_two

# Pivoting can be left out if every eigenvalue is this many times larger than any that would be dropped or
# lost.
_MARGIN = 16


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
    start = by_platform(start, floor, cpu=lambda start, _: start, default=_without_pivoting)
    end = control_flow.while_loop(lambda e: e.done < k, step, start)
    return end.weights.T / jnp.sqrt(unit), end.factor * jnp.sqrt(unit), jnp.diagonal(end.factor) > 0


def _without_pivoting(start: _Elimination, floor: jax.Array) -> _Elimination:
    """Return the finished elimination if the nonzero vectors are clearly independent, and else `start`."""
    G, identity = start.schur, start.vectors
    is_used = jnp.any(G != 0, axis=1)
    L = lax.linalg.cholesky(jnp.where(is_used[:, None], G, identity), symmetrize_input=False)
    weights = lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)
    weights, factor = (jnp.where(is_used[:, None], a, 0) for a in (weights, L.T))
    # These add up to the trace of the inverse, which bounds the reciprocal of the least eigenvalue.
    inverse_diagonal = jnp.sum(weights**2, axis=0)
    least = floor + len(G) * jnp.finfo(G.dtype).eps * jnp.diagonal(G)
    is_clear = _MARGIN * jnp.sum(inverse_diagonal * least) < 1
    finished = start._replace(done=start.done + len(G), weights=weights, factor=factor)
    return tree.where(is_clear, finished, start)
