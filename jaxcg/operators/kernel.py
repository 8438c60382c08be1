"""Kernel matrices that are evaluated in tiles and never stored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, positive_count, takes_host_values
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import pytree, static
from jaxcg.operators.base import Operator
from jaxcg.operators.dense import Dense

# A tile of this many entries stays in a CPU's last cache, and is enough work to fill an accelerator.
_TILE_ENTRIES = 2**21
# The rows of a tile if the size is not known: right for some 30,000 points.
_SYMBOLIC_TILE = 64


@pytree
class Kernel(Operator):
    """`K + diag(shift)` with `K[i, j] = function(points[i], points[j])`."""

    function: Staged
    points: jax.Array
    shift: jax.Array
    tile: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.points.shape[0], self.points.shape[0]

    def __call__(self, v: jax.Array) -> jax.Array:
        v, n = jnp.asarray(v), self.points.shape[0]
        if v.shape[:1] != (n,):
            raise ValueError(f"`v` must have {n} rows, one for each point, but has shape {v.shape}.")
        points = self._points()
        tiles = -(-n // self.tile)
        padded = points[jnp.minimum(jnp.arange(tiles * self.tile), n - 1)]

        # Without the checkpoint, a derivative would keep every tile.
        @jax.checkpoint
        def rows(some: jax.Array) -> jax.Array:
            return Dense(jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))(some, points))(v)

        Kv = lax.map(rows, padded.reshape(tiles, self.tile, *points.shape[1:])).reshape(-1, *v.shape[1:])[:n]
        return Kv + (self.shift.astype(Kv.dtype).reshape(-1, *[1] * (v.ndim - 1)) * v.astype(Kv.dtype))

    def diagonal(self) -> jax.Array:
        entries = jax.vmap(self.function)(self._points(), self._points())
        return entries + self.shift.astype(entries.dtype)

    def _points(self) -> jax.Array:
        return tree.cast(self.points, self.function.inputs[0])


@takes_host_values
def kernel(
    function: Callable[[jax.Array, jax.Array], jax.Array],
    points: Any,
    shift: Any = 0.0,
    *,
    tile: int | None = None,
) -> Operator:
    """Return the matrix `K + diag(shift)`, with `K[i, j] = function(points[i], points[j])`.

    Each product evaluates `K` again, a few rows at a time, so it and its derivatives need memory in
    proportion to the number of points. A product with many columns costs little more than one with a single
    column: prefer `block_cg` and `vmap` to a loop.

    Args:
        function: A scalar function of two points. It may close over parameters that are differentiated.
        points: One point for each index of the first axis.
        shift: A scalar, or one for each point, such as the variance of the noise.
        tile: The number of rows evaluated at once. By default a tile has about two million entries.

    Examples:
        >>> K = jaxcg.operators.kernel(lambda s, t: jnp.minimum(s, t), jnp.array([1.0, 2.0]), shift=0.5)
        >>> print(K @ jnp.ones(2))
        [2.5 3.5]
    """
    points, shift = as_vector(jnp.asarray(points), "points"), as_vector(jnp.asarray(shift), "shift")
    if points.ndim == 0 or points.shape[0] == 0:
        raise ValueError(
            f"`points` must have one or more points along its first axis, but has shape {points.shape}."
        )
    n = points.shape[0]
    if shift.shape not in ((), (n,)):
        raise ValueError(f"`shift` must be a scalar or have shape ({n},), but has shape {shift.shape}.")
    staged = stage(function, points[0], points[0], name="function")
    if getattr(staged.output, "shape", None) != ():
        raise ValueError(
            f"`function` must take two single points and return a scalar, but returns {staged.output}."
        )
    if jax.export.is_symbolic_dim(n):
        return Kernel(staged, points, shift, _SYMBOLIC_TILE if tile is None else positive_count(tile, "tile"))
    rows = max(1, _TILE_ENTRIES // n) if tile is None else positive_count(tile, "tile")
    return Kernel(staged, points, shift, -(-n // -(-n // rows)))
