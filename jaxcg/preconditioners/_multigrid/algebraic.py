"""Smoothed aggregation for any sparse matrix: the hierarchy on the host, and the plan to compute it again.

The prolongation is `P = (I - ω W A) T`. Its first factor is the cycle's inner smoothing step, so the cycle
stores only the far sparser `T`, and `P` exists only while `Pᴴ A P` is formed.
"""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.devices import namespace
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import Design, take
from jaxcg.preconditioners._multigrid import products
from jaxcg.preconditioners._multigrid.aggregation import Blocks, aggregate
from jaxcg.preconditioners._multigrid.cycle import (
    NULL,
    Hierarchy,
    Level,
    central_scale,
    coarsest_order,
    inverse_root,
    regularisation,
)
from jaxcg.preconditioners._multigrid.products import Product, numbered, rows_of, times
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.laid_out import LaidOut
from jaxcg.preconditioners._shared.lanczos import extremes, largest_eigenvalue
from jaxcg.preconditioners._shared.matrix import HostMatrix, UnsolvableError, look_up

# Chebyshev's two steps for the upper three quarters of a spectrum that ends at 1. They damp every eigenvalue
# up to 1.2, which covers the error of its estimate. The second also smooths the prolongation.
OMEGAS = 2.6, 1.2
# At threefold coarsening, these reach 10⁸ unknowns.
_MOST_LEVELS = 12
# The diagonal of a node's block is raised by this share, so that a singular block has an inverse.
_BLOCK_SHIFT = 1e-3
# A level's products may have this many terms for each entry of the finest matrix; a term takes 6 to 8 bytes.
# Beyond that, as with a dense row, `P` is left unsmoothed.
_MOST_TERMS = 9


class Patterns(NamedTuple):
    """The `numbered` patterns of the blocks of `T`, `P`, `A P` and `Pᴴ A P`."""

    T: Any
    P: Any
    AP: Any
    coarse: Any
    smoothed: bool


class SetUp(NamedTuple):
    """A hierarchy of SciPy matrices, with the blocks of each matrix and each `T`."""

    hierarchy: Hierarchy
    matrices: list[Blocks]
    tentatives: list[Blocks]
    patterns: list[Patterns]


def set_up(matrix: HostMatrix, near_null: np.ndarray, block_size: int) -> SetUp:
    """Coarsen until the matrix is small, or nothing couples."""
    scale, share = central_scale(matrix.csr.diagonal()), regularisation(matrix.dtype)
    csr = matrix.csr / scale
    A, shifts = Blocks.of(csr, block_size), np.zeros((matrix.size // block_size, block_size))
    levels, matrices, tentatives, patterns = [], [A], [], []  # type: ignore[var-annotated]
    while csr.shape[0] > coarsest_order(matrix.csr.nnz):
        diagonal = A.data[A.diagonal]
        G = _inverse_roots(diagonal, shifts)
        root = Blocks.on_diagonal(G).to_scipy()
        W = _gram(G) / largest_eigenvalue(lambda v: root @ (csr @ (root.T @ v.conj()).conj()), csr)  # noqa: B023
        weights = W.real.ravel() if W.shape[1] == 1 else Blocks.on_diagonal(W).to_scipy()
        found = aggregate(A, near_null) if len(levels) < _MOST_LEVELS else None
        if found is None:
            levels.append(Level(csr, weights, None, None, OMEGAS))
            csr, shifts = csr[:0, :0], shifts[:0]
            break
        T, near_null = found
        prolong = T.to_scipy().tocsr()
        prolong.eliminate_zeros()
        levels.append(Level(csr, weights, prolong.conj().T.tocsr(), prolong, OMEGAS))
        patterns.append(_patterns(A.pattern, T.pattern, _MOST_TERMS * matrix.csr.nnz))
        shifted = A._replace(data=A.data.copy())
        shifted.data[A.diagonal] += _diagonal_matrices(added := share * _diagonals(diagonal))
        shifts = _coarse_shifts(
            T.data, (shifts + added)[rows_of(T.pattern)], T.pattern.indices, T.pattern.shape[1]
        )
        A = _galerkin(shifted, T, W, patterns[-1])
        csr = A.to_scipy().tocsr()
        if np.any(csr.diagonal().real[shifts.ravel() > 0] <= 0):
            raise UnsolvableError(
                "`A` is not positive definite: `xᴴ A x <= 0` for a smooth `x`. Check its entries."
            )
        matrices.append(A)
        tentatives.append(T)
    coarsest = inverse_root(csr.toarray().astype(matrix.dtype), shifts.ravel())
    return SetUp(Hierarchy(tuple(levels), coarsest, scale), matrices, tentatives, patterns)


def _patterns(A: Any, T: Any, most_terms: float) -> Patterns:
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
    return Patterns(T, numbered(P), numbered(AP), numbered(P.T.tocsr() @ AP), smoothed)


def _galerkin(A: Blocks, T: Blocks, W: np.ndarray, patterns: Patterns) -> Blocks:
    matrix, P = A.to_scipy(), T.to_scipy()
    if patterns.smoothed:
        P = P - Blocks.on_diagonal(OMEGAS[1] * W).to_scipy() @ (matrix @ P)
    order = T.data.shape[2]
    product = (P.conj().T.asformat(P.format) @ (matrix @ P)).tobsr((order, order))
    data = np.zeros((patterns.coarse.nnz, order, order), product.dtype)
    data[look_up(patterns.coarse, rows_of(product), product.indices) - 1] = product.data
    mirrors = look_up(patterns.coarse, patterns.coarse.indices, rows_of(patterns.coarse)) - 1
    return Blocks(patterns.coarse, (data + data[mirrors].conj().mT) / 2)


def _diagonals(blocks: Any) -> Any:
    return namespace(blocks).diagonal(blocks, axis1=1, axis2=2).real


def _diagonal_matrices(diagonals: Any) -> Any:
    xp = namespace(diagonals)
    return xp.where(xp.eye(diagonals.shape[1], dtype=bool)[None], diagonals[:, :, None], 0)


def _gram(G: Any) -> Any:
    return times(G.conj().mT, G)


def _inverse_roots(blocks: Any, shifts: Any) -> Any:
    """Return for each node `G`, with `Gᴴ G` the inverse of its block, but for null vectors."""
    xp, diagonals = namespace(blocks), abs(_diagonals(blocks))
    scale = xp.where((diagonals >= xp.finfo(blocks.dtype).tiny) & (diagonals < xp.inf), diagonals, 1) ** -0.5
    kept = xp.where(diagonals < NULL * shifts, 0, scale).astype(blocks.dtype)
    if (size := blocks.shape[1]) == 1:
        return kept[:, :, None]
    identity = xp.eye(size, dtype=bool)[None]
    unit = xp.where(identity, 1 + _BLOCK_SHIFT, kept[:, :, None] * blocks * kept[:, None, :])
    try:
        G = xp.linalg.inv(xp.linalg.cholesky(unit))
    except np.linalg.LinAlgError:
        raise UnsolvableError("`A` is not positive definite within a node. Check its entries.") from None
    return (
        xp.where(xp.isfinite(G).all(axis=(1, 2), keepdims=True), G, identity.astype(G.dtype))
        * kept[:, None, :]
    )


def _coarse_shifts(T: Any, shifts: Any, aggregates: Any, count: int) -> Any:
    """Return the diagonal of `Tᴴ diag(shifts) T`, given the shifts of the nodes that `T` has a block for."""
    terms = (abs(T) ** 2 * shifts[:, :, None]).sum(axis=1)
    if isinstance(terms, np.ndarray):
        return np.stack([np.bincount(aggregates, column, count) for column in terms.T], axis=1)
    return jax.ops.segment_sum(terms, aggregates, count)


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

        _, P, AP, coarse, smoothed = patterns
        block, nodes = T.data[0].size, rows_of(T.pattern)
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
            P = (
                (-OMEGAS[1] * times(take(W, self.P_rows), self.AT(A, T)))
                .at[self.places]
                .add(T, mode="promise_in_bounds")
            )
        blocks = take(self.upper(P.conj().mT, self.AP(A, P)), self.sources)
        return jnp.where(self.mirrored[:, None, None], blocks.conj().mT, blocks)


@pytree
class Plan:
    """All that `refresh` needs besides the values.

    Attributes:
        entries: The number of each entry in the finest blocks, or 0 for none.
        diagonals: For each matrix, which of its blocks are on the diagonal.
        positions: Where the entries of the last blocks stand in a dense matrix.
    """

    entries: jax.Array
    diagonals: tuple[jax.Array, ...]
    coarsenings: tuple[Coarsening, ...]
    positions: jax.Array

    def refresh(self, old: Hierarchy, values: jax.Array) -> Hierarchy:
        """Keep the aggregates, and compute the smoothers, prolongations and coarse matrices anew."""
        scale = central_scale(_diagonals(take(values, take(self.entries, self.diagonals[0]))))
        values = values * (1 / scale).astype(values.dtype)
        A, levels, working = take(values, self.entries), [], old.coarsest.dtype
        shifts = jnp.zeros((len(self.diagonals[0]), A.shape[1]), scale.dtype)
        for depth, level in enumerate(old.levels):
            matrix, diagonal = level.matrix.load(values.astype(working)), take(A, self.diagonals[depth])
            G = _inverse_roots(diagonal, shifts)
            ones = jnp.ones(shifts.size, jnp.finfo(working).dtype)
            largest = extremes(
                functools.partial(_scaled_product, matrix, G.astype(working)), ones, ones.astype(working)
            )[1]
            W = _gram(G) / largest.astype(G.dtype)
            weights = W.real.ravel() if W.shape[1] == 1 else level.weights.load(_numbered_entries(W))
            levels.append(dataclasses.replace(level, matrix=matrix, weights=weights))
            if level.restrict is None:
                return Hierarchy(tuple(levels), old.coarsest, scale).rounded(working)
            coarsen, added = self.coarsenings[depth], regularisation(A.dtype) * _diagonals(diagonal)
            A = coarsen(A.at[self.diagonals[depth]].add(_diagonal_matrices(added).astype(A.dtype)), W)
            values = fusion_barrier(_numbered_entries(A))
            shifts = _coarse_shifts(
                coarsen.T, take(shifts + added, coarsen.nodes), coarsen.aggregates, coarsen.count
            )
        dense = jnp.zeros(old.coarsest.size, A.dtype).at[self.positions].set(A).reshape(old.coarsest.shape)
        return Hierarchy(tuple(levels), inverse_root(dense, shifts.ravel()), scale).rounded(working)


def _numbered_entries(blocks: Any) -> Any:
    return namespace(blocks).pad(blocks.ravel(), (1, 0))


def _scaled_product(matrix: LaidOut, G: jax.Array, v: jax.Array) -> jax.Array:
    product = matrix @ fusion_barrier(times(G.conj().mT, v.reshape(len(G), -1, 1)).ravel())
    return fusion_barrier(times(G, fusion_barrier(product).reshape(len(G), -1, 1)).ravel())


def lay_out(matrix: HostMatrix, found: SetUp) -> tuple[Hierarchy, Plan]:
    """Return the hierarchy in the layouts of the device, and its plan, with NumPy leaves."""
    # NumPy and SciPy release the interpreter's lock in most of this.
    with ThreadPoolExecutor(1) as other_thread:
        coarsenings = other_thread.map(Coarsening.of, found.matrices, found.tentatives, found.patterns)
        levels = [
            _level(level, A, matrix if depth == 0 else None)
            for depth, (level, A) in enumerate(zip(found.hierarchy.levels, found.matrices, strict=False))
        ]
    last, order = found.matrices[-1], len(found.hierarchy.coarsest)
    within = np.arange(size := last.data.shape[1])
    rows, columns = (a[:, None] * size + within for a in (rows_of(last.pattern), last.pattern.indices))
    plan = Plan(
        Blocks.of(matrix.numbered(), found.matrices[0].data.shape[1], found.matrices[0].pattern).data,  # type: ignore[arg-type]
        tuple(A.diagonal for A in found.matrices),  # type: ignore[misc]
        tuple(coarsenings),
        (rows[:, :, None] * order + columns[:, None, :])[: None if order else 0],
    )
    return dataclasses.replace(found.hierarchy, levels=tuple(levels)), plan


def _level(level: Level, A: Blocks, finest: HostMatrix | None) -> Level:
    size, weights = A.data.shape[1], level.weights
    if size > 1:
        W, design = Blocks.on_diagonal(weights.data), Design(tuple(range(1 - size, size)))
        weights = LaidOut.of(W.numbers(), _numbered_entries(W.data), design)
    values = _numbered_entries(A.data if finest is None else level.matrix.data)
    if finest is not None and (known := finest.structure) is not None:
        layout, slots = jax.device_get((known.layout, known.slots))
        matrix = LaidOut.into(layout, slots, np.arange(1, len(values)), values)
    else:
        matrix = LaidOut.of(A.numbers() if finest is None else finest.numbered(), values)
    restrict, prolong = (T if T is None else LaidOut.fixed(T) for T in (level.restrict, level.prolong))
    return Level(matrix, weights, restrict, prolong, OMEGAS)


def describe(found: Hierarchy) -> str:
    sizes = [*(level.matrix.layout.shape[0] for level in found.levels), found.coarsest.shape[-1]]
    return f"multigrid ({' > '.join(f'{size:,}' for size in sizes if size)} unknowns)"
