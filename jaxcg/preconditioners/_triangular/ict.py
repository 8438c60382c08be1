"""Cholesky factors whose small entries are dropped, computed by SuperLU on the host."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse import Pattern
from jaxcg.preconditioners._shared.matrix import HostMatrix, UnsolvableError, look_up, scaled, to_device
from jaxcg.preconditioners._triangular.factor import Factor, Factorised
from jaxcg.preconditioners._triangular.ordering import SYMMETRIC, Ordering

# Dropping entries leaves gaps in the trips, so each attempt to fit drops this much more than its share.
_SHRINKING = 0.98


@pytree
class Threshold(Factorised):
    """A factor whose pattern was chosen by size. SuperLU drops what is below `dropping` as it goes."""

    dropping: float = static()
    complete: bool = static()

    @property
    def description(self) -> str:
        kind = "complete" if self.complete else "threshold"
        return f"incomplete_cholesky ({kind} factor, {self.nnz:,} entries; `refresh` calls the host)"

    def refresh(self, A: Any) -> "Threshold":
        """Factorise `A` in the old order on the host, and keep the largest entries that fit the old room."""
        return _refresh(self, self._values(A))


def is_cheap(ordering: Ordering, csr: Any) -> bool:
    """Tell whether the complete factor takes under a second, or little longer than an incomplete one."""
    return ordering.fill <= max(1e6, min(6 * csr.nnz, 2e7))


def threshold(
    matrix: HostMatrix, ordering: Ordering, tolerances: Sequence[float], fill_factor: float, sweeps: int
) -> tuple[Threshold, float]:
    """Return the factor and its drop tolerance: the first of `tolerances`, or else the least, that fits."""
    room = max(0, int(min(fill_factor * matrix.csr.nnz, 2**31)) - matrix.size)
    # Dropping from the complete factor needs fewer entries for the same iterations than dropping on the
    # way, and cannot break down. It is used wherever that factor is cheap, or is what was asked for.
    fits = ordering.fill <= room + matrix.size
    cheap = is_cheap(ordering, matrix.csr) or (fits and not tolerances[0])
    # SuperLU's own cap on fill spoils the factor, so the tolerance falls in steps while there is room.
    dropping, least = 0.0 if cheap else max(tolerances[-1], 1e-2), max(tolerances[-1], 1e-12)
    lower, pivots, root = _factorise(matrix.csr, ordering.order, dropping, matrix.dtype)
    while dropping > 1.01 * least and lower.nnz < 0.7 * room:
        dropping = max(dropping / 10, least)
        lower, pivots, root = _factorise(matrix.csr, ordering.order, dropping, matrix.dtype)
    # A factor that is no larger than the matrix's own triangle, as for a tridiagonal one, stays exact.
    exact = cheap and fits and (not tolerances[0] or 2 * ordering.fill <= matrix.csr.nnz + matrix.size)
    if exact:
        lower, cut = _with_cancelled_entries(lower, matrix, ordering), 0.0
    else:
        sizes = np.abs(lower.data)
        enough = [t for t in tolerances if np.count_nonzero(sizes > t) <= room]
        cut = enough[0] if enough else np.partition(sizes, -room - 1)[-room - 1]
        lower.data[sizes <= cut] = 0
        lower.eliminate_zeros()
    factor = Factor.plan(lower, ordering.order, matrix.dtype, sweeps).load(*_unscale(lower, pivots, root))
    M = Threshold(matrix.source(), factor, dropping, exact)
    return to_device(M, matrix.dtype), cut


def _with_cancelled_entries(lower: Any, matrix: HostMatrix, ordering: Ordering) -> Any:
    """Put back the entries that SuperLU omits for being zero: after `refresh` they need not be."""
    if lower.nnz + matrix.size >= ordering.fill:
        return lower
    # Nothing cancels in a matrix whose off-diagonal entries are all negative.
    model = abs(matrix.numbered()).sign().astype(float)
    model = -(model + model.T)
    model.setdiag(1e-3 - model.sum(axis=1) + model.diagonal())
    full = _factorise(model, ordering.order, 0.0, np.dtype(float))[0]
    full.data = look_up(lower, Pattern(full.indptr, full.indices, full.shape).rows, full.indices)
    return full


def _factorise(csr: Any, order: np.ndarray, dropping: float, dtype: np.dtype) -> tuple[Any, Any, Any]:
    """Return `N` and `D` for the matrix in `order` and scaled to a unit diagonal, and that scale."""
    import scipy.sparse
    from scipy.sparse.linalg import spilu, splu

    unit, root = scaled(csr[order][:, order])
    unit, size = unit.tocsc(), len(order)
    # The first shift only gets SuperLU past an exact zero. The last makes any finite matrix dominant.
    start = dropping or float(np.finfo(dtype).eps) ** 0.75
    largest = 2 * abs(unit).sum(axis=0).max(initial=1)
    for shift in (0, 1e-15, *np.geomspace(start, largest, 2 + int(np.log10(largest / min(start, 1))))):
        if shift == 1e-15 and dropping:
            continue
        shifted = unit + shift * scipy.sparse.eye_array(size, format="csc") if shift else unit
        try:
            if dropping:
                lu = spilu(shifted, dropping, None, "basic", "NATURAL", **SYMMETRIC)
            else:
                lu = splu(shifted, "NATURAL", **SYMMETRIC)
        except RuntimeError:
            continue
        lower, pivots = lu.L, lu.U.diagonal().real
        # A singular matrix, such as a Laplacian, ends each of its parts on a pivot of mere rounding error.
        # Setting that pivot to 1 gives a generalised inverse. If the part is in fact regular, that costs one
        # iteration.
        noise = 8 * (np.sqrt(size) * np.finfo(dtype).eps + size * (2.0**-52 + min(shift, 1e-15)))
        pivots = np.where((np.diff(lower.indptr) == 1) & (np.abs(pivots) < noise), 1, pivots)
        if (
            np.array_equal(lu.perm_r, np.arange(size))
            and np.all(pivots > 0)
            and np.isfinite(lower.data).all()
        ):
            lower.data[lower.indices == np.repeat(np.arange(size), np.diff(lower.indptr))] = 0
            lower.eliminate_zeros()
            return scipy.sparse.csr_array(lower), pivots, root
    raise UnsolvableError("`A` is too far from positive definite for a Cholesky factor. Check its entries.")


def _unscale(lower: Any, pivots: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return lower.data * np.repeat(root, np.diff(lower.indptr)) / root[lower.indices], pivots * root**2


@jax.jit
def _refresh(M: Threshold, values: jax.Array) -> Threshold:
    leaves, structure = jax.tree.flatten(M.factor)
    # Numbers cross as 32-bit words, because `jax.enable_x64` does not reach the callback's thread.
    words = jax.pure_callback(
        functools.partial(
            _refactorise, M.dropping, np.dtype(values.dtype), jax.tree.map(jax.typeof, M.factor)
        ),
        [jax.ShapeDtypeStruct((a.size * a.dtype.itemsize // 4,), np.uint32) for a in leaves],
        values[1:].view(np.uint32),
        (M.source.indices, M.source.indptr),
        M.factor.order[: M.shape[0]],
        vmap_method="sequential",
    )
    leaves = [new.view(old.dtype).reshape(old.shape) for new, old in zip(words, leaves, strict=True)]
    return dataclasses.replace(M, factor=lax.stop_gradient(jax.tree.unflatten(structure, leaves)))


def _refactorise(dropping: float, dtype: np.dtype, types: Factor, words: Any, source: Any, order: Any) -> Any:
    import scipy.sparse

    words, source, order = jax.tree.map(np.array, (words, source, order))
    shape, order = (len(order), len(order)), order.astype(int)
    csr = scipy.sparse.csr_array((words.view(dtype).astype(np.result_type(dtype, float)), *source), shape)
    # An error cannot leave compiled code cleanly. Given the identity, the solver reports the fault of `A`.
    lower, pivots, root = (
        scipy.sparse.csr_array(shape, dtype=csr.dtype),
        np.ones(len(order)),
        np.ones(len(order)),
    )
    if np.isfinite(csr.data).all() and np.all(csr.diagonal().real >= 0):
        lower, pivots, root = _factorise(csr, order, dropping, dtype)
    room = types.forward.weights.shape, types.backward.weights.shape
    kept = min(map(math.prod, room))
    while True:
        if lower.nnz > kept:
            lower.data[np.argpartition(abs(lower.data), lower.nnz - kept - 1)[: lower.nnz - kept]] = 0
            lower.eliminate_zeros()
        factor = Factor.plan(lower, order, dtype, types.sweeps, room)
        share = min(
            old[0] / max(len(new.index), 1) if len(new.index) > old[0] else 1
            for old, new in zip(room, (factor.forward, factor.backward), strict=True)
        )
        if share == 1:
            break
        kept = int(_SHRINKING * share * lower.nnz)
    leaves = jax.tree.leaves(factor.load(*_unscale(lower, pivots, root)))
    return [
        a.astype(t.dtype).ravel().view(np.uint32) for a, t in zip(leaves, jax.tree.leaves(types), strict=True)
    ]
