"""The complete Cholesky factor by supernodes, in batches of dense blocks."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import matmul, memory_size, namespace
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import in_precision, or_one, scale_rows
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    MatrixPreconditioner,
    UnsolvableError,
    at_once,
    narrow_indices,
    read,
    to_device,
)
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._supernodal import fronts
from jaxcg.preconditioners._supernodal.dissection import dissect
from jaxcg.preconditioners._supernodal.fronts import MOST_ENTRIES, Assembly, Batch, Tier

# A leaf has from one to four times this many unknowns, before its separators take theirs. Smaller ones cost
# more in calls to LAPACK than they save in fill.
_LEAF = 14
# The diagonal is raised by this many roundings, so that a singular matrix has a factor too. If that breaks
# down at set-up, the shift grows by this factor each time, up to one that leaves little of the matrix.
_SHIFT, _GROWTH, _LARGEST_SHIFT = 8, 30, 1e-2
# A refresh that breaks down starts from this shift. A matrix that needs less is hardly indefinite.
_FIRST_RETRY = 1e-6
# A factorisation holds the panels, the old factor and the new one; and an update with its indices.
_COPIES = 3


class Factor(NamedTuple):
    """`M = S Gᴴ W G S`, where `S` scales `A` to a unit diagonal, and `G` inverts that matrix's factor.

    Attributes:
        panels: For each batch, `[-L₁₁⁻¹; L₂₁ L₁₁⁻¹]ᵀ`: what a front's pivots subtract from all its rows.
        scale: `S` for each slot; 0 for padding.
        weights: `W` for each slot: 1, or what makes a pivot that is mere rounding count as 1.
        finite: False after a breakdown. Then `M = S²`, and the solver's status names the fault of `A`.
    """

    panels: tuple[jax.Array, ...]
    scale: jax.Array
    weights: jax.Array
    finite: jax.Array


@pytree
class Cholesky(MatrixPreconditioner):
    """A factor, and the indices to compute and apply it with.

    Attributes:
        unknowns: The unknown in each slot, or any for padding.
        slots: The slot of each unknown.
        diagonal_entries: The number of each unknown's diagonal entry, or 0 for none.
        part_sizes: For the last slot of each connected part, the size of that part; 0 for any other.
        storage: The precision that the panels are rounded to.
    """

    source: Source
    batches: tuple[Batch, ...]
    assembly: Assembly
    unknowns: jax.Array
    slots: jax.Array
    diagonal_entries: jax.Array
    part_sizes: jax.Array
    shift: jax.Array
    storage: np.dtype = static()
    factor: Any = None

    @property
    def nnz(self) -> int:
        """The stored entries of the factor, with the zeros that pad its blocks."""
        return tree.size(self.factor.panels)

    @property
    def description(self) -> str:
        return f"cholesky ({self.nnz:,} entries)"

    def refresh(self, A: Any) -> "Cholesky":
        """Factorise `A` in the old order, on the device. If it is indefinite, its diagonal is raised."""
        return dataclasses.replace(self, factor=_refactorise(self, self._values(A)))

    def _apply(self, v: jax.Array) -> jax.Array:
        if v.ndim > 1:
            return jax.vmap(self._apply, 1, 1)(v)
        b = scale_rows(self.factor.scale, take(v, self.unknowns))
        x = in_precision(self._solve, b, self.factor.panels[0].dtype)
        return take(scale_rows(self.factor.scale, jnp.where(self.factor.finite, x, b)), self.slots)

    def _solve(self, b: jax.Array) -> jax.Array:
        # The first half of `z` begins as `b` and ends as the solution. The second half receives `G b`.
        z, starts = (
            jnp.pad(b, (0, len(b))),
            np.cumsum([0, *(len(p) * p.shape[1] for p in self.factor.panels)]),
        )
        steps = list(zip(starts.tolist(), self.batches, self.factor.panels, strict=False))
        for start, batch, panel in steps:
            own = lax.slice_in_dim(z, start, start + len(panel) * panel.shape[1]).reshape(panel.shape[:2])
            z = _added(z, batch.slots, _times(panel, own, 1), sign=-1)
        z = fusion_barrier(z * jnp.pad(self.factor.weights, (len(b), 0), constant_values=1).astype(z.dtype))
        for start, batch, panel in reversed(steps):
            front = take(z, batch.slots).reshape(len(panel), -1)
            z = lax.dynamic_update_slice_in_dim(z, -_times(panel, front.conj(), 2).conj().ravel(), start, 0)
        return z[: len(b)]


def _times(matrices: jax.Array, vectors: jax.Array, axis: int) -> jax.Array:
    """Contract this axis of each matrix with its vector."""
    return lax.dot_general(matrices, vectors, (((axis,), (1,)), ((0,), (0,))), lax.Precision.HIGHEST)


def _added(x: Any, places: Any, values: Any, sign: int = 1) -> Any:
    """Add or subtract the values at their indices in `x`. A NumPy `x` is overwritten.

    A negative index marks padding. JAX drops its value, and NumPy adds it to the last entry of `x`.
    """
    if isinstance(x, np.ndarray):
        (np.add if sign > 0 else np.subtract).at(x, np.maximum(places.ravel(), -1), values.ravel())
        return x
    # XLA would copy an operand in order to flatten it, if that were left to the scatter.
    places, values = fusion_barrier(places.reshape(-1, 1)), fusion_barrier(values.reshape(-1, 1))
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return (lax.scatter_add if sign > 0 else lax.scatter_sub)(x, places, values, numbers, mode="drop")


def _factorise(M: Cholesky, values: Any) -> Factor:
    """Compute the factor, with JAX or with NumPy."""
    xp, (entries, rows, places, diagonal) = namespace(values), M.assembly
    scale = fusion_barrier(1 / xp.sqrt(or_one(abs(_take(values, M.diagonal_entries).real))))
    scales = _take(scale, rows) * _take(scale, _take(M.source.indices, entries - 1))
    # NumPy adds what is not stored to one spare entry at the end.
    work = xp.zeros(
        sum(count * s * (s + b) for count, s, b in (own.shape for own in M.batches)) + 1, values.dtype
    )
    work = _added(work, places, _take(values, entries).conj() * scales.astype(values.dtype))
    work = _added(work, diagonal, xp.full(len(diagonal), 1 + M.shift).astype(values.dtype))
    # LAPACK shares a batch among XLA's threads and waits for them. Two such calls at once could wait for
    # ever, which cannot happen here: each batch reads the `work` that the last has written.
    panels, start = [], 0
    for batch in M.batches:
        count, s, b = batch.shape
        panel, update = _eliminate(work[start : start + count * s * (s + b)].reshape(count, s, s + b))
        panels.append(panel)
        start += count * s * (s + b)
        if b:
            places = batch.row_starts[:, :, None] + _take(batch.columns, batch.ancestors)
            work = _added(work, places, update, sign=-1)
    # A singular part, such as a Laplacian's, ends on a pivot of rounding error and shift. With 1 in its place
    # `M` is a generalised inverse. If the part is in fact regular, that costs one iteration.
    pivots = xp.concatenate([_diagonals(panel) for panel in panels]) ** -2
    sizes = M.part_sizes.astype(scale.dtype)
    noise = _SHIFT * xp.finfo(scale.dtype).eps * (xp.sqrt(sizes) + 2 * sizes)
    used = _take(M.slots, M.unknowns) == xp.arange(len(M.unknowns), dtype=M.slots.dtype)
    # Whatever is not finite spreads to a later pivot.
    return Factor(
        tree.lower(tuple(panels), M.storage),
        xp.where(used, _take(scale, M.unknowns), 0),
        xp.where(pivots < noise, pivots, 1),
        xp.isfinite(pivots).all(),
    )


_factorise_on_device = jax.jit(_factorise)


@jax.jit
def _refactorise(M: Cholesky, values: jax.Array) -> Factor:
    """After a breakdown, try again with ever larger shifts, as a modified Newton method does."""

    def attempt(last: tuple[Factor, jax.Array]) -> tuple[Factor, jax.Array]:
        # XLA would move all that does not depend on the shift out of the loop, and so hold it all at once.
        factor = _factorise(
            *lax.optimization_barrier((dataclasses.replace(M, factor=None, shift=last[1]), values))
        )
        return factor, jnp.maximum(_GROWTH * last[1], _FIRST_RETRY)

    start = M.factor._replace(finite=jnp.bool_(False)), M.shift
    return control_flow.while_loop(lambda last: ~last[0].finite & (last[1] < _GROWTH), attempt, start)[0]


def _take(x: Any, indices: Any) -> Any:
    return x.take(indices, axis=0, mode="clip") if isinstance(x, np.ndarray) else take(x, indices)


def _diagonals(blocks: Any) -> Any:
    return blocks.reshape(len(blocks), -1)[:, :: blocks.shape[2] + 1].real.ravel()


def _eliminate(F: Any) -> tuple[Any, Any]:
    """Return the `Factor.panels` and the updates `L₂₁ L₂₁ᴴ`, given `[F₁₁; F₂₁]`.

    LAPACK stores columns, and XLA rows. So all blocks here are transposes, which neither has to copy.
    """
    xp, s = namespace(F), F.shape[1]
    times: Any = np.matmul if xp is np else matmul
    if xp is np:
        inverse: Any = -_triangular_inverses(np.linalg.cholesky(F[:, :, :s].mT)).mT
    else:
        L = lax.linalg.cholesky(_by_rows(F[:, :, :s]).mT, symmetrize_input=False)
        identity = _by_rows(jnp.broadcast_to(-jnp.eye(s, dtype=L.dtype), L.shape)).mT
        inverse = _by_rows(lax.linalg.triangular_solve(L, identity, left_side=True, lower=True).mT)
    # Both `inverse` and `L21` have the opposite sign, which spares a pass to negate their product.
    L21 = times(inverse.conj().mT, F[:, :, s:])
    return xp.concatenate([inverse, times(inverse, L21)], axis=2), times(L21.conj().mT, L21)


def _triangular_inverses(L: np.ndarray) -> np.ndarray:
    """Invert lower triangles by halves. NumPy has only the general inverse, which is slower."""
    if (half := L.shape[1] // 2) == 0:
        return 1 / L
    inverse = np.zeros_like(L)
    first = inverse[:, :half, :half] = _triangular_inverses(L[:, :half, :half])
    second = inverse[:, half:, half:] = _triangular_inverses(L[:, half:, half:])
    inverse[:, half:, :half] = -second @ (L[:, half:, :half] @ first)
    return inverse


def _by_rows(blocks: jax.Array) -> jax.Array:
    """Fix the order in memory. XLA would otherwise merge the transposes, and then copy to undo that."""
    return fusion_barrier(blocks.ravel()).reshape(blocks.shape)


def analyse(matrix: HostMatrix, most_work: float = np.inf) -> list[Tier] | None:
    """Return the fronts, unless they exceed the memory, or it shows early that they need `most_work`."""
    graph, room = matrix.graph(), min(memory_size() / (_COPIES * matrix.csr.dtype.itemsize), MOST_ENTRIES)
    tier_count = max(0, int(np.log2(matrix.size / _LEAF) / fronts.DEPTHS_PER_TIER))
    # Separators whose cubes add up to more than this have squares that add up to more than the room.
    dissection = dissect(graph, fronts.DEPTHS_PER_TIER * tier_count, min(most_work, room**1.5))
    if dissection is None:
        return None
    tiers = fronts.tiers_of(graph, dissection)
    largest_update = max(count * b * b for count, _, b in fronts.shapes(tiers))
    return tiers if fronts.stored_entries(tiers) + largest_update < room else None


def factorise(matrix: HostMatrix, tiers: list[Tier], storage: Any = None) -> Cholesky:
    from scipy.sparse.csgraph import connected_components

    batches, assembly, slots = fronts.index(matrix.csr, tiers)
    unknowns, sizes = np.zeros((2, sum(count * s for count, s, _ in fronts.shapes(tiers))), np.uint32)
    unknowns[slots], numbered = np.arange(matrix.size), matrix.numbered()
    count, parts = connected_components(narrow_indices(numbered), directed=False)
    np.maximum.at(last := np.zeros(count, int), parts, slots)
    sizes[last] = np.bincount(parts)
    shift = _SHIFT * np.finfo(matrix.dtype).eps
    indices: Any = unknowns, slots.astype(np.uint32), numbered.diagonal(), sizes, shift
    M = Cholesky(matrix.source(), batches, assembly, *indices, storage=np.dtype(storage or matrix.dtype))  # type: ignore[misc]
    values = np.pad(matrix.csr.data, (1, 0))
    # NumPy spares seconds of compilation. It computes in double precision, so it cannot show that a refresh
    # in single precision will succeed.
    if values.dtype == matrix.dtype:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (factor := _factorise(M, values)).finite:
                return to_device(dataclasses.replace(M, factor=jax.device_put(factor)), matrix.dtype)
    M, values = to_device((M, values), matrix.dtype)
    while not (factor := _factorise_on_device(M, values)).finite:
        if (shift := _GROWTH * shift) > _LARGEST_SHIFT:
            raise UnsolvableError(
                "`A` is not positive definite: it has no Cholesky factor. Check its entries."
            )
        M = dataclasses.replace(M, shift=to_device(shift, matrix.dtype))
    return dataclasses.replace(M, factor=factor)


@at_once
def cholesky(A: Any) -> Cholesky:
    """Return `M = A⁻¹`, by a complete sparse factorisation whose `refresh` runs on the device.

    It is the choice for meshes in two dimensions, whatever their coefficients: CG takes one iteration, also
    after any `refresh`. Its memory grows as `n log n` there, and as `n^(4/3)` in three dimensions.

    Args:
        A: A concrete matrix.

    Raises:
        ValueError: If the factor would not fit in memory. This is found before any large array is allocated.

    Examples:
        >>> M = jaxcg.preconditioners.cholesky(np.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> print(jnp.round(M @ jnp.array([3.0, 3.0]), 4))
        [1. 1.]

    Reference:
        George (1973) for nested dissection; Ng and Peyton (1993) for supernodes.
    """
    matrix = read(A, "cholesky")
    if (tiers := analyse(matrix)) is None:
        raise ValueError(
            "The factor of `A` is too large: it must have under 2³¹ entries, and be computed within "
            f"{memory_size() / 1e9:.3g} GB of memory. Use `multigrid` or `incomplete_cholesky`."
        )
    return factorise(matrix, tiers)
