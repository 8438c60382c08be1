"""A stencil with variable coefficients, on the host or on the device, and its relation to a sparse matrix."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg.core.devices import namespace
from jaxcg.core.struct import pytree, static

Offset = tuple[int, ...]

# Three neighbours along each of three axes, and two more for each seam of a periodic one.
_MOST_DIAGONALS = 5**3
# A shape is first tried on so many entries.
_SAMPLE = 2000


@dataclasses.dataclass(frozen=True)
class Halo:
    """Inside `shard_map`, stands for an axis's `periodic`: beyond each end lies the next shard, if any."""

    axis_name: tuple[str, ...]
    wraps: bool

    def padded(self, x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
        count = lax.axis_size(self.axis_name)

        def edge(width: int, step: int) -> list[jax.Array]:
            pairs = [(k, (k + step) % count) for k in range(count) if self.wraps or 0 <= k + step < count]
            first = x.shape[axis] - width if step > 0 else 0
            part = lax.slice_in_dim(x, first, first + width, axis=axis)
            return [lax.ppermute(part, self.axis_name, pairs)] if width else []

        return lax.concatenate([*edge(before, 1), x, *edge(after, -1)], axis)


def _with_margins(
    x: Any, offsets: Sequence[Offset], periodic: Sequence[bool | Halo]
) -> tuple[Any, np.ndarray]:
    """Extend `x` as far as the offsets reach. Also return the corner at which each shifted copy starts."""
    before, after = (np.max(sign * np.array(offsets), axis=0, initial=0).tolist() for sign in (-1, 1))
    for axis, end in enumerate(periodic):
        if isinstance(end, Halo):
            x = end.padded(x, axis, before[axis], after[axis])
    for mode, wraps in ("wrap", True), ("constant", False):
        widths = [
            (b, a) if end == wraps else (0, 0) for b, a, end in zip(before, after, periodic, strict=True)
        ]
        x = namespace(x).pad(x, widths, mode) if np.any(widths) else x
    return x, np.add(offsets, before)


def shifted(x: Any, offsets: Sequence[Offset], periodic: Sequence[bool | Halo]) -> list[Any]:
    """Return `x[i + offset]` for each offset. Beyond an axis that is not periodic, `x` is zero."""
    wide, corners = _with_margins(x, offsets, periodic)
    if isinstance(x, np.ndarray):
        return [wide[tuple(map(slice, corner, corner + x.shape))] for corner in corners]
    return [lax.slice(wide, corner.tolist(), (corner + x.shape).tolist()) for corner in corners]


def shifted_stack(x: Any, offsets: Sequence[Offset], periodic: Sequence[bool | Halo]) -> Any:
    """Return `stack(shifted(...))`, by one gather of windows. A stack would take a kernel for each offset."""
    if isinstance(x, np.ndarray):
        return np.stack(shifted(x, offsets, periodic))
    wide, corners = _with_margins(x, offsets, periodic)
    numbers = lax.GatherDimensionNumbers(tuple(range(1, x.ndim + 1)), (), tuple(range(x.ndim)))
    return lax.gather(wide, corners.astype(np.int32), numbers, x.shape, mode="promise_in_bounds")


@pytree
class Stencil:
    """`(A x)[i] = Σₖ coefficients[k, i] x[i + offsets[k]]`, for points `i` of a grid."""

    coefficients: Any
    offsets: tuple[Offset, ...] = static()
    periodic: tuple[Any, ...] = static()

    @property
    def grid(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def centre(self) -> int:
        return self.offsets.index((0,) * len(self.periodic))

    def __matmul__(self, x: Any) -> Any:
        neighbours = shifted(x, self.offsets, self.periodic)
        return functools.reduce(operator.add, (self.coefficients[k] * y for k, y in enumerate(neighbours)))

    def having(self, coefficients: Any) -> "Stencil":
        return dataclasses.replace(self, coefficients=coefficients)

    def adjoint(self) -> "Stencil":
        """Return the conjugate transpose. With each offset the stencil must have its opposite."""
        aliases = lambda o: tuple(
            k % n if p is True else k for k, n, p in zip(o, self.grid, self.periodic, strict=True)
        )
        numbers = {aliases(o): k for k, o in enumerate(self.offsets)}
        opposite = lambda o: self.coefficients[numbers[aliases([-k for k in o])]]
        mirrors = [shifted(opposite(o), [o], self.periodic)[0] for o in self.offsets]
        return self.having(namespace(mirrors[0]).stack(mirrors).conj())

    def columns(self) -> np.ndarray:
        """Return for each coefficient the number of the point that it multiplies, or -1 beyond the grid."""
        points = np.arange(1, math.prod(self.grid) + 1, dtype=np.int32).reshape(self.grid)
        return np.stack(shifted(points, self.offsets, self.periodic)) - 1

    def numbered(self) -> Any:
        """Return a canonical CSR matrix of positions among the coefficients. No offsets may be aliases."""
        import scipy.sparse

        columns = self.columns().reshape(len(self.offsets), -1).T
        rows, ks = np.nonzero(columns >= 0)
        indptr = np.searchsorted(rows, np.arange(len(columns) + 1)).astype(np.int32)
        arrays = ks * len(columns) + rows, columns[rows, ks], indptr
        return scipy.sparse.csr_array(arrays, (len(columns),) * 2).sorted_indices()


def grids_for(size: int, diagonals: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield the grids of up to three axes whose strides lie beside these distances from the diagonal."""
    near = {int(k) + d for k in np.abs(diagonals) for d in (-1, 0, 1)}
    rows = sorted(m for m in near if 3 <= m <= size // 3 and size % m == 0)
    yield (size,)
    yield from ((size // m, m) for m in rows)
    for m, plane in itertools.product(rows, rows):
        if plane % m == 0 and plane >= 3 * m:
            yield size // plane, plane // m, m


def of_matrix(csr: Any, rows: np.ndarray) -> Stencil | None:
    """Find a grid on which the matrix joins adjacent points. The coefficients number its entries from 1."""
    size = csr.shape[0]
    diagonals = np.flatnonzero(np.bincount(csr.indices - rows + size)) - size
    if size < 3 or not 1 < len(diagonals) <= _MOST_DIAGONALS:
        return None
    sample = np.random.default_rng(0).integers(csr.nnz, size=_SAMPLE)
    for grid in grids_for(size, diagonals):
        if _steps(rows[sample], csr.indices[sample], grid) and (steps := _steps(rows, csr.indices, grid)):
            codes, periodic = steps
            present = np.bincount(codes, minlength=3 ** len(grid)) > 0
            present |= present[::-1]
            present[len(present) // 2] = True
            numbers = np.zeros((present.sum(), size), np.uint32)
            numbers[(np.cumsum(present) - 1)[codes], rows] = np.arange(1, csr.nnz + 1, dtype=np.uint32)
            offsets = itertools.compress(itertools.product((-1, 0, 1), repeat=len(grid)), present)
            return Stencil(numbers.reshape(-1, *grid), tuple(offsets), periodic)
    return None


def _steps(
    rows: np.ndarray, columns: np.ndarray, grid: tuple[int, ...]
) -> tuple[np.ndarray, tuple[bool, ...]] | None:
    """Return each entry's offset as a number in base 3, and which axes wrap; or None if a step is longer."""
    codes, periodic = np.zeros(len(rows), np.int8), []
    for length, position in zip(grid, np.indices(grid, np.int32).reshape(len(grid), -1), strict=True):
        steps = position[columns] - position[rows]
        wraps = np.flatnonzero(np.abs(steps) > 1)
        if np.any(np.abs(steps[wraps]) != length - 1):
            return None
        steps[wraps] = -np.sign(steps[wraps])
        codes = 3 * codes + steps.astype(np.int8) + 1
        periodic.append(bool(wraps.size))
    return codes, tuple(periodic)
