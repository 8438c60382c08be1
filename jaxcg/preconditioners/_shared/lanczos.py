"""The ends of a spectrum, from a few products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.preconditioners._shared.base import or_one

# The largest Ritz value lies below the largest eigenvalue, typically by 1 or 2% after this many steps.
STEPS, MARGIN = 12, 1.05


Map = Callable[[PyTree], PyTree]


class _Lanczos(NamedTuple):
    """The last two vectors, which are not normalised, and what the step before found."""

    v: PyTree
    previous: PyTree
    inverse_norm: jax.Array
    alpha: jax.Array
    matrix: jax.Array


def extremes(
    op: Map, weigh: Map, diagonal: PyTree, like: PyTree, axis_name: Any = None
) -> tuple[jax.Array, jax.Array]:
    """Estimate by Lanczos' method the least and, from above, the largest eigenvalue of `weigh ∘ op`.

    `weigh` is Hermitian and semidefinite, and roughly divides by `diagonal`.
    """
    space = Space(axis_name=axis_name).quick_to_compile()

    def step(k: jax.Array, last: _Lanczos) -> _Lanczos:
        z = weigh(last.v)
        w, norm = tree.cast(op(z), z), jnp.sqrt(space.dot(last.v, z))
        # Once the Krylov space is exhausted `v` becomes zero, and a 1 on the diagonal lies within the
        # spectrum.
        is_new = norm > 10 * tree.epsilon(z) * jnp.abs(last.alpha)
        beta, inverse_norm = jnp.where(is_new & (k > 0), norm, 0), jnp.where(is_new, 1 / norm, 0)
        alpha = jnp.where(is_new, space.dot(z, w) * inverse_norm**2, 1)
        rows, columns = (jax.lax.broadcasted_iota(np.int32, last.matrix.shape, axis) for axis in (0, 1))
        row = jnp.where(columns == k, alpha, jnp.where(columns == k - 1, beta, 0))
        v = tree.scale(inverse_norm, tree.axpy(-alpha, last.v, w))
        v = tree.axpy(-beta * last.inverse_norm, last.previous, v)
        return _Lanczos(v, last.v, inverse_norm, alpha, jnp.where(rows == k, row, last.matrix))

    v = tree.multiply(jax.tree.map(jnp.sqrt, diagonal), control_flow.vary_like(tree.noise(like), like))
    matrix = jnp.zeros((STEPS, STEPS), tree.scalar_dtype(like))
    matrix = control_flow.repeat(STEPS, step, _Lanczos(v, v, matrix[0, 0], matrix[0, 0], matrix)).matrix
    values = jnp.linalg.eigvalsh(jnp.where(jnp.isfinite(matrix), matrix, 0), symmetrize_input=False)
    return values[0], MARGIN * jnp.where(values[-1] > 0, values[-1], 1)


def largest_eigenvalue(op: Map, weigh: Map, diagonal: np.ndarray) -> float:
    """Do as `extremes`, on the host."""
    v = np.random.default_rng(0).standard_normal(len(diagonal)) * np.sqrt(or_one(abs(diagonal)))
    v, previous, alpha, matrix = v.astype(diagonal.dtype), 0.0, 0.0, np.zeros((STEPS, STEPS))
    for k in range(STEPS):
        if not (beta := np.sqrt(abs(np.vdot(v, z := weigh(v))))) > 1e-8 * abs(alpha):
            break
        v, z = v / beta, z / beta
        alpha = float(np.vdot(z, w := op(z)).real)
        matrix[k, k], matrix[k, max(k - 1, 0) : k] = alpha, beta
        v, previous = w - alpha * v - beta * previous, v
    return MARGIN * max(np.linalg.eigvalsh(matrix)[-1], 1e-3)
