"""Multigrid for a real stencil that joins adjacent points. It needs no indices: all is slices of arrays.

A level halves the axes along which the coupling is strong, one after another. Each point that is dropped
takes its value from its two neighbours on the axis, in the proportion of its links to them, and the coarse
stencil is Galerkin's (Ashby and Falgout, 1996). So a jump in the coefficients is followed after every
`refresh`.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.devices import by_platform, namespace
from jaxcg.core.struct import pytree, static
from jaxcg.preconditioners._multigrid.cycle import (
    Hierarchy,
    Level,
    central_scale,
    coarsest_order,
    inverse_root,
    regularisation,
)
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._shared.base import or_one
from jaxcg.preconditioners._stencil.stencil import Halo, Offset, Stencil, shifted, shifted_stack

# Chebyshev's steps for the upper three quarters of the spectrum, which absolute row sums bound by 1 exactly.
_OMEGAS = 3.2, 1.14
# Beyond this many iterations, aggregates that follow the coefficients are worth their more costly cycle.
MOST_ITERATIONS = 20
# Halving an axis divides its coupling by four, against the others'. An axis with less than this share of the
# strongest coupling is not halved on that level.
_STRONG = 0.4
# The golden ratio: its multiples, modulo 1, stay far from all earlier ones.
_GOLDEN = 0.618
# A link's share of its row's diagonal varies by less than this across a plain grid, boundaries included.
_PLAIN = 4


def _gap(length: int, periodic: Any) -> int:
    """Return where an axis of odd length gets a point of zeros, so that the two beside it are both kept.

    That is at a boundary, if there is one. Otherwise it moves from level to level: two points that stayed
    neighbours while all others drew apart would be coupled too strongly for the smoother.
    """
    return 1 + 2 * int(length // 2 * (_GOLDEN * length.bit_length() % 1)) if periodic else length


def _part(x: Any, axis: int, *bounds: int | None) -> Any:
    return x[(slice(None),) * axis + (slice(*bounds),)]


def _padded(x: Any, axis: int, before: int, after: int) -> Any:
    """Add zeros along an axis. A sum of such arrays fuses with its users, where a concatenation would not."""
    widths = [(before, after) if a == axis else (0, 0) for a in range(x.ndim)]
    if isinstance(x, np.ndarray):
        return np.pad(x, widths)
    return jax.lax.pad(x, np.zeros((), x.dtype), [(*width, 0) for width in widths])


def _even_and_odd(x: Any, axis: int, periodic: Any) -> tuple[Any, Any]:
    """Return the entries that are kept along `axis`, and as many that are dropped."""
    if (length := x.shape[axis]) % 2 == 0:
        return _part(x, axis, 0, None, 2), _part(x, axis, 1, None, 2)
    if (gap := _gap(length, periodic)) == length:
        return _part(x, axis, 0, None, 2), _padded(_part(x, axis, 1, None, 2), axis, 0, 1)

    def joined(first: Any, last: Any) -> Any:
        half = (length + 1) // 2
        return _padded(first, axis, 0, half - first.shape[axis]) + _padded(
            last, axis, half - last.shape[axis], 0
        )

    return (
        joined(_part(x, axis, 0, gap, 2), _part(x, axis, gap, None, 2)),
        joined(_part(x, axis, 1, gap, 2), _part(x, axis, gap + 1, None, 2)),
    )


def _next(x: Any, axis: int, step: int, periodic: Any) -> Any:
    """Return `x[i + step]` along an axis, for a step of 1 or -1."""
    if isinstance(periodic, Halo):
        offset = tuple(step * (a == axis) for a in range(x.ndim))
        return shifted(x, [offset], [a == axis and periodic for a in range(x.ndim)])[0]
    length = x.shape[axis]
    cut = step % length if length > 1 else int(step > 0)
    to_front = _padded(_part(x, axis, cut, None), axis, 0, cut)
    to_back = _padded(_part(x, axis, cut), axis, length - cut, 0)
    return to_front + to_back if periodic else to_front if step > 0 else to_back


def _by_stacking(even: Any, odd: Any, axis: int) -> Any:
    shape = *even.shape[:axis], 2 * even.shape[axis], *even.shape[axis + 1 :]
    return namespace(even).stack([even, odd], axis + 1).reshape(shape)


def _by_padding(even: jax.Array, odd: jax.Array, axis: int) -> jax.Array:
    def spread(x: jax.Array, first: int) -> jax.Array:
        widths = [(first, 1 - first, 1) if a == axis else (0, 0, 0) for a in range(x.ndim)]
        return jax.lax.pad(x, np.zeros((), x.dtype), widths)

    return spread(even, 0) + spread(odd, 1)


@functools.partial(jax.jit, static_argnums=2)
def _interleaved(even: jax.Array, odd: jax.Array, axis: int) -> jax.Array:
    """Padding fuses into the smoother on an accelerator. The CPU would divide each index."""
    stacking, padding = (functools.partial(form, axis=axis) for form in (_by_stacking, _by_padding))
    return by_platform(even, odd, cpu=stacking, default=padding)


@pytree
class Halving:
    """Interpolation along an axis of `length` points: the point `2 i + 1` is `left x[i] + right x[i + 1]`."""

    weights: Any  # `left` and `right`, stacked
    axis: int = static()
    length: int = static()
    periodic: Any = static()

    def prolong(self, x: Any) -> Any:
        left, right = self.weights
        odd = left * x + right * _next(x, self.axis, 1, self.periodic)
        both = (_by_stacking if isinstance(x, np.ndarray) else _interleaved)(x, odd, self.axis)
        if self.length % 2 == 0 or (gap := _gap(self.length, self.periodic)) == self.length:
            return _part(both, self.axis, self.length)
        first, last = _part(both, self.axis, gap), _part(both, self.axis, gap + 1, None)
        return _padded(first, self.axis, 0, self.length - gap) + _padded(last, self.axis, gap, 0)

    def restrict(self, r: Any) -> Any:
        even, odd = _even_and_odd(r, self.axis, self.periodic)
        left, right = self.weights
        return even + left * odd + _next(right * odd, self.axis, -1, self.periodic)


@pytree
class Transfer:
    """The halvings between two levels, as a restriction or as its transpose.

    Points that are not `occupied`, whose rows are empty, neither give nor take values. None stands for all.
    """

    halvings: tuple[Halving, ...]
    occupied: Any
    restricts: bool = static()

    def __matmul__(self, x: Any) -> Any:
        x = self._masked(x) if self.restricts else x
        for number, halving in enumerate(self.halvings if self.restricts else self.halvings[::-1]):
            x = (halving.restrict if self.restricts else halving.prolong)(fusion_barrier(x) if number else x)
        return x if self.restricts else self._masked(x)

    def _masked(self, x: Any) -> Any:
        return x if self.occupied is None else namespace(x).where(self.occupied, x, 0)


def _halve(A: Stencil, axis: int) -> tuple[Halving, Stencil]:
    """Return the interpolation `P` along `axis`, and `Pᵀ A P`."""
    xp, length, wraps = namespace(A.coefficients), A.grid[axis], A.periodic[axis]
    along = lambda offset, step: (*offset[:axis], step, *offset[axis + 1 :])
    # The stencil is a sum of tridiagonal matrices along the axis, one for each offset across it.
    across = sorted({along(offset, 0) for offset in A.offsets})
    offsets = [along(offset, step) for step in (-1, 0, 1) for offset in across]
    evens, odds = (
        _reordered(A.having(part), offsets).reshape(3, len(across), *part.shape[1:])
        for part in _even_and_odd(A.coefficients, axis + 1, wraps)
    )
    (even_before, even, even_after), (odd_before, odd, odd_after) = evens, odds
    sums = fusion_barrier(_total(odds, axis=1))
    pulls = xp.maximum(-sums[::2], 0)
    total = xp.maximum(sums[1], pulls[0] + pulls[1])
    left, right = weights = fusion_barrier(pulls / xp.where(total > 0, total, 1)[None])
    both = shifted_stack(weights, [(0, *offset) for offset in across], (False, *A.periodic))
    to_left, to_right = both[:, 0], both[:, 1]
    # The two points beside a gap reach each other directly.
    seam = (length % 2 * (np.arange(left.shape[axis]) == _gap(length, wraps) // 2)).astype(left.dtype)
    seam = seam.reshape([-1 if a == axis + 1 else 1 for a in range(odd.ndim)])
    before = lambda x: _next(x, axis + 1, -1, wraps)
    odd_left, odd_right = odd_before + odd * to_left, odd_after + odd * to_right
    coarse = [
        even_before * before(to_left + seam) + before(right[None] * odd_left),
        even
        + even_before * before(to_right)
        + even_after * to_left
        + left[None] * odd_left
        + before(right[None] * odd_right),
        even_after * (to_right + seam) + left[None] * odd_right,
    ]
    return Halving(weights, axis, length, wraps), Stencil(
        fusion_barrier(xp.concatenate(coarse)), tuple(offsets), A.periodic
    )


def _total(x: Any, axis: int = 0) -> Any:
    """Sum over a short axis. Written out, the sum fuses with what computes its terms."""
    return (
        x.sum(axis)
        if isinstance(x, np.ndarray)
        else functools.reduce(operator.add, jnp.unstack(x, axis=axis))
    )


def _reordered(A: Stencil, offsets: list[Offset]) -> Any:
    """Return the coefficients for these offsets, zero for those that `A` lacks."""
    rows = np.array([A.offsets.index(o) if o in A.offsets else -1 for o in offsets])
    # One gather compiles far sooner than a slice for each offset.
    return namespace(A.coefficients).where(
        np.expand_dims(rows >= 0, tuple(range(1, 1 + len(A.grid)))), A.coefficients[rows], 0
    )


def links(A: Stencil) -> Any:
    """Return for each offset the mean of its negated coefficients over the diagonal."""
    xp, sizes = namespace(A.coefficients), abs(A.coefficients[A.centre])
    inverse = 1 / xp.where(sizes > 0, sizes, xp.inf)
    return xp.stack([(-A.coefficients[k] * inverse).mean() for k in range(len(A.offsets))])


def strong_axes(strengths: np.ndarray, grid: Any) -> tuple[int, ...]:
    """Return the axes to halve, given the sum of the `links` along each."""
    strengths = np.where(np.array(grid) > 2, np.maximum(strengths, 0), -1)
    return tuple(np.flatnonzero(~(strengths < _STRONG * strengths.max()) & (np.array(grid) > 2)).tolist())


def coarsen(A: Stencil, shifts: Any, axes: Sequence[int], is_finest: bool) -> tuple[Level, Stencil, Any]:
    """Return a level, the next stencil, and the diagonal that `regularisation` has added to that."""
    sums = abs(A.coefficients).sum(axis=0)
    weights = 1 / or_one(sums)
    share = regularisation(sums.dtype)
    raised = (1 + share * (np.arange(len(A.offsets)) == A.centre)).astype(sums.dtype)
    coarse, halvings = A.having(A.coefficients * raised.reshape(-1, *(1 for _ in A.grid))), []
    for axis in axes:
        halving, coarse = _halve(coarse, axis)
        halvings.append(halving)
    occupied = sums > 0 if is_finest else None
    restrict, prolong = (Transfer(tuple(halvings), occupied, restricts) for restricts in (True, False))
    level = Level(A, weights, restrict, prolong, _OMEGAS)
    return level, coarse, restrict @ (shifts + share * A.coefficients[A.centre])


def hierarchy(A: Stencil, halved: Sequence[Sequence[int]] | None = None, shifts: Any = 0.0) -> Hierarchy:
    """Build the levels. Under `jit`, the axes that are `halved` on each must be given."""
    xp = namespace(A.coefficients)
    scale, order = central_scale(A.coefficients[A.centre]), coarsest_order(A.coefficients.size)
    A, levels = A.having(A.coefficients * (1 / scale)), []  # type: ignore[var-annotated]
    shifts = xp.zeros_like(A.coefficients[0]) + shifts / scale
    while math.prod(A.grid) > order if halved is None else len(levels) < len(halved):
        axes = strong_axes(links(A) @ np.abs(A.offsets), A.grid) if halved is None else halved[len(levels)]
        level, A, shifts = coarsen(A, shifts, axes, is_finest=not levels)
        levels.append(level)
    return Hierarchy(tuple(levels), inverse_root(_dense(A), shifts.ravel(), is_finest=not levels), scale)


def refreshed(old: Hierarchy, A: Stencil) -> Hierarchy:
    """Build the levels again, on the grids and in the precision of the `old` ones."""
    halved = [[halving.axis for halving in level.restrict.halvings] for level in old.levels]
    return hierarchy(A, halved).rounded(old.coarsest.dtype)


def suits(A: Stencil) -> bool:
    return A.coefficients.dtype.kind != "c" and np.abs(A.offsets).max() == 1 and len(A.grid) <= 3


def _dense(A: Stencil) -> Any:
    size = math.prod(A.grid)
    # What lies beyond the grid goes to a last column.
    at = np.arange(size).reshape(A.grid)[None], A.columns() % (size + 1)
    if namespace(A.coefficients) is jnp:
        return jnp.zeros((size, size + 1), A.coefficients.dtype).at[at].add(A.coefficients)[:, :size]
    np.add.at(dense := np.zeros((size, size + 1), A.coefficients.dtype), at, A.coefficients)
    return dense[:, :size]


def is_plain(A: Stencil) -> bool:
    """Tell whether a stencil is so like a Laplacian of smooth coefficients that it needs no trial."""
    xp, diagonal = namespace(A.coefficients), A.coefficients[A.centre]
    for k, offset in enumerate(A.offsets):
        if k != A.centre:
            inside = shifted(xp.ones_like(diagonal), [offset], A.periodic)[0] > 0
            shares = -A.coefficients[k] / xp.where(diagonal > 0, diagonal, 1)
            least, largest = xp.where(inside, shares, xp.inf).min(), shares.max()
            if np.count_nonzero(offset) > 1 or not 0 < largest <= _PLAIN * least:
                return False
    return True


def describe(found: Hierarchy) -> str:
    grids = [
        " × ".join(map(str, level.weights.shape[-len(level.matrix.periodic) :])) for level in found.levels
    ]
    return f"multigrid ({' > '.join([*grids, str(found.coarsest.shape[-1])])} unknowns)"
