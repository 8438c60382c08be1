"""The V-cycle or W-cycle, for any hierarchy. With NumPy arrays it runs on the host, to judge a set-up."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.devices import matmul, namespace, tensordot
from jaxcg.core.struct import pytree, static
from jaxcg.preconditioners._shared.barrier import compiled_in_parts, fusion_barrier
from jaxcg.preconditioners._shared.base import in_precision

# A vector is null if its energy is at most this multiple of what `regularisation` gave it. Inverting that
# would blow up the rounding in a residual, which no step can remove. The margin is for the estimate.
NULL = 1.25
# The least and the greatest order of the last matrix. Its eigenvectors cost as much as a refresh of the
# levels above if it has the cube root of their entries, times this.
_COARSEST, _LARGEST_COARSEST, _COARSEST_PER_ROOT = 200, 600, 3.5
# Up to this many unknowns, the whole of a level takes a device less time than the messages would.
_LARGEST_REPLICATED = 2**15
# Below this many entries a matrix stays in the cache, and single precision gains nothing.
_ENTRIES_FOR_SINGLE = 200_000
# Single precision spans 76 digits. This ratio of diagonal entries leaves half for `refresh` and the vectors.
_RANGE_FOR_SINGLE = 1e36


@pytree
class Level:
    """A matrix, its smoother `x + ω W (b - A x)` for each of `omegas`, and its maps to and from the next.

    `weights` is `W`: an array for a diagonal, or else a matrix. The last level may have no next.
    """

    matrix: Any
    weights: Any
    restrict: Any
    prolong: Any
    omegas: tuple[float, ...] = static()

    def weigh(self, r: Any) -> Any:
        if isinstance(self.weights, jax.Array | np.ndarray):
            return self.weights.astype(r.dtype, copy=False) * r
        return self.weights @ fusion_barrier(r)

    def smooth(self, omegas: tuple[float, ...], x: Any, b: Any) -> Any:
        for omega in omegas:
            x = fusion_barrier(x)
            # With `omega` in memory, all steps on a level are one kernel.
            omega = fusion_barrier(namespace(x).asarray(omega, x.dtype))
            x = x + omega * self.weigh(b - self.matrix @ x)
        return x


@pytree
class Hierarchy:
    """The levels of `A / scale`, and the last matrix's inverse `Gᴴ G`, for `G = coarsest`.

    With an `axis_name` it is one device's part, for use inside `shard_map`, and `coarsest` is `Replicated`.
    Without symmetry it is a `DenseInverse`. `visits` is 1 for a V-cycle, and 2 for a W-cycle.
    """

    levels: tuple[Level, ...]
    coarsest: Any
    scale: Any
    axis_name: Any = static(default=None)
    visits: int = static(default=1)

    def cycle(self, b: Any, depth: int = 0) -> Any:
        if depth == len(self.levels):
            if isinstance(G := self.coarsest, Replicated | DenseInverse):
                return G(b)
            dot = np.tensordot if isinstance(b, np.ndarray) else tensordot
            return dot(G.conj(), dot(G, compiled_in_parts(b.ravel()), 1), (0, 0)).reshape(b.shape)
        level = self.levels[depth]
        x = fusion_barrier(level.smooth(level.omegas[1:], level.omegas[0] * level.weigh(b), b))
        if level.restrict is not None:
            residual = fusion_barrier(level.restrict @ fusion_barrier(b - level.matrix @ x))
            x = x + level.prolong @ fusion_barrier(self._coarse_solve(residual, depth + 1))
        return level.smooth(level.omegas[::-1], x, b)

    def _coarse_solve(self, b: Any, depth: int) -> Any:
        if self.visits == 1 or depth == len(self.levels):
            return self.cycle(b, depth)
        matrix = self.levels[depth].matrix
        visit = lambda x: x + self.cycle(fusion_barrier(b - matrix @ x), depth)
        if isinstance(b, np.ndarray):
            return functools.reduce(lambda x, _: visit(x), range(self.visits), np.zeros_like(b))
        # As a loop, each level is compiled once, however often it is visited.
        return jax.lax.scan(lambda x, _: (visit(x), None), jnp.zeros_like(b), length=self.visits)[0]

    def __call__(self, v: jax.Array) -> jax.Array:
        """Apply one cycle in the hierarchy's precision, and return the dtype of `v`."""
        return tree.scale(1 / self.scale, in_precision(self.cycle, v, self.coarsest.dtype, self.axis_name))

    def rounded(self, dtype: Any) -> "Hierarchy":
        """Return the levels in the precision of `dtype`."""
        levels, coarsest = tree.lower((self.levels, self.coarsest), dtype)
        return dataclasses.replace(self, levels=levels, coarsest=coarsest)


@pytree
class DenseInverse:
    """The inverse of a last matrix that is not symmetric."""

    matrix: Any

    def __call__(self, b: Any) -> Any:
        return self.matrix @ b if isinstance(b, np.ndarray) else matmul(self.matrix.astype(b.dtype), b)


@pytree
class Replicated:
    """The small levels, of which each device has a copy. `shards` has the functions `gather` and `own`."""

    hierarchy: Hierarchy
    shards: Any

    @property
    def dtype(self) -> np.dtype:
        return self.hierarchy.coarsest.dtype

    def __call__(self, b: jax.Array) -> jax.Array:
        whole = self.hierarchy.cycle(self.shards.gather(b))
        return tree.scale(1 / self.hierarchy.scale, self.shards.own(whole))


def is_replicated(size: int, share: int) -> bool:
    """Tell whether a device with this `share` of the finest level is to hold all of one of this `size`."""
    return size <= np.clip(share // 2, _COARSEST, _LARGEST_REPLICATED)


def coarsest_order(entries: int) -> int:
    """Return the size at which coarsening ends, for a matrix of this many entries."""
    return int(np.clip(_COARSEST_PER_ROOT * entries ** (1 / 3), _COARSEST, _LARGEST_COARSEST))


def regularisation(dtype: Any) -> float:
    """Return the share of its diagonal that a matrix gains when coarsened, so that none is singular."""
    return max(2 * float(np.finfo(dtype).eps), 1e-12)


def central_scale(diagonal: Any, axis_name: Any = None) -> Any:
    """Return a power of two midway between the least and the largest entry that is positive and finite."""
    xp = namespace(diagonal)
    sizes = xp.where((diagonal.real > 0) & (diagonal.real < xp.inf), diagonal.real, 0)
    largest = jax.lax.pmax(sizes.max(), axis_name) if axis_name else sizes.max()
    least = xp.where(sizes > 0, sizes, largest).min()
    least = jax.lax.pmin(least, axis_name) if axis_name else least
    return xp.ldexp(xp.ones((), sizes.dtype), (xp.frexp(least)[1] + xp.frexp(largest)[1]) // 2 - 1)


def cycle_dtype(dtype: np.dtype, entries: int, least: float, largest: float) -> np.dtype:
    """Choose the precision of the cycle, given that of the matrix and the range of its diagonal.

    The hierarchy is computed in full precision and then rounded, so the cycle's error in the energy norm is
    about `ε √κ`, and single precision serves up to a condition number near 10¹².
    """
    gains = entries >= _ENTRIES_FOR_SINGLE and largest / _RANGE_FOR_SINGLE <= least
    return np.dtype(np.float32) if gains else np.finfo(dtype).dtype


def lower_precision(dtype: Any, other: Any) -> np.dtype:
    return min(np.finfo(dtype).dtype, np.finfo(other).dtype, key=lambda real: real.itemsize)


def inverse_root(dense: Any, shifts: Any, is_finest: bool) -> Any:
    """Return `G` with `Gᴴ G` the inverse, but for null vectors. Eigenvalues lost in rounding count as ones.

    `shifts` is the diagonal matrix that `regularisation` has added on the way down, roughly. If the matrix
    `is_finest`, the results reach the user, and so its empty rows are kept exactly apart from the others.
    """
    xp = namespace(dense)
    dense = xp.where(xp.isfinite(dense), dense, 0)
    diagonal = xp.abs(xp.diagonal(dense))
    scale = (xp.where(diagonal > 0, diagonal, 1) ** -0.5).astype(dense.dtype)
    values, vectors = xp.linalg.eigh(scale[:, None] * dense * scale[None, :])
    rows = vectors.conj().T * scale[None, :]
    added, rounding = (abs(rows) ** 2 * shifts[None, :]).sum(axis=1), 8 * xp.finfo(dense.dtype).eps
    null = (added > 0) & (values < NULL * added + rounding)
    roots = xp.where(null, 0, xp.where(values > rounding, values, 1) ** -0.5)
    G = roots.astype(dense.dtype)[:, None] * rows
    if not is_finest:
        return G
    is_empty, identity = diagonal == 0, xp.eye(len(G), dtype=G.dtype)
    return xp.where(
        is_empty[:, None] | is_empty[None, :], identity, (np.matmul if xp is np else matmul)(vectors, G)
    )
