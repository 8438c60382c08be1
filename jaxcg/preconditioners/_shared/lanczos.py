"""The ends of a spectrum, from a few products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree

# The largest Ritz value lies below the largest eigenvalue, typically by 1 or 2% after this many steps.
STEPS, MARGIN = 12, 1.05


class _Lanczos(NamedTuple):
    v: PyTree
    previous: PyTree
    beta: jax.Array
    matrix: jax.Array


def extremes(
    op: Callable[[PyTree], PyTree], inverse: PyTree, like: PyTree, axis_name: Any = None
) -> tuple[jax.Array, jax.Array]:
    """Estimate by Lanczos' method the least and, from above, the largest eigenvalue of `inverse * op`."""
    space, root = Space(axis_name=axis_name), jax.tree.map(jnp.sqrt, inverse)

    def step(k: jax.Array, state: _Lanczos) -> _Lanczos:
        v, previous, beta, matrix = state
        w = tree.multiply(root, tree.cast(op(tree.multiply(root, v)), v))
        alpha = space.dot(v, w)
        w = tree.axpy(-alpha, v, tree.axpy(-beta, previous, w))
        # Once the Krylov space is exhausted `v` is zero, and a 1 on the diagonal lies within the spectrum.
        alpha = jnp.where((k == 0) | (beta > 0), alpha, 1)
        matrix = matrix.at[k, k].set(alpha).at[k, jnp.maximum(k - 1, 0)].add(beta)
        norm = jnp.sqrt(space.dot(w, w))
        beta = jnp.where(norm > 10 * tree.epsilon(v) * jnp.abs(alpha), norm, 0)
        return _Lanczos(tree.scale(1 / jnp.where(beta > 0, beta, jnp.inf), w), v, beta, matrix)

    start = control_flow.vary_like(tree.noise(like), like)
    start = tree.scale(jax.lax.rsqrt(space.dot(start, start)), start)
    matrix = jnp.zeros((STEPS, STEPS), tree.scalar_dtype(like))
    matrix = control_flow.repeat(
        STEPS, step, _Lanczos(start, tree.zeros_like(start), matrix[0, 0], matrix)
    ).matrix
    values = jnp.linalg.eigvalsh(jnp.where(jnp.isfinite(matrix), matrix, 0), symmetrize_input=False)
    return values[0], MARGIN * jnp.where(values[-1] > 0, values[-1], 1)


def largest_eigenvalue(product: Callable[[np.ndarray], np.ndarray], like: Any) -> float:
    """Do as `extremes` on the host, for a Hermitian `product` with the shape and dtype of `like`."""
    v = np.random.default_rng(0).standard_normal(like.shape[0]).astype(like.dtype)
    v, previous, beta, matrix = v / np.linalg.norm(v), 0 * v, 0.0, np.zeros((STEPS, STEPS))
    for k in range(STEPS):
        alpha = np.vdot(v, w := product(v)).real
        matrix[k, k - 1 if k else 1], matrix[k, k] = beta, alpha
        w -= alpha * v + beta * previous
        if not (beta := float(np.linalg.norm(w))) > 1e-8 * abs(alpha):
            break
        v, previous = w / beta, v
    return MARGIN * max(np.linalg.eigvalsh(matrix)[-1], 1e-3)
