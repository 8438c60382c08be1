"""The stencil of a linear function, from its products with regularly spaced unit entries (Curtis, Powell and
Reid, 1974).
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import namespace, placed
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree
from jaxcg.operators import Operator
from jaxcg.preconditioners._shared.barrier import fusion_barrier
from jaxcg.preconditioners._stencil.split import Split
from jaxcg.preconditioners._stencil.stencil import Offset, Stencil, grids_for, shifted

# Sixth-order differences reach three points to each side. Two dimensions of that, or three of fourth order,
# with up to three unknowns at each point, stay within this many products.
_FARTHEST, _MOST_PRODUCTS = 3, 400
# Unit vectors show the reach. Several, because a masked point shows none.
_IMPULSES = 6
# A product may be out by this many roundings of its terms.
_ROUNDINGS = 256
# Loose enough for coefficients that were computed in single precision.
_ASYMMETRY = 1e-4


class NoStencilError(ValueError):
    """A function is not a stencil on one array, or not a symmetric one. The message says why."""


@dataclasses.dataclass(frozen=True)
class Shape:
    """What is fixed about a stencil. Along each axis it reaches `reach` points to either side, or all."""

    grid: tuple[int, ...]
    reach: tuple[int, ...]
    offsets: tuple[Offset, ...]
    periodic: tuple[bool, ...]
    split: Split | None

    def colouring(self) -> tuple[list[np.ndarray], int]:
        """Colour the points so that no row of the stencil meets a colour twice.

        Returns:
            For each axis a number for each index, and the count of colours. A point's colour is the sum of
            its numbers, modulo that count.
        """
        if (found := self._colouring_of_a_cross()) is not None:
            return found
        numbers, count = [], 1
        for length, reach, wraps in zip(self.grid, self.reach, self.periodic, strict=True):
            window = 2 * reach + 1
            runs = np.array_split(range(length), max(1, length // window))
            own = (
                np.concatenate([np.arange(len(run)) for run in runs]) if wraps else np.arange(length) % window
            )
            numbers.append(count * own)
            count *= int(own.max()) + 1
        return numbers, count

    def _colouring_of_a_cross(self) -> tuple[list[np.ndarray], int] | None:
        """Along each axis the colour has a step of its own; or two, mixed so that a ring closes."""
        steps = np.cumsum([1, *(1 + wraps for wraps in self.periodic)])
        count = 2 * int(steps[-1]) - 1
        if np.abs(self.offsets).sum(axis=1).max() > 1 or np.any(np.less(self.grid, count) & self.periodic):
            return None
        numbers = []
        for length, step, wraps in zip(self.grid, steps, self.periodic, strict=False):
            index = np.arange(length)
            numbers.append((step * index + np.minimum(index, wraps * (-length * step % count))) % count)
        return numbers, count


def _product(op: Operator, like: PyTree, x: jax.Array) -> jax.Array:
    """Apply `op` to an array that has the size of the one leaf of `like`."""
    (y,) = jax.tree.leaves(op(jax.tree.map(lambda leaf: x.reshape(leaf.shape), like)))
    return y.reshape(x.shape).astype(x.dtype)


@compiled
def probe(op: Operator, like: PyTree, shape: Shape) -> Stencil:
    """Return the coefficients. `like` holds zeros, which give the vectors' type and sharding."""
    op, zeros = lax.stop_gradient(op), jax.tree.leaves(like)[0].reshape(shape.grid)
    numbers, count = shape.colouring()

    def colours(offsets: np.ndarray) -> jax.Array:
        """Return for each offset and point the colour that it meets; or `count`, beyond the grid."""
        total, inside = jnp.zeros((), np.int32), jnp.ones((), bool)
        for axis, (own, wraps) in enumerate(zip(numbers, shape.periodic, strict=True)):
            others = tuple(1 + a for a in range(len(numbers)) if a != axis)
            ends = np.expand_dims(np.arange(len(own)) + offsets[:, axis, None], others)
            total += own[ends % len(own)].astype(np.int32)
            inside &= wraps | ((ends >= 0) & (ends < len(own)))
        return jnp.where(inside, total % count, count).astype(np.int16)

    own, met = colours(np.zeros((1, len(numbers)), int))[0], colours(np.array(shape.offsets))
    stored = fusion_barrier if shape.split is None else lambda v: v

    def add(colour: jax.Array, coefficients: jax.Array) -> jax.Array:
        product = _product(op, like, jnp.where(own == colour.astype(np.int16), 1, zeros))
        return jnp.where(met == colour.astype(np.int16), stored(product)[None], coefficients)

    found = control_flow.repeat(count, add, lax.broadcast(zeros, (len(shape.offsets),)))
    return Stencil(
        placed(found, shape.split and shape.split.sharding(found.ndim)), shape.offsets, shape.periodic
    )


def _whole(v: jax.Array, sharding: Any) -> jax.Array:
    """Replicate a small result, so that every process can read it."""
    return placed(v, sharding and sharding.update(spec=jax.P()))


def two_way(A: Stencil) -> Stencil:
    """Drop the links that lead one way only, as to a boundary whose own rows are those of the identity."""
    mirror = A.adjoint().coefficients
    return A.having(
        namespace(mirror).where((mirror == 0) | (A.coefficients == 0), 0, (A.coefficients + mirror) / 2)
    )


@compiled
def _responses(op: Operator, like: PyTree, sharding: Any) -> jax.Array:
    """Tell which entries each of a few unit vectors reaches, counted cyclically from its own."""
    zeros = jax.tree.leaves(like)[0]
    points = np.random.default_rng(0).integers(zeros.shape, size=(_IMPULSES, zeros.ndim))
    points[0] = 0

    def mark(number: jax.Array, found: list[jax.Array]) -> list[jax.Array]:
        point, unit = jnp.asarray(points, np.int32)[number], jnp.ones((), bool)
        for axis in range(zeros.ndim):
            unit &= lax.broadcasted_iota(np.int32, zeros.shape, axis) == point[axis]
        y = abs(_product(op, like, jnp.where(unit, 1, zeros)))
        reached = y > jnp.finfo(y.dtype).eps * y.max()
        along = (
            _whole(reached.any(axis=[a for a in range(y.ndim) if a != axis]), sharding)
            for axis in range(y.ndim)
        )
        return [
            old | jnp.roll(new, -point[axis])
            for axis, (old, new) in enumerate(zip(found, along, strict=True))
        ]

    return control_flow.repeat(_IMPULSES, mark, [jnp.zeros(length, bool) for length in zeros.shape])  # type: ignore[return-value]


@compiled
def _examine(op: Operator, like: PyTree, A: Stencil, split: Split | None) -> list[jax.Array]:
    """Tell whether `A` is the function, and is symmetric; and where along each axis an offset is used."""
    zeros, sharding = jax.tree.leaves(like)[0].reshape(A.grid), split and split.sharding(len(A.grid))
    trials = [
        (v, _product(op, like, v)) for v in (placed(tree.noise(zeros, seed), sharding) for seed in (1, 2))
    ]
    if split is None:
        verdicts = _verdicts(A, trials)
    else:
        verdicts = split.stack(lambda _, A, trials: _verdicts(split.local(A), trials), None, A, trials).all(
            axis=0
        )
    used, axes = A.coefficients != 0, range(1, A.coefficients.ndim)
    along = (used.any(axis=[a for a in axes if a != axis]) for axis in axes)
    return [_whole(found, sharding) for found in (verdicts, *along)]


def _verdicts(A: Stencil, trials: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
    sizes, eps = A.having(abs(A.coefficients)), jnp.finfo(A.coefficients.dtype).eps
    same = jnp.stack([jnp.all(abs(y - A @ v) <= _ROUNDINGS * eps * (sizes @ abs(v))) for v, y in trials])
    mirror, rows = A.adjoint().coefficients, sizes.coefficients.sum(axis=0, keepdims=True)
    symmetric = (mirror == 0) | (A.coefficients == 0) | (abs(A.coefficients - mirror) <= _ASYMMETRY * rows)
    return jnp.stack([same.all(), symmetric.all()])


def has_one_way_links(A: Stencil) -> bool:
    """Tell whether `two_way` would drop more of a stencil on the host than the links of a boundary."""
    is_link, is_mirrored = A.coefficients != 0, A.adjoint().coefficients != 0
    is_link[A.centre] = is_mirrored[A.centre] = False
    # A boundary point has no links in its row, or none in its column.
    is_inner = is_link.any(axis=0) & is_mirrored.any(axis=0)
    return bool(
        np.any(is_link & ~is_mirrored & is_inner & np.stack(shifted(is_inner, A.offsets, A.periodic)))
    )


def recover(op: Operator, like: PyTree, sharding: Any) -> tuple[Shape, Stencil, bool]:
    """Find the stencil of a concrete function, not yet `two_way`, and check it on random vectors.

    The last result tells whether each link that leads both ways is symmetric.
    """
    leaves = jax.tree.leaves(like)
    reached = [np.flatnonzero(found) for found in jax.device_get(_responses(op, like, sharding=sharding))]
    distances = [
        np.minimum(found, length - found) for found, length in zip(reached, leaves[0].shape, strict=True)
    ]
    for grid, reach in _guesses(leaves[0].shape, distances):
        steps = [range(-min(r, (n - 1) // 2), min(r, n // 2) + 1) for r, n in zip(reach, grid, strict=True)]
        split = sharding and Split.of(sharding, grid)
        shape = Shape(grid, reach, tuple(itertools.product(*steps)), (True,) * len(grid), split)
        if max(reach) > _FARTHEST or shape.colouring()[1] > _MOST_PRODUCTS:
            continue
        if split and np.any(
            (split.counts > 1)
            & (
                (grid % split.counts > 0)
                | (grid // split.counts < np.array(reach))
                | (grid <= 2 * np.array(reach))
            )
        ):
            raise NoStencilError("its shards are not boxes of the grid, as thick as the stencil reaches")
        # Most stencils are crosses, which take a fraction of the memory.
        cross = tuple(o for o in shape.offsets if np.count_nonzero(o) < 2)
        for offsets in dict.fromkeys([cross, shape.offsets]):
            A = probe(op, like, shape=(tried := dataclasses.replace(shape, offsets=offsets)))
            (same, symmetric), *used = jax.device_get(_examine(op, like, A, split=split))
            if same:
                return *_narrowed(tried, A, used), bool(symmetric)
    raise NoStencilError("it is not local: no stencil of a few points gives its products with random vectors")


def _guesses(shape: tuple[int, ...], distances: list[np.ndarray]) -> Any:
    """Yield grids, and the reach along their axes."""
    reach = tuple(max(int(d.max(initial=0)), int(n > 1)) for d, n in zip(distances, shape, strict=True))
    yield shape, reach
    if len(shape) == 1 and 0 < len(distances[0]) <= _MOST_PRODUCTS:
        # The function may reshape a flat vector.
        for grid in itertools.islice(grids_for(shape[0], distances[0]), 1, None):
            steps = np.array(np.unravel_index(distances[0], grid)).T
            # A step back borrows from the axis before it.
            if np.minimum(steps, grid - steps).max() <= 2:
                yield grid, (1,) * len(grid)


def _narrowed(shape: Shape, A: Stencil, used: list[np.ndarray]) -> tuple[Shape, Stencil]:
    """Leave out the offsets and seams that have no coefficient."""
    offsets, grid = np.array(shape.offsets), shape.grid
    present = {
        tuple(sign * o % grid)
        for o in offsets[used[0].any(axis=1) | ~offsets.any(axis=1)]
        for sign in (1, -1)
    }
    kept = [k for k, o in enumerate(offsets) if tuple(o % grid) in present]

    def wraps(axis: int) -> bool:
        ends = np.arange(grid[axis]) + offsets[:, axis, None]
        return grid[axis] <= 2 * shape.reach[axis] or bool(
            np.any(used[axis] & ((ends < 0) | (ends >= grid[axis])))
        )

    shape = dataclasses.replace(
        shape, offsets=tuple(shape.offsets[k] for k in kept), periodic=tuple(map(wraps, range(len(grid))))
    )
    coefficients = (
        A.coefficients if len(kept) == len(offsets) else jnp.stack([A.coefficients[k] for k in kept])
    )
    return shape, Stencil(coefficients, shape.offsets, shape.periodic)
