"""The complete Cholesky factor by the multifrontal method, in batches of dense blocks."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import matmul, namespace
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._multifrontal import fronts
from jaxcg.preconditioners._multifrontal.dissection import dissect
from jaxcg.preconditioners._multifrontal.fronts import Batch, Tier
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

# A leaf has from one to four times this many unknowns, before its separators take theirs. Smaller ones cost
# more in calls to LAPACK than they save in fill.
_LEAF = 14
# The diagonal is raised by this many roundings, so that a singular matrix has a factor too. If that breaks
# down at set-up, the shift grows by this factor each time, up to one that leaves little of the matrix.
_SHIFT, _GROWTH, _LARGEST_SHIFT = 8, 30, 1e-2
# A refresh that breaks down starts from this shift. A matrix that needs less is hardly indefinite.
_FIRST_RETRY = 1e-6


class Factor(NamedTuple):
    """`M = S Gᴴ W G S`, where `S` scales `A` to a unit diagonal, and `G` inverts that matrix's factor.

    Attributes:
        panels: For each batch, `[L₁₁⁻¹; -L₂₁ L₁₁⁻¹]ᵀ`: what a front's pivots do to all its rows.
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
    tiers: tuple[tuple[Batch, ...], ...]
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
        return sum(panel.size for panel in self.factor.panels)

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
        x = jnp.where(self.factor.finite, in_precision(self._solve, b, self.factor.panels[0].dtype), b)
        return take(scale_rows(self.factor.scale, x), self.slots)

    def _solve(self, b: jax.Array) -> jax.Array:
        b, panels, weights = fusion_barrier(b), iter(self.factor.panels), self.factor.weights.astype(b.dtype)
        start, passed, steps = 0, b[:0], []
        for tier in self.tiers:
            updates = []
            for batch, panel in zip(tier, panels, strict=False):
                count, s, _ = batch.shape
                own = slice(start, start + count * s)
                pivots, border = (
                    sum(take(passed, c.places[:, rows]) for c in batch.children)
                    for rows in (slice(s), slice(s, None))
                )
                moved = _times(panel, b[own].reshape(count, s) + pivots, 1)
                updates.append((moved[:, s:] + border).ravel())
                steps.append((start, panel, batch, moved[:, :s] * weights[own].reshape(count, s)))
                start = own.stop
            passed = fusion_barrier(jnp.concatenate(updates))
        x = jnp.zeros_like(b)
        for start, panel, batch, y in reversed(steps):
            front = jnp.concatenate([y, take(x, batch.border)], axis=1)
            x = lax.dynamic_update_slice_in_dim(x, _times(panel, front.conj(), 2).conj().ravel(), start, 0)
        return x


def _times(matrices: jax.Array, vectors: jax.Array, axis: int) -> jax.Array:
    """Contract this axis of each matrix with its vector."""
    return lax.dot_general(matrices, vectors, (((axis,), (1,)), ((0,), (0,))), lax.Precision.HIGHEST)


def _factorise(M: Cholesky, values: Any, rows: Any) -> Factor:
    """Compute the factor with JAX or with NumPy, given the `rows` of the entries."""
    xp = namespace(values)
    scale = fusion_barrier(or_one(abs(_take(values, M.diagonal_entries).real)) ** -0.5)
    scales = (_take(scale, rows) * _take(scale, M.source.indices)).astype(values.dtype)
    unit = fusion_barrier(xp.append((1 + M.shift).astype(values.dtype), values[1:] * scales))
    panels: list[Any] = []
    passed = unit[:0]
    for tier in M.tiers:
        updates: list[Any] = []
        for batch in tier:
            # LAPACK shares a batch among XLA's threads and waits for them. Two such calls at once could wait
            # for ever, so each depends on the last.
            entries = _take(unit, batch.entries) + (0 * panels[-1][0, 0, 0] if updates else 0)
            panel, update = _eliminate(batch, entries, passed)
            panels.append(panel)
            updates.append(update.ravel())
        passed = fusion_barrier(xp.concatenate(updates))
    # A singular part, such as a Laplacian's, ends on a pivot of rounding error and shift. With 1 in its place
    # `M` is a generalised inverse; done in error, that costs one iteration.
    pivots = xp.concatenate([xp.diagonal(panel, axis1=1, axis2=2).real.ravel() for panel in panels]) ** -2
    sizes = M.part_sizes.astype(scale.dtype)
    noise = _SHIFT * xp.finfo(scale.dtype).eps * (xp.sqrt(sizes) + 2 * sizes)
    used = _take(M.slots, M.unknowns) == xp.arange(len(M.unknowns), dtype=M.slots.dtype)
    # Whatever is not finite spreads to the root's update.
    return Factor(
        tree.lower(tuple(panels), M.storage),
        xp.where(used, _take(scale, M.unknowns), 0),
        xp.where(pivots < noise, pivots, 1),
        xp.isfinite(passed[0]),
    )


@jax.jit
def _factorise_on_device(M: Cholesky, values: jax.Array) -> Factor:
    return _factorise(M, values, M.source.rows())


@jax.jit
def _refactorise(M: Cholesky, values: jax.Array) -> Factor:
    """After a breakdown, try again with ever larger shifts, as a modified Newton method does."""
    rows = M.source.rows()

    def attempt(last: tuple[Factor, jax.Array]) -> tuple[Factor, jax.Array]:
        factor = _factorise(dataclasses.replace(M, factor=None, shift=last[1]), values, rows)
        return factor, jnp.maximum(_GROWTH * last[1], _FIRST_RETRY)

    start = M.factor._replace(finite=jnp.bool_(False)), M.shift
    return control_flow.while_loop(lambda last: ~last[0].finite & (last[1] < _GROWTH), attempt, start)[0]


def _take(x: Any, indices: Any) -> Any:
    return x.take(indices, mode="clip") if isinstance(x, np.ndarray) else take(x, indices)


def _eliminate(batch: Batch, entries: Any, passed: Any) -> tuple[Any, Any]:
    """Assemble the fronts `F`, and return their panels and their updates `F₂₂ - L₂₁ L₂₁ᴴ`.

    LAPACK stores columns, and XLA rows. So all blocks here are transposes, which neither has to copy.
    """
    xp, (count, s, b) = namespace(entries), batch.shape

    def inherited(rows: slice, columns: slice) -> Any:
        return sum(_take(passed, c.rows[:, rows, None] + c.places[:, None, columns]) for c in batch.children)

    F = xp.zeros((count, s, s + b), entries.dtype) + inherited(slice(s), slice(None))
    if xp is np:
        F.reshape(-1)[batch.places] += entries.conj()
        times, inverse = np.matmul, np.linalg.inv(np.linalg.cholesky(F[:, :, :s].mT)).mT
    else:
        flat = F.ravel().at[batch.places].add(entries.conj(), mode="promise_in_bounds", unique_indices=True)
        F = flat.reshape(F.shape)
        L = lax.linalg.cholesky(F[:, :, :s].mT, symmetrize_input=False)
        identity = jnp.broadcast_to(jnp.eye(s, dtype=L.dtype), L.shape)
        times, inverse = matmul, lax.linalg.triangular_solve(L, identity, left_side=True, lower=True).mT  # type: ignore[assignment]
    L21 = times(inverse.conj().mT, F[:, :, s:])
    panel = xp.concatenate([inverse, -times(inverse, L21)], axis=2)
    return panel, inherited(slice(s, None), slice(s, None)) - times(L21.conj().mT, L21)


def analyse(matrix: HostMatrix, most_work: float = np.inf) -> list[Tier] | None:
    """Return the fronts, unless it shows early that they need over `most_work` flops."""
    graph = matrix.graph()
    dissection = dissect(
        graph,
        fronts.DEPTHS_PER_TIER * max(0, int(np.log2(matrix.size / _LEAF) / fronts.DEPTHS_PER_TIER)),
        most_work,
    )
    return dissection and fronts.tiers_of(graph, dissection)


def factorise(matrix: HostMatrix, tiers: list[Tier], storage: Any = None) -> Cholesky:
    from scipy.sparse.csgraph import connected_components

    batches, slots = fronts.index(matrix.csr, tiers)
    unknowns, sizes = np.zeros((2, sum(count * s for t in tiers for count, s, _ in t.shapes)), np.uint32)
    unknowns[slots], numbered = np.arange(matrix.size), matrix.numbered()
    count, parts = connected_components(narrow_indices(numbered), directed=False)
    np.maximum.at(last := np.zeros(count, int), parts, slots)
    sizes[last] = np.bincount(parts)
    shift = _SHIFT * np.finfo(matrix.dtype).eps
    indices: Any = unknowns, slots.astype(np.uint32), numbered.diagonal(), sizes, shift
    M = Cholesky(matrix.source(), batches, *indices, storage=np.dtype(storage or matrix.dtype))  # type: ignore[misc]
    values = np.pad(matrix.csr.data, (1, 0))
    # NumPy spares seconds of compilation. It computes in double precision, so it cannot vouch for single.
    if values.dtype == matrix.dtype:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (factor := _factorise(M, values, matrix.rows)).finite:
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

    Examples:
        >>> M = jaxcg.preconditioners.cholesky(np.array([[2.0, 1.0], [1.0, 2.0]]))
        >>> print(jnp.round(M @ jnp.array([3.0, 3.0]), 4))
        [1. 1.]

    Reference:
        George (1973) for nested dissection; Duff and Reid (1983) for the multifrontal method.
    """
    matrix = read(A, "cholesky")
    tiers = analyse(matrix)
    assert tiers is not None
    if (
        max(fronts.stored_entries(tiers), *(sum(c * (s + b) ** 2 for c, s, b in t.shapes) for t in tiers))
        >= 2**31
    ):
        raise ValueError(
            "The factor of `A` would have over 2³¹ entries. Use `multigrid` or `incomplete_cholesky`."
        )
    return factorise(matrix, tiers)
