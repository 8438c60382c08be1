"""Kernel matrices that are evaluated in tiles and never stored."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, positive_count, takes_host_values
from jaxcg.core.devices import set_up_platform
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.dense import Dense

# A tile of the first size stays in a CPU's last cache. On an accelerator each tile costs launches, so it
# takes as much memory as can be spared: 256 MB in float32.
_TILE_ENTRIES, _TILE_ENTRIES_ON_ACCELERATOR = 2**21, 2**26
# The rows of a tile if the size is not known: right for some 30,000 points.
_SYMBOLIC_TILE = 64
# A function with one of these may do much work on each point alone, or is a matrix product when batched.
_COSTLY = {"dot_general", "conv_general_dilated", "while", "scan", "cond", "gather", "scatter", "sort", "fft"}


@pytree
class Kernel(Operator):
    """`K + diag(shift)`, with `K[i, j] = function(points[i], others[j])`."""

    function: Staged
    points: PyTree
    shift: jax.Array
    tile: int = static()
    others: PyTree = None  # None stands for `points`

    @property
    def shape(self) -> tuple[int, int]:
        return _count(self.points), _count(self.points if self.others is None else self.others)

    def __call__(self, v: jax.Array) -> jax.Array:
        v, (n, columns), (points, others) = jnp.asarray(v), self.shape, self._both_sets()
        if v.shape[:1] != (columns,):
            raise ValueError(f"`v` must have {columns} rows, one for each point, but has shape {v.shape}.")
        tiles = -(-n // self.tile)
        padded = jnp.minimum(jnp.arange(tiles * self.tile), n - 1).reshape(tiles, self.tile)
        # Without the checkpoint, a derivative would keep every tile.
        rows = jax.checkpoint(lambda some: Dense(self._entries(some, others))(v))
        Kv = lax.map(rows, jax.tree.map(lambda a: a[padded], points)).reshape(-1, *v.shape[1:])[:n]
        if self.others is not None:
            return Kv
        dtype = self._with_shift(Kv.dtype)
        return Kv.astype(dtype) + self.shift.astype(dtype).reshape(-1, *[1] * (v.ndim - 1)) * v.astype(dtype)

    def diagonal(self) -> jax.Array:
        length = jax.core.min_dim(*self.shape)
        entries = jax.vmap(self.function)(*jax.tree.map(lambda a: a[:length], self._both_sets()))
        dtype = self._with_shift(tree.promote(entries.dtype, np.float32))
        return entries.astype(dtype) + self.shift.astype(dtype)

    def _with_shift(self, dtype: np.dtype) -> np.dtype:
        """A complex shift makes a result complex. No shift changes its precision."""
        return tree.promote(dtype, np.complex64) if jnp.iscomplexobj(self.shift) else dtype

    def _both_sets(self) -> tuple[PyTree, PyTree]:
        others = self.points if self.others is None else self.others
        return tree.cast(self.points, self.function.inputs[0]), tree.cast(others, self.function.inputs[1])

    def _entries(self, some: PyTree, others: PyTree) -> jax.Array:
        """Return the rows of `K` for `some` points."""
        operations = self.function.program.operations
        if operations & _COSTLY or not any(name.startswith("reduce") for name in operations):
            return jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))(some, others)

        # A sum over the coordinates is five to ten times quicker if their axis comes first, and not last.
        # `vmap` keeps them first only if both arguments have both of its axes.
        def for_all_pairs(a: jax.Array, new_axis: int) -> jax.Array:
            spread = jnp.expand_dims(jnp.moveaxis(a, 0, -1), new_axis)
            return jnp.broadcast_to(spread, (*a.shape[1:], _count(some), _count(others)))

        rows = jax.tree.map(lambda a: for_all_pairs(a, -1), some)
        columns = jax.tree.map(lambda a: for_all_pairs(a, -2), others)
        return jax.vmap(jax.vmap(self.function, -1, -1), -2, -2)(rows, columns)


def _count(points: PyTree) -> int:
    return jax.tree.leaves(points)[0].shape[0]


def _read_points(points: Any, name: str) -> PyTree:
    """Return arrays whose first axes count the points. A list or tuple of points is one array."""
    is_one_array = type(points) in (list, tuple) and len({np.shape(a) for a in points}) < 2
    points = as_vector(jnp.asarray(points) if is_one_array else points, name)
    shapes = [a.shape for a in jax.tree.leaves(points)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"`{name}` must have one or more points along its first axis, and as many in each of its arrays, "
            f"but has shape {jax.tree.map(jnp.shape, points)}."
        )
    return jax.tree.map(jnp.asarray, points)


@takes_host_values
def kernel(
    function: Callable[[PyTree, PyTree], jax.Array],
    points: Any,
    shift: Any = 0.0,
    *,
    others: Any = None,
    tile: int | None = None,
) -> Operator:
    """Return the matrix `K + diag(shift)`, with `K[i, j] = function(points[i], points[j])`.

    Each product evaluates `K` again, a few rows at a time, so it and its derivatives need memory in
    proportion to the number of points. A product with many columns costs little more than one with a single
    column: prefer `block_cg` and `vmap` to a loop.

    Args:
        function: A scalar function of two points. It may close over parameters that are differentiated.
        points: One point for each index of the first axis: an array, or a dict or other pytree of arrays. A
            plain list or tuple is read as a sequence of points, unless its arrays differ in shape.
            Integers become floats.
        shift: A scalar, or one for each point, such as the variance of the noise.
        others: A second set of points, for the columns: `K[i, j] = function(points[i], others[j])`. A
            Gaussian process predicts with this matrix. It takes no `shift`.
        tile: The number of rows evaluated at once. By default a tile has about two million entries on a CPU,
            and 64 million elsewhere.

    Examples:
        >>> K = jaxcg.operators.kernel(lambda s, t: jnp.minimum(s, t), jnp.array([1.0, 2.0]), shift=0.5)
        >>> print(K @ jnp.ones(2))
        [2.5 3.5]
    """
    if others is not None and (tree.is_traced(shift) or np.any(shift)):
        raise ValueError(
            "`shift` cannot go with `others`, since that matrix has no diagonal to raise. Leave it out."
        )
    points, shift = _read_points(points, "points"), as_vector(jnp.asarray(shift), "shift")
    others = None if others is None else _read_points(others, "others")
    n, columns = _count(points), points if others is None else others
    if shift.shape not in ((), (n,)):
        raise ValueError(f"`shift` must be a scalar or have shape ({n},), but has shape {shift.shape}.")
    staged = stage(function, *jax.tree.map(lambda a: a[0], (points, columns)), name="function")
    if getattr(staged.output, "shape", None) != ():
        raise ValueError(
            f"`function` must take two single points and return a scalar, but returns {staged.output}."
        )
    if tree.is_traced(tile):
        raise TypeError("`tile` must be a Python number, since it sets a shape. It is traced.")
    tile = None if tile is None else positive_count(tile, "tile")
    if jax.export.is_symbolic_dim(n) or jax.export.is_symbolic_dim(_count(columns)):
        return Kernel(staged, points, shift, tile or _SYMBOLIC_TILE, others)
    entries = _TILE_ENTRIES if set_up_platform() == "cpu" else _TILE_ENTRIES_ON_ACCELERATOR
    tiles = math.ceil(n / (tile or max(1, entries // _count(columns))))
    # Tiles of equal size need the least padding.
    return Kernel(staged, points, shift, math.ceil(n / tiles), others)
