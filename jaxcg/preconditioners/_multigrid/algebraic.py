"""Smoothed aggregation for any sparse matrix: the hierarchy on the host, and the plan to compute it again."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.devices import set_up_platform, setting_up
from jaxcg.core.struct import pytree
from jaxcg.operators.sparse.layouts import add_at, take
from jaxcg.preconditioners._multigrid.aggregation import Blocks, aggregate
from jaxcg.preconditioners._multigrid.cycle import (
    Hierarchy,
    Level,
    central_scale,
    coarsest_order,
    inverse_root,
    regularisation,
)
from jaxcg.preconditioners._multigrid.galerkin import (
    MOST_LEVELS,
    MOST_TERMS,
    OMEGAS,
    Coarsening,
    Patterns,
    block_inverses,
    coarse_shifts,
    diagonal_matrices,
    diagonals_of,
    galerkin,
    laid_out_weights,
    numbered_entries,
    patterns_of,
    refreshed,
    require_definite,
    spectral_radius,
)
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.laid_out import LaidOut
from jaxcg.preconditioners._shared.matrix import HostMatrix, rows_of


class SetUp(NamedTuple):
    """A hierarchy of SciPy matrices, with the blocks of each matrix and each `T`."""

    hierarchy: Hierarchy
    matrices: list[Blocks]
    tentatives: list[Blocks]
    patterns: list[Patterns]


def set_up(matrix: HostMatrix, near_null: np.ndarray, block_size: int, shifts: Any = 0.0) -> SetUp:
    """Coarsen until the matrix is small, or nothing couples. Finer levels have added `shifts` to it."""
    scale, share = central_scale(matrix.csr.diagonal()), regularisation(matrix.dtype)
    csr = matrix.csr / scale
    A, shifts = Blocks.of(csr, block_size), np.zeros((matrix.size // block_size, block_size)) + shifts / scale
    levels, matrices, tentatives, patterns = [], [A], [], []  # type: ignore[var-annotated]
    while csr.shape[0] > coarsest_order(matrix.csr.nnz):
        diagonal = A.data[A.diagonal]
        inverses = block_inverses(diagonal, shifts)
        W = inverses / spectral_radius(csr, inverses)
        weights = W.real.ravel() if W.shape[1] == 1 else Blocks.on_diagonal(W).to_scipy()
        found = aggregate(A, near_null) if len(levels) < MOST_LEVELS else None
        if found is None:
            levels.append(Level(csr, weights, None, None, OMEGAS))
            csr, shifts = csr[:0, :0], shifts[:0]
            break
        T, near_null = found
        prolong = T.to_scipy().tocsr()
        prolong.eliminate_zeros()
        levels.append(Level(csr, weights, prolong.conj().T.tocsr(), prolong, OMEGAS))
        patterns.append(patterns_of(A.pattern, T.pattern, MOST_TERMS * matrix.csr.nnz))
        shifted = A._replace(data=A.data.copy())
        shifted.data[A.diagonal] += diagonal_matrices(added := share * diagonals_of(diagonal))
        shifts = coarse_shifts(
            T.data, (shifts + added)[rows_of(T.pattern)], T.pattern.indices, T.pattern.shape[1]
        )
        A = galerkin(shifted, T, W, patterns[-1])
        csr = A.to_scipy().tocsr()
        require_definite(csr.diagonal(), shifts)
        matrices.append(A)
        tentatives.append(T)
    coarsest = inverse_root(csr.toarray().astype(matrix.dtype), shifts.ravel(), is_finest=not levels)
    return SetUp(Hierarchy(tuple(levels), coarsest, scale), matrices, tentatives, patterns)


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

    def refresh(self, old: Hierarchy, values: jax.Array, shifts: Any = 0.0) -> Hierarchy:
        """Keep the aggregates, and compute the smoothers, prolongations and coarse matrices anew."""
        scale = central_scale(diagonals_of(take(values, take(self.entries, self.diagonals[0]))))
        values = values * (1 / scale).astype(values.dtype)
        A, levels, working = take(values, self.entries), [], old.coarsest.dtype
        shifts = jnp.zeros((len(self.diagonals[0]), A.shape[1]), scale.dtype) + shifts / scale
        for depth, level in enumerate(old.levels):
            diagonal = take(A, self.diagonals[depth])
            level, W = refreshed(level, values.astype(working), diagonal, shifts)
            levels.append(level)
            if level.restrict is None:
                return Hierarchy(tuple(levels), old.coarsest, scale).rounded(working)
            coarsen, added = self.coarsenings[depth], regularisation(A.dtype) * diagonals_of(diagonal)
            A = coarsen(add_at(A, self.diagonals[depth], diagonal_matrices(added).astype(A.dtype)), W)
            values = fusion_barrier(numbered_entries(A))
            shifts = coarse_shifts(
                coarsen.T, take(shifts + added, coarsen.nodes), coarsen.aggregates, coarsen.count
            )
        dense = add_at(
            jnp.zeros(old.coarsest.size, A.dtype), self.positions.ravel(), A.ravel()[: self.positions.size]
        )
        dense = dense.reshape(old.coarsest.shape)
        coarsest = inverse_root(dense, shifts.ravel(), is_finest=not levels)
        return Hierarchy(tuple(levels), coarsest, scale).rounded(working)


def lay_out(matrix: HostMatrix, found: SetUp) -> tuple[Hierarchy, Plan]:
    """Return the hierarchy in the layouts of the device, and its plan, with NumPy leaves."""
    platform = set_up_platform()

    def coarsening(*level: Any) -> Coarsening:
        # A new thread does not know which device the set-up is for.
        with setting_up(None, platform):
            return Coarsening.of(*level)

    # NumPy and SciPy release the interpreter's lock in most of this.
    with ThreadPoolExecutor(1) as other_thread:
        coarsenings = other_thread.map(coarsening, found.matrices, found.tentatives, found.patterns)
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
    weights = level.weights if A.data.shape[1] == 1 else laid_out_weights(level.weights.data)
    values = numbered_entries(A.data if finest is None else level.matrix.data)
    if finest is not None and (known := finest.structure) is not None:
        layout, slots = jax.device_get((known.layout, known.slots))
        matrix = LaidOut.into(layout, slots, np.arange(1, len(values)), values)
    else:
        matrix = LaidOut.of(A.numbers() if finest is None else finest.numbered(), values)
    restrict, prolong = (T if T is None else LaidOut.fixed(T) for T in (level.restrict, level.prolong))
    return Level(matrix, weights, restrict, prolong, OMEGAS)


def sizes(found: Hierarchy) -> list[int]:
    return [*(level.matrix.layout.shape[0] for level in found.levels), found.coarsest.shape[-1]]


def describe(found: Hierarchy) -> str:
    return f"multigrid ({' > '.join(f'{size:,}' for size in sizes(found) if size)} unknowns)"
