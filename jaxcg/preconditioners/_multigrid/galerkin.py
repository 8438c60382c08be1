"""One level of smoothed aggregation: its smoother, and its Galerkin product on the host and on the device.

The prolongation is `P = (I - ω W A) T`. Its first factor is one of the cycle's smoothing steps, so the cycle
stores only the far sparser `T`, and `P` exists only while `Pᴴ A P` is formed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.devices import namespace
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import Design, add_at, take
from jaxcg.preconditioners._multigrid import products
from jaxcg.preconditioners._multigrid.aggregation import Blocks
from jaxcg.preconditioners._multigrid.cycle import (
    NULL,
    Level,
)
from jaxcg.preconditioners._multigrid.products import Product, times
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import or_one
from jaxcg.preconditioners._shared.laid_out import LaidOut
from jaxcg.preconditioners._shared.lanczos import extremes, largest_eigenvalue
from jaxcg.preconditioners._shared.matrix import UnsolvableError, look_up, numbered, rows_of

# Chebyshev's two steps for the upper three quarters of a spectrum that ends at 1. They damp every eigenvalue
# up to 1.2, which covers the error of its estimate. The second also smooths the prolongation.
OMEGAS = 2.6, 1.2
# At threefold coarsening, these reach 10⁸ unknowns.
MOST_LEVELS = 12
# The diagonal of a node's block is raised by this share, so that a singular block has an inverse.
_BLOCK_SHIFT = 1e-3
# A level's products may have this many terms for each entry of the finest matrix; a term takes 6 to 8 bytes.
# Beyond that, as with a dense row, `P` is left unsmoothed.
MOST_TERMS = 9


class Patterns(NamedTuple):
    """The `numbered` patterns of the blocks of `P`, `A P` and `Pᴴ A P`."""

    P: Any
    AP: Any
    coarse: Any
    smoothed: bool


def patterns_of(A: Any, T: Any, most_terms: float) -> Patterns:
    """Multiply patterns, since an entry that cancels now need not do so after `refresh`."""
    A, P = A.astype(bool), T.astype(bool)
    wide, smoothed = A @ P, False
    lengths = np.diff(wide.indptr)
    AP = wide
    # A dense row would make the products dense, so count before multiplying.
    if (terms := lengths[A.indices].sum()) <= most_terms:
        wider = A @ wide
        if smoothed := bool(terms + lengths @ np.diff(wider.indptr).astype(float) / 2 <= most_terms):
            P, AP = wide, wider
    return Patterns(numbered(P), numbered(AP), numbered(P.T.tocsr() @ AP), smoothed)


def galerkin(A: Blocks, T: Blocks, W: np.ndarray, patterns: Patterns) -> Blocks:
    matrix, P = A.to_scipy(), T.to_scipy()
    if patterns.smoothed:
        P = P - Blocks.on_diagonal(OMEGAS[1] * W).to_scipy() @ (matrix @ P)
    order = T.data.shape[2]
    product = (P.conj().T.asformat(P.format) @ (matrix @ P)).tobsr((order, order))
    data = np.zeros((patterns.coarse.nnz, order, order), product.dtype)
    data[look_up(patterns.coarse, rows_of(product), product.indices) - 1] = product.data
    mirrors = look_up(patterns.coarse, patterns.coarse.indices, rows_of(patterns.coarse)) - 1
    return Blocks(patterns.coarse, (data + data[mirrors].conj().mT) / 2)


def diagonals_of(blocks: Any) -> Any:
    return namespace(blocks).diagonal(blocks, axis1=1, axis2=2).real


def diagonal_matrices(diagonals: Any) -> Any:
    xp = namespace(diagonals)
    return xp.where(xp.eye(diagonals.shape[1], dtype=bool)[None], diagonals[:, :, None], 0)


def block_inverses(blocks: Any, shifts: Any) -> Any:
    """Return the inverse of each node's block, but for null vectors.

    On the host a block that is not definite is an error. On the device its diagonal stands in for it.
    """
    xp, diagonals = namespace(blocks), abs(diagonals_of(blocks))
    is_null = diagonals < NULL * shifts
    if (size := blocks.shape[1]) == 1:
        return xp.where(is_null, 0, 1 / or_one(diagonals)).astype(blocks.dtype)[:, :, None]
    scale = fusion_barrier(xp.where(is_null, 0, or_one(diagonals) ** -0.5).astype(blocks.dtype))
    scales, identity = scale[:, :, None] * scale[:, None, :], xp.eye(size, dtype=bool)[None]
    unit = xp.where(identity, 1 + _BLOCK_SHIFT, scales * blocks)
    if xp is np:
        try:
            np.linalg.cholesky(unit)
        except np.linalg.LinAlgError:
            raise UnsolvableError("`A` is not positive definite within a node. Check its entries.") from None
        return scales * np.linalg.inv(unit)
    inverse = -control_flow.repeat(size, _sweep, unit)
    # A pivot that is not positive has spread its NaN to every entry.
    return scales * jnp.where(jnp.isfinite(inverse[:, :1, :1]), inverse, identity.astype(unit.dtype))


def _sweep(k: jax.Array, B: jax.Array) -> jax.Array:
    """Eliminate unknown `k` by Gauss-Jordan. All `k` in turn give `-B⁻¹`, in fewer kernels than LAPACK."""
    pick = lambda a, axis: lax.dynamic_index_in_dim(a, k, axis, allow_negative_indices=False)
    pivot = pick(pick(B, 1), 2).real
    in_row, in_column = (lax.broadcasted_iota(np.int32, B.shape, axis) == k for axis in (1, 2))
    update = jnp.where(in_row, -1, pick(B, 2)) * jnp.where(in_column, -1, pick(B, 1))
    divisor = jnp.where(pivot > 0, pivot, jnp.nan).astype(B.dtype)
    return jnp.where(in_row | in_column, 0, B) - update / divisor


def coarse_shifts(T: Any, shifts: Any, aggregates: Any, count: int) -> Any:
    """Return the diagonal of `Tᴴ diag(shifts) T`, given the shifts of the nodes that `T` has a block for."""
    terms = (abs(T) ** 2 * shifts[:, :, None]).sum(axis=1)
    if isinstance(terms, np.ndarray):
        return np.stack([np.bincount(aggregates, column, count) for column in terms.T], axis=1)
    return add_at(jnp.zeros_like(terms, shape=(count, terms.shape[1])), aggregates, terms)


@pytree
class Coarsening:
    """How one level's blocks give the next one's.

    Attributes:
        T: The blocks of the tentative prolongation, with their `nodes` and `aggregates`, and their `places`
            in `P`.
        AT: The product `A T`, on the pattern of `P`, whose blocks are in the rows `P_rows`; None if `P = T`.
        upper: The upper triangle of `Pᴴ (A P)`. Each coarse block is the one at `sources`, or its adjoint.
    """

    T: Any
    nodes: Any
    aggregates: Any
    places: Any
    P_rows: Any
    AT: Product | None
    AP: Product
    upper: Product
    sources: Any
    mirrored: Any
    count: int = static()

    @classmethod
    def of(cls, A: Blocks, T: Blocks, patterns: Patterns) -> "Coarsening":
        import scipy.sparse

        P, AP, coarse, smoothed = patterns
        block, nodes = T.data.shape[1] * T.data.shape[2], rows_of(T.pattern)
        upper, rows, columns = numbered(scipy.sparse.triu(coarse)), rows_of(coarse), coarse.indices
        return cls(
            T.data,
            nodes,
            T.pattern.indices,
            look_up(P, nodes, T.pattern.indices) - 1,
            rows_of(P),
            products.plan(A.pattern, T.pattern, P, block) if smoothed else None,
            products.plan(A.pattern, P, AP, block),
            products.plan_upper(P, AP, upper, T.data.shape[2] ** 2),
            look_up(upper, np.minimum(rows, columns), np.maximum(rows, columns)) - 1,
            rows > columns,
            count=coarse.shape[0],
        )

    def __call__(self, A: jax.Array, W: jax.Array) -> jax.Array:
        P = T = self.T.astype(A.dtype)
        if self.AT is not None:
            P = add_at(-OMEGAS[1] * times(take(W, self.P_rows), self.AT(A, T)), self.places, T)
        blocks = take(self.upper(P.conj().mT, self.AP(A, P)), self.sources)
        return jnp.where(self.mirrored[:, None, None], blocks.conj().mT, blocks)


def numbered_entries(blocks: Any) -> Any:
    return namespace(blocks).pad(blocks.ravel(), (1, 0))


def spectral_radius(csr: Any, inverses: np.ndarray) -> float:
    """Estimate from above, on the host, the largest eigenvalue of `A` times its `block_inverses`."""
    return largest_eigenvalue(
        csr.__matmul__, Blocks.on_diagonal(inverses).to_scipy().__matmul__, csr.diagonal()
    )


def require_definite(diagonal: np.ndarray, shifts: np.ndarray) -> None:
    if np.any(diagonal.real.ravel()[shifts.ravel() > 0] <= 0):
        raise UnsolvableError(
            "`A` is not positive definite: `xᴴ A x <= 0` for a smooth `x`. Check its entries."
        )


def laid_out_weights(W: np.ndarray) -> Any:
    """Return `Level.weights` for these blocks, with NumPy leaves."""
    if (size := W.shape[1]) == 1:
        return W.real.ravel()
    return LaidOut.of(
        Blocks.on_diagonal(W).numbers(), numbered_entries(W), Design(tuple(range(1 - size, size)))
    )


def refreshed(
    level: Level, values: jax.Array, diagonal: jax.Array, shifts: jax.Array, axis_name: Any = None
) -> tuple[Level, jax.Array]:
    """Return the level for new `values` and `diagonal` blocks, and the blocks of its smoother."""
    matrix, inverses = level.matrix.load(values), block_inverses(diagonal, shifts)
    rounded = inverses.astype(values.dtype)
    weigh = lambda v: fusion_barrier(times(rounded, v.reshape(len(rounded), -1, 1)).ravel())
    sizes = or_one(abs(diagonals_of(diagonal))).ravel().astype(jnp.finfo(values.dtype).dtype)
    like = control_flow.vary_like(sizes.astype(values.dtype), values)
    W = inverses / extremes(matrix.__matmul__, weigh, sizes, like, axis_name)[1].astype(inverses.dtype)
    weights = W.real.ravel() if W.shape[1] == 1 else level.weights.load(numbered_entries(W))
    return dataclasses.replace(level, matrix=matrix, weights=weights), W
