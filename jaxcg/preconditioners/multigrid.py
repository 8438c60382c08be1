"""Algebraic multigrid by smoothed aggregation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.arguments import count, unmasked
from jaxcg.core.devices import tensordot
from jaxcg.core.struct import pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.preconditioners._multigrid.aggregation import Grid, aggregate, unknowns_per_node
from jaxcg.preconditioners._multigrid.galerkin import (
    SMOOTHING,
    colouring,
    galerkin,
    largest_eigenvalue,
    regularisation,
)
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import invert, scale_rows
from jaxcg.preconditioners._shared.lanczos import extremes
from jaxcg.preconditioners._shared.matrix import (
    HostMatrix,
    MatrixPreconditioner,
    UnsolvableError,
    at_once,
    read,
    scaled,
    to_device,
)
from jaxcg.preconditioners._shared.pattern import Source

# With `SMOOTHING`, this weight damps every eigenvalue up to 1.37 times the estimated largest.
_OUTER = 1.6
# A dense inverse of this order costs less than a level. At threefold coarsening, these reach 10⁸ unknowns.
_COARSEST, _MOST_LEVELS = 200, 12
# A vector is null if its energy is at most this multiple of what `regularisation` gave it. Inverting that
# would blow up the rounding in a residual, which no step can remove. The margin is for the estimate.
_NULL = 1.25


@pytree
class Transfer:
    """The tentative prolongation `T`, its adjoint, and what `galerkin.colouring` returns."""

    prolong: Operator
    restrict: Operator
    colours: jax.Array
    places: jax.Array
    mirrored: jax.Array
    colour_count: int = static()
    smoothed: bool = static()


@pytree
class Level:
    """A matrix, its inverse diagonal scaled to a spectrum that ends at 1, and the way to the next level."""

    matrix: Operator
    weights: jax.Array
    transfer: Transfer | None

    def relax(self, omega: float, x: jax.Array, b: jax.Array) -> jax.Array:
        x = fusion_barrier(x)
        return x + omega * scale_rows(self.weights, b - self.matrix(x))

    def coarse_entries(self, transfer: Transfer) -> jax.Array:
        """Return the entries of `Pᴴ A P`, from a product for each colour: `P` and `A P` are never stored."""
        A, dtype = self.matrix, self.matrix._result_type(self.weights).dtype
        weights, shifts = SMOOTHING * self.weights, regularisation(dtype) * A.diagonal()

        def product(colour: jax.Array) -> jax.Array:
            x = fusion_barrier(transfer.prolong(fusion_barrier((transfer.colours == colour).astype(dtype))))
            x = fusion_barrier(x - scale_rows(weights, A(x))) if transfer.smoothed else x
            y = fusion_barrier(A(x) + shifts * x)
            y = fusion_barrier(y - A(fusion_barrier(scale_rows(weights, y)))) if transfer.smoothed else y
            return transfer.restrict(y)

        entries = lax.map(product, jnp.arange(transfer.colour_count, dtype=np.int32)).ravel()[transfer.places]
        return jnp.where(transfer.mirrored, entries.conj(), entries)


@pytree
class Multigrid(MatrixPreconditioner):
    """A V-cycle. The last matrix has entries at `positions`, and the inverse `Gᴴ G` for `G = coarsest`."""

    source: Source
    levels: tuple[Level, ...]
    coarsest: jax.Array
    positions: jax.Array

    @property
    def description(self) -> str:
        sizes = [*(level.weights.shape[-1] for level in self.levels), self.coarsest.shape[-1]]
        return f"multigrid ({' > '.join(f'{size:,}' for size in sizes if size)} unknowns)"

    def refresh(self, A: Any) -> "Multigrid":
        """Keep the aggregates, and compute the smoothers, prolongations and coarse matrices anew."""
        return _refresh(self, self._values(A))

    def _apply(self, v: jax.Array, depth: int = 0) -> jax.Array:
        if depth == len(self.levels):
            G = self.coarsest.astype(v.dtype)
            y = tensordot(G, v, 1)
            return tensordot(G.conj(), y, (0, 0))
        # The prolongation is `P = (I - ω D⁻¹ A) T`. Its first factor is the inner Jacobi step, which so
        # smooths the error as well, and only the far sparser `T` is stored.
        level = self.levels[depth]
        x = level.relax(SMOOTHING, _OUTER * scale_rows(level.weights, v), v)
        if level.transfer is not None:
            x = fusion_barrier(x)
            residual = fusion_barrier(level.transfer.restrict(fusion_barrier(v - level.matrix(x))))
            x = x + level.transfer.prolong(fusion_barrier(self._apply(residual, depth + 1)))
        return level.relax(_OUTER, level.relax(SMOOTHING, x, v), v)


@jax.jit
def _refresh(M: Multigrid, values: jax.Array) -> Multigrid:
    levels, entries, shifts = [], values[1:], jnp.zeros(M.shape[0], values.real.dtype)
    for level in M.levels:
        matrix = level.matrix.with_values(entries)
        inverse = invert(matrix.diagonal())
        weights = (
            inverse / extremes(functools.partial(_product, matrix), inverse, inverse.astype(entries.dtype))[1]
        )
        diagonal, transfer = matrix.diagonal().real, level.transfer
        levels.append(Level(matrix, jnp.where(diagonal < _NULL * shifts, 0, weights), transfer))
        if transfer is None:
            return dataclasses.replace(M, levels=tuple(levels))
        entries = levels[-1].coarse_entries(transfer)
        spread = transfer.prolong(jnp.ones(len(transfer.colours), entries.dtype))
        shifts = abs(transfer.restrict(scale_rows(shifts + regularisation(entries.dtype) * diagonal, spread)))
    dense = jnp.zeros(M.coarsest.size, entries.dtype).at[M.positions].set(entries).reshape(M.coarsest.shape)
    return dataclasses.replace(M, levels=tuple(levels), coarsest=_inverse_root(dense, shifts, jnp))


def _product(matrix: Operator, v: jax.Array) -> jax.Array:
    return fusion_barrier(matrix(fusion_barrier(v)))


def _inverse_root(dense: Any, shifts: Any, xp: Any) -> Any:
    """Return `G` with `Gᴴ G` the inverse, but for null vectors. Eigenvalues lost in rounding count as ones.

    `shifts` is the diagonal matrix that `regularisation` has added on the way down, roughly.
    """
    dense = xp.where(xp.isfinite(dense), dense, 0)
    diagonal = xp.abs(xp.diagonal(dense))
    scale = (xp.where(diagonal > 0, diagonal, 1) ** -0.5).astype(dense.dtype)
    values, vectors = xp.linalg.eigh(scale[:, None] * dense * scale[None, :])
    rows = vectors.conj().T * scale[None, :]
    added, rounding = (abs(rows) ** 2 * shifts[None, :]).sum(axis=1), 8 * xp.finfo(dense.dtype).eps
    null = (added > 0) & (values < _NULL * added + rounding)
    roots = xp.where(null, 0, xp.where(values > rounding, values, 1) ** -0.5)
    return roots.astype(dense.dtype)[:, None] * rows


@at_once
def multigrid(A: Any, *, near_null: Any = None, block_size: int | None = None) -> Multigrid:
    """Return one V-cycle of smoothed aggregation, with two Jacobi steps before and after each coarse solve.

    It is the choice for large diffusion and elasticity problems: the iterations hardly grow with the size.
    PyAMG forms the aggregates; the cycle and `refresh` are sparse products in JAX.

    Args:
        A: A concrete matrix.
        near_null: Columns that `A` nearly annihilates away from the boundary, of shape `(n, k)`: for
            elasticity, the rigid-body modes. The default is a constant for each unknown of a node.
        block_size: The consecutive unknowns at each node. By default it is read from the pattern.

    Examples:
        >>> import scipy.sparse
        >>> A = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(900, 900))
        >>> print(jaxcg.preconditioners.multigrid(A))
        multigrid (900 > 300 > 100 unknowns)

    Reference:
        Vaněk, Mandel and Brezina (1996), Algebraic multigrid by smoothed aggregation.
    """
    matrix = read(A, "multigrid")
    grid = _finest(matrix, near_null, block_size)
    levels: list[Level] = []
    shifts = np.zeros(matrix.size)
    operator = lambda csr: as_operator(csr.astype(matrix.dtype, copy=False))
    while grid.csr.shape[0] > _COARSEST:
        op = operator(grid.csr)
        unit, root = scaled(grid.csr)
        unit = unit.astype(np.complex64 if matrix.dtype.kind == "c" else np.float32)
        weights = (root**2 >= _NULL * shifts) / (largest_eigenvalue(unit) * root**2)
        found = aggregate(grid, unit) if len(levels) < _MOST_LEVELS else None
        del unit
        if found is None:
            levels.append(Level(op, weights, None))
            grid, shifts = grid._replace(csr=grid.csr[:0, :0]), shifts[:0]
            break
        T, shift = found[0], regularisation(matrix.dtype)
        coarse, smoothed = galerkin(grid.csr, T, weights, shift, 3 * matrix.csr.nnz)
        if not np.all(coarse.diagonal().real > 0):
            raise UnsolvableError(
                "`A` is not positive definite: `xᴴ A x <= 0` for a smooth `x`. Check its entries."
            )
        colours, places, mirrored = colouring(coarse)
        arrays: Any = operator(T), operator(T.conj().T.tocsr()), colours, places, mirrored
        transfer = Transfer(*arrays, colour_count=int(colours.max()) + 1, smoothed=smoothed)  # type: ignore[misc]
        levels.append(to_device(Level(op, weights, transfer), matrix.dtype))
        shifts = abs(T.conj().T @ ((shifts + shift * grid.csr.diagonal().real) * T.sum(axis=1)))
        grid = Grid(coarse, *found[1:])
    last = HostMatrix(grid.csr, matrix.dtype)
    positions = last.rows * last.size + last.csr.indices
    coarsest = _inverse_root(last.csr.toarray().astype(matrix.dtype), shifts, np)
    return to_device(Multigrid(matrix.source(), tuple(levels), coarsest, positions), matrix.dtype)  # type: ignore[arg-type]


def _finest(matrix: HostMatrix, near_null: Any, block_size: int | None) -> Grid:
    if near_null is not None:
        near_null = np.array(unmasked(jax.device_get(near_null), "near_null"))
        near_null = near_null[:, None] if near_null.ndim == 1 else near_null
        if near_null.ndim != 2 or len(near_null) != matrix.size or not near_null.size:
            raise ValueError(
                f"`near_null` must have shape ({matrix.size}, k), vectors as columns, but has "
                f"{near_null.shape}."
            )
        if not np.isfinite(near_null).all() or (near_null.dtype.kind == "c" and matrix.dtype.kind != "c"):
            raise ValueError("`near_null` must be finite, and real if `A` is.")
    if block_size is None:
        block_size = unknowns_per_node(matrix.csr, None if near_null is None else near_null.shape[1])
    block_size = count(block_size, "block_size")
    if not block_size or matrix.size % block_size:
        raise ValueError(f"`block_size` must divide the {matrix.size} unknowns, but is {block_size}.")
    if near_null is None:
        near_null = np.tile(np.eye(block_size), (matrix.size // block_size, 1))
    return Grid(matrix.csr, near_null.astype(matrix.csr.dtype), np.arange(matrix.size) // block_size)
