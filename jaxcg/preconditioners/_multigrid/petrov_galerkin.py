"""Smoothed aggregation for a matrix without symmetry (Sala and Tuminaro, 2008).

The aggregates `T` follow the symmetric part of `A`. They are smoothed with `A` for the prolongation, and with
its transpose for the restriction:

    P = (I - ω W A) T,    R = Tᵀ (I - ω A W),    and the coarse matrix is R A P.

As in `galerkin.py`, the two smoothing factors are steps of the cycle, which therefore stores only `T`. With
advection each coarse level loses some of the error along the streamlines, and in a V-cycle these losses add
up. So this is a W-cycle.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.devices import namespace
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import Stored, take
from jaxcg.preconditioners._multigrid import products
from jaxcg.preconditioners._multigrid.aggregation import Blocks
from jaxcg.preconditioners._multigrid.cycle import DenseInverse, Hierarchy, Level
from jaxcg.preconditioners._multigrid.galerkin import MOST_LEVELS, MOST_TERMS, Patterns, patterns_of
from jaxcg.preconditioners._multigrid.products import Product
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import or_one, scale_rows
from jaxcg.preconditioners._shared.laid_out import LaidOut
from jaxcg.preconditioners._shared.matrix import HostMatrix, look_up, narrow_indices, numbered, rows_of

# `W` divides by the absolute row sums. For upwind differences the eigenvalues of `W A` then lie in the disc
# between 0 and 1, which a step below 2 damps. The last step also smooths `P` and `R`; a longer one makes the
# coarse matrices lose their diagonal dominance.
_OMEGAS = 1.5, 1.5, 1.2
# A link this much weaker than the strongest at either end does not join an aggregate. This is stricter than
# for a symmetric matrix, so that aggregates lie along the wind.
_WEAK = 0.35
# Up to this order the last matrix is inverted, which then takes a small share of a refresh.
COARSEST = 300
# Its diagonal is raised by this many roundings, so that a singular matrix has an inverse too.
_SHIFT = 64


class Preparation(NamedTuple):
    """What is done to `A` before it is coarsened. Its rows are always multiplied by a diagonal `S`.

    Attributes:
        unit_diagonal: Whether `S` makes the diagonal 1, and not only positive. The restriction adds up
            neighbouring equations, which is wrong if each was multiplied by a factor of its own.
        added_diffusion: Central differences give a pair of entries opposite signs, and the smoother then
            diverges. Such a pair gets this share of the diffusion that would make it an upwind difference.
    """

    unit_diagonal: bool = False
    added_diffusion: float = 0.0

    def __call__(self, A: Any, indices: "_Indices") -> tuple[Any, Any]:
        """Return the new entries and the diagonal of `S`, in NumPy or JAX."""
        xp, diagonal = namespace(A), A[indices.diagonal]
        sizes = or_one(abs(diagonal))
        signs = xp.where(diagonal == 0, 1, diagonal.conj() / sizes.astype(A.dtype))
        factors = signs / (sizes if self.unit_diagonal else or_one(abs(A).max())).astype(A.dtype)
        A = A * factors[indices.rows]
        if self.added_diffusion:
            mirror = A[indices.mirrors]
            added = xp.where(
                A.real * mirror.real < 0, self.added_diffusion * xp.minimum(abs(A), abs(mirror)), 0
            )
            on_diagonal = xp.arange(len(A), dtype=np.int32) == indices.mirrors
            sums = _row_sums(added, indices.rows, len(sizes))[indices.rows]
            A = A + xp.where(on_diagonal, sums, -added).astype(A.dtype)
        return A, factors


class _Indices(NamedTuple):
    """For each entry of a symmetric pattern, its row and the entry at the transposed position."""

    rows: Any
    mirrors: Any
    diagonal: Any  # which entries are on the diagonal

    @classmethod
    def of(cls, pattern: Any) -> "_Indices":
        rows = rows_of(pattern)
        return cls(rows, look_up(pattern, pattern.indices, rows) - 1, pattern.diagonal() - 1)


def _row_sums(values: Any, rows: Any, size: int) -> Any:
    if isinstance(values, np.ndarray):
        return np.bincount(rows, values, size)
    return jax.ops.segment_sum(values, rows, size, indices_are_sorted=True)


class SetUp(NamedTuple):
    """A hierarchy of SciPy matrices for `S A`, the diagonal of `S`, and what is needed to plan a refresh."""

    hierarchy: Hierarchy
    row_factors: np.ndarray
    preparation: Preparation
    matrices: list[Blocks]
    patterns: list[Patterns]

    def apply(self, r: np.ndarray) -> np.ndarray:
        return self.hierarchy.cycle(self.row_factors * r)


def set_up(matrix: HostMatrix, preparation: Preparation = Preparation(), coarsest: int = COARSEST) -> SetUp:
    """Coarsen until the matrix is small, or nothing couples."""
    import scipy.sparse

    A = Blocks.of(matrix.csr, 1)
    values, factors = preparation(A.data.ravel(), _Indices.of(A.pattern))
    A = A._replace(data=values[:, None, None])
    levels, matrices, patterns, csr = [], [A], [], A.to_scipy()  # type: ignore[var-annotated]
    while csr.shape[0] > coarsest:
        weights = 1 / or_one(abs(csr).sum(axis=1))
        T = _aggregates(csr) if len(levels) < MOST_LEVELS else None
        levels.append(Level(csr, weights, None if T is None else T.T.tocsr(), T, _OMEGAS))
        if T is None:
            csr = csr[:0, :0]
            break
        patterns.append(patterns_of(A.pattern, T, MOST_TERMS * matrices[0].pattern.nnz))
        step = scipy.sparse.diags_array(_OMEGAS[-1] * patterns[-1].smoothed * weights)
        P, R = T - step @ (csr @ T), (T - step @ (csr.T @ T)).T
        A = Blocks.of(scipy.sparse.csr_array(R @ (csr @ P)).sorted_indices(), 1, patterns[-1].coarse)
        matrices.append(A)
        csr = A.to_scipy()
    inverse = _inverse(csr.toarray(), matrix.dtype)
    return SetUp(Hierarchy(tuple(levels), inverse, 1.0, visits=2), factors, preparation, matrices, patterns)


def _aggregates(A: Any) -> Any:
    """Return `T`, with a 1 for each unknown that is in an aggregate; or None if nothing couples."""
    import scipy.sparse
    from pyamg.aggregation import standard_aggregation

    # An isolated row, as of a boundary value, needs no coarse grid.
    is_coupled = (A != 0).sum(axis=1) > 1
    unit = scipy.sparse.diags_array(is_coupled * or_one(abs(A.diagonal())) ** -0.5)
    links = narrow_indices(scipy.sparse.csr_array(unit @ -(A + A.T).real @ unit))
    rows = rows_of(links)
    links.data = np.maximum(links.data, 0) * (rows != links.indices)
    strongest = links.max(axis=1).toarray().ravel()
    links.data[links.data < _WEAK * np.maximum(strongest[rows], strongest[links.indices])] = 0
    links.eliminate_zeros()
    return scipy.sparse.csr_array(standard_aggregation(links)[0]).astype(float) if links.nnz else None


def _inverse(dense: Any, dtype: np.dtype) -> DenseInverse:
    """Invert a matrix with its rows scaled to one size. If that fails, only the scaling remains."""
    xp = namespace(dense)
    scale = (1 / or_one(abs(dense).sum(axis=1))).astype(dense.dtype)
    identity = xp.eye(len(dense), dtype=dense.dtype)
    shifted = scale[:, None] * dense + _SHIFT * float(np.finfo(dtype).eps) * identity
    try:
        inverse = xp.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        inverse = identity
    return DenseInverse(xp.where(xp.isfinite(inverse).all(), inverse, identity) * scale[None, :])


@pytree
class _Coarsening:
    """How one level's entries give the next one's.

    Attributes:
        T: The tentative prolongation on the pattern of `P`, whose entries are in the rows `P_rows`.
        AT: The product `A T`, on the pattern of `P`; None if `P = T`.
        RAP: The product of `R`, which is stored as its transpose, with `A P`.
    """

    T: Any
    P_rows: Any
    AT: Product | None
    AP: Product
    RAP: Product

    @classmethod
    def of(cls, A: Any, T: Any, patterns: Patterns) -> "_Coarsening":
        P, AP, coarse, smoothed = patterns
        return cls(
            look_up(T, rows_of(P), P.indices),
            rows_of(P),
            products.plan(A, numbered(T), P, 1) if smoothed else None,
            products.plan(A, P, AP, 1),
            products.plan_transposed(P, AP, coarse),
        )

    def __call__(self, values: jax.Array, transposed: jax.Array, weights: jax.Array) -> jax.Array:
        A = values[:, None, None]
        P = R_transposed = T = self.T.astype(A.dtype)[:, None, None]
        if self.AT is not None:
            step = _OMEGAS[-1] * take(weights, self.P_rows).astype(A.dtype)[:, None, None]
            ones = jnp.ones((len(weights), 1, 1), A.dtype)
            P, R_transposed = (
                fusion_barrier(T - step * self.AT(B, ones)) for B in (A, transposed[:, None, None])
            )
        return self.RAP(R_transposed, self.AP(A, P)).ravel()


class Cycles(NamedTuple):
    """The hierarchy of `S A`, the diagonal of `S`, and the entries of each level's transpose."""

    hierarchy: Hierarchy
    row_factors: Any
    transposes: tuple[Stored, ...]

    def apply(self, r: jax.Array) -> jax.Array:
        return self.hierarchy.cycle(scale_rows(self.row_factors, r))

    def apply_transpose(self, r: jax.Array) -> jax.Array:
        """Run the same cycle on the transposed matrices. JAX's own transposition is twenty times slower."""
        levels = tuple(
            dataclasses.replace(level, matrix=dataclasses.replace(level.matrix, stored=stored))
            for level, stored in zip(self.hierarchy.levels, self.transposes, strict=True)
        )
        coarsest = DenseInverse(self.hierarchy.coarsest.matrix.T)
        return scale_rows(
            self.row_factors, dataclasses.replace(self.hierarchy, levels=levels, coarsest=coarsest).cycle(r)
        )


@pytree
class Plan:
    """All that `refresh` needs besides the values.

    Attributes:
        entries: For each entry of the finest matrix, whose pattern is symmetric, its number in `A`, or 0.
        indices: Those of each matrix.
        positions: Where the entries of the last matrix stand in a dense one.
    """

    entries: jax.Array
    indices: tuple[_Indices, ...]
    coarsenings: tuple[_Coarsening, ...]
    positions: jax.Array
    preparation: Preparation = static()

    def refresh(self, old: Hierarchy, values: jax.Array) -> Cycles:
        """Keep the aggregates, and compute everything else anew."""
        A, factors = self.preparation(take(values, self.entries), self.indices[0])
        levels, transposes, coarsest = [], [], old.coarsest
        for depth, (level, indices) in enumerate(zip(old.levels, self.indices, strict=False)):
            A = fusion_barrier(A)
            transposed = fusion_barrier(take(A, indices.mirrors))
            weights = 1 / or_one(_row_sums(abs(A), indices.rows, len(level.weights)))
            matrix, transpose = (level.matrix.load(jnp.pad(a, (1, 0))) for a in (A, transposed))
            levels.append(dataclasses.replace(level, matrix=matrix, weights=weights))
            transposes.append(transpose.stored)
            if level.restrict is not None:
                A = self.coarsenings[depth](A, transposed, weights)
        if size := len(coarsest.matrix):
            dense = jnp.zeros(size * size, A.dtype).at[self.positions].set(A)
            coarsest = _inverse(dense.reshape(size, size), A.dtype)
        hierarchy = dataclasses.replace(old, levels=tuple(levels), coarsest=coarsest)
        return Cycles(hierarchy, factors, tuple(transposes))


def lay_out(matrix: HostMatrix, found: SetUp) -> tuple[Cycles, Plan]:
    """Return the cycles in the layouts of the device, and their plan, with NumPy leaves."""
    indices = tuple(_Indices.of(A.pattern) for A in found.matrices)
    levels, transposes, coarsenings = [], [], []
    for depth, (level, A) in enumerate(zip(found.hierarchy.levels, found.matrices, strict=False)):
        restrict, prolong = (T if T is None else LaidOut.fixed(T) for T in (level.restrict, level.prolong))
        laid_out = LaidOut.of(A.pattern, np.pad(A.data.ravel(), (1, 0)))
        levels.append(Level(laid_out, level.weights, restrict, prolong, level.omegas))
        transposed = np.pad(A.data.ravel()[indices[depth].mirrors], (1, 0))
        transposes.append(jax.tree.map(transposed.__getitem__, laid_out.numbers))
        if prolong is not None:
            coarsenings.append(_Coarsening.of(A.pattern, level.prolong, found.patterns[depth]))
    finest, last = found.matrices[0].pattern, found.matrices[-1].pattern
    entries: Any = look_up(matrix.numbered(), indices[0].rows, finest.indices)
    positions = indices[-1].rows * len(found.hierarchy.coarsest.matrix) + last.indices
    hierarchy = dataclasses.replace(found.hierarchy, levels=tuple(levels))
    plan = Plan(entries, indices, tuple(coarsenings), positions, found.preparation)
    return Cycles(hierarchy, found.row_factors, tuple(transposes)), plan
