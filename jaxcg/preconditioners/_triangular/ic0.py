"""Cholesky factors on a fixed pattern, computed wholly in JAX."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.base import invert
from jaxcg.preconditioners._shared.matrix import HostMatrix, look_up, to_device
from jaxcg.preconditioners._triangular.factor import Factor, Factorised
from jaxcg.preconditioners._triangular.substitution import get, put

# Their table then takes 3 GB.
MOST_UPDATES = 2 * 10**8
# Lin and Moré's first shift. Tripled this often it exceeds 10⁷, and the diagonal dominates any row.
_FIRST_SHIFT, _ATTEMPTS = 1e-3, 24
# Chow and Patel need three to five.
_PARALLEL_SWEEPS = 8


@pytree
class NoFill(Factorised):
    """A factor that ignores whatever falls outside its pattern.

    Elimination works on one array `w`: the diagonal, then the entries below it. Each row `t, a, b, d` of
    `updates` stands for `w[t] -= w[a] conj(w[b]) / w[d]`.
    """

    sources: jax.Array
    rows: jax.Array
    columns: jax.Array
    updates: jax.Array
    name: str = static()

    @property
    def description(self) -> str:
        return self.name

    def refresh(self, A: Any) -> "NoFill":
        return _refresh(self, self._values(A))


def no_fill(matrix: HostMatrix, lower: Any, order: np.ndarray, sweeps: int, name: str) -> NoFill:
    """Factorise on the strictly lower CSR pattern `lower` of the matrix in `order`."""
    lower.sort_indices()
    rows, columns = Pattern(lower.indptr, lower.indices, lower.shape).rows, lower.indices
    numbered = matrix.numbered()
    sources = np.concatenate([numbered.diagonal()[order], look_up(numbered, order[rows], order[columns])])
    factor = Factor.plan(lower, order, matrix.dtype, sweeps)
    factor = factor.load(np.zeros(lower.nnz, matrix.dtype), np.ones(matrix.size))
    M = NoFill(matrix.source(), factor, sources, rows, columns, _updates(lower, rows), name)  # type: ignore[arg-type]
    return _refresh(*to_device((M, np.pad(matrix.csr.data, (1, 0))), matrix.dtype))


def _updates(lower: Any, rows: np.ndarray) -> np.ndarray:
    """List the updates by pivot: one for each entry, and one for each triangle of the graph."""
    size, columns = lower.shape[0], lower.indices
    slots = np.arange(size, size + lower.nnz, dtype=np.int32)
    where = type(lower)((slots, columns, lower.indptr), lower.shape)
    # Looking from each edge's end of lower degree finds each triangle once, and keeps a dense row cheap.
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    turn = degrees[rows] < degrees[columns]
    edges = type(lower)((slots, (np.where(turn, rows, columns), np.where(turn, columns, rows))), lower.shape)
    edges.sort_indices()
    tails = Pattern(edges.indptr, edges.indices, edges.shape).rows
    partners = edges.indptr[tails + 1] - np.arange(1, edges.nnz + 1)
    if partners.sum() > MOST_UPDATES:
        raise ValueError(
            f"A factor on this pattern needs a table of {partners.sum():,} updates, which is too many. Use "
            "`incomplete_cholesky` with a `fill_factor` above 0."
        )
    found = [np.column_stack([rows, slots, slots, columns]).astype(np.uint32)]
    cuts = np.searchsorted(np.cumsum(partners), np.arange(2**22, partners.sum(), 2**22))
    for start, stop in itertools.pairwise([0, *cuts, edges.nnz]):
        counts = partners[start:stop]
        first = np.repeat(np.arange(start, stop), counts)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        closed = look_up(where, edges.indices[second], edges.indices[first]) > 0
        first, second = first[closed], second[closed]
        k, j, i = np.sort([tails[first], edges.indices[first], edges.indices[second]], axis=0)
        entries = look_up(where, i, j), look_up(where, i, k), look_up(where, j, k)
        found.append(np.column_stack([*entries, k]).astype(np.uint32))
    updates = np.concatenate(found)
    return updates[np.argsort(updates[:, 3], kind="stable")]


class _Attempt(NamedTuple):
    number: Any
    next_shift: jax.Array
    w: jax.Array


@jax.jit
def _refresh(M: NoFill, values: jax.Array) -> NoFill:
    size = M.shape[0]
    root = lax.rsqrt(invert(values[M.sources[:size]]))
    by_row, by_column = root[M.rows].astype(values.dtype), root[M.columns].astype(values.dtype)
    below = values[M.sources[size:]] / by_row / by_column
    below = jnp.where(jnp.isfinite(below), below, 0)

    def is_definite(w: jax.Array) -> jax.Array:
        return jnp.all(w[:size].real > 16 * jnp.finfo(w.dtype).eps) & jnp.all(jnp.isfinite(w))

    def attempt(last: _Attempt) -> _Attempt:
        shift = last.next_shift
        start = jnp.concatenate([jnp.full(size, 1 + shift).astype(below.dtype), below])
        w = lax.platform_dependent(start, M.updates, cpu=_eliminate, default=_eliminate_in_parallel)
        return _Attempt(last.number + 1, jnp.maximum(3 * shift, _FIRST_SHIFT), w)

    failed = jnp.zeros(size + below.size, below.dtype)
    condition = lambda last: (last.number < _ATTEMPTS) & ~is_definite(last.w)
    w = control_flow.while_loop(
        condition, attempt, _Attempt(np.int32(0), jnp.zeros((), root.dtype), failed)
    ).w
    w = jnp.where(is_definite(w), w, failed.at[:size].set(1))
    entries = w[size:] / w[M.columns] * (by_row / by_column)
    return dataclasses.replace(M, factor=M.factor.load(entries, w[:size].real * root**2))


@jax.custom_batching.sequential_vmap
def _eliminate(w: jax.Array, updates: jax.Array) -> jax.Array:
    def update(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        k, w = state
        at = get(updates, k)[0]
        target, a, b, pivot = (get(w, at[column]) for column in range(4))
        return k + 1, put(w, at[0], target - a * jnp.conj(b) * (1 / pivot.real).astype(w.dtype))

    condition = lambda state: state[0] < len(updates)
    return control_flow.while_loop(condition, update, (np.uint32(0), w))[1] if len(updates) else w


def _eliminate_in_parallel(start: jax.Array, updates: jax.Array) -> jax.Array:
    """Approach the same factor by making all updates at once, a few times over (Chow and Patel, 2015)."""
    target, a, b, pivot = updates.T
    w = start
    for _ in range(_PARALLEL_SWEEPS):
        w = start.at[target].add(-w[a] * jnp.conj(w[b]) / w[pivot].real.astype(w.dtype))
    return w
