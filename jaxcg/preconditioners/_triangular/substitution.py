"""One triangular solve, `(I + N) x = b` for a strictly lower `N`, as a loop that XLA compiles natively.

Each trip updates a few consecutive rows from a few entries of `x`. XLA's CPU compiler turns a loop whose body
touches under 1 KiB, and has no scatter, into one function; any other costs some forty times as much.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.struct import pytree
from jaxcg.preconditioners._shared.matrix import look_up

# The rows and columns of a trip. Every height divides `ALIGNMENT`, and is at most the width plus one.
# With eight columns a trip takes fifty times as long in JAX 0.12.2.
_SHAPES = (1, 1), (1, 2), (1, 4), (1, 6), (2, 2), (2, 4), (2, 6), (3, 3), (3, 6), (4, 4), (4, 6)
ALIGNMENT = 12


@pytree
class Sweep:
    """The trips of a solve: trip `t` is `x[i : i + height] -= x[j] @ weights[t]`, with `i, *j = index[t]`.

    The inverse of the triangle inside each group of rows is multiplied into the weights, so the rows of a
    trip do not wait for each other. The group's own columns come in its first trip, while they hold `b`.
    """

    index: jax.Array
    weights: jax.Array
    sources: jax.Array
    inner_sources: jax.Array

    @classmethod
    def plan(cls, numbered: Any, is_complex: bool, like: tuple[int, ...] | None = None) -> "Sweep":
        """Lay out a strictly lower CSR pattern, whose entries are positions in the argument of `load`.

        Given the shape of other `weights`, keep that shape of a trip, and make at least as many trips.
        """
        least, width, height = like or (0, *_cheapest_shape(numbered, is_complex))
        panels = numbered.tobsr((height, 1))
        panels.sort_indices()
        lengths = np.diff(panels.indptr)
        trips = -(-lengths // width)
        # XLA unrolls a loop of one trip, and then overwrites entries of `x` that it has yet to read.
        trips[-1] += trips.sum() == 1
        trips[-1] += max(0, least - trips.sum())
        starts = np.repeat(np.arange(len(trips)) * height, trips)
        # Each group is stored backwards, which puts its own columns first.
        ends = (np.cumsum(trips) - trips) * width + panels.indptr[1:] - 1
        slots = np.repeat(ends, lengths) - np.arange(panels.indptr[-1])
        columns, sources = np.repeat(starts, width), np.zeros((len(starts) * width, height), np.int32)
        columns[slots], sources[slots] = panels.indices, panels.data[:, :, 0]
        below, beside = np.tril_indices(height, -1)
        inner = look_up(numbered, starts[:, None] + below, starts[:, None] + beside)
        index = np.column_stack([starts, columns.reshape(-1, width)]).astype(np.uint32)
        shape = len(starts), width, height
        return cls(index, np.zeros(shape), sources.reshape(shape), inner)  # type: ignore[arg-type]

    def load(self, entries: Any) -> "Sweep":
        """Fill in the entries of `N`, which follow a zero. A NumPy array is handled on the host."""
        xp = np if isinstance(entries, np.ndarray) else jnp
        panel, inner = entries[self.sources], entries[self.inner_sources]
        rows = [panel[..., r] for r in range(panel.shape[-1])]
        for k, (r, s) in enumerate(zip(*np.tril_indices(len(rows), -1), strict=True)):
            rows[r] = rows[r] - inner[:, k, None] * rows[s]
        return dataclasses.replace(self, weights=xp.stack(rows, axis=-1))


def substitute(index: jax.Array, weights: jax.Array, b: jax.Array) -> jax.Array:
    """Solve exactly, trip by trip. For the CPU only."""
    trips, width, height = weights.shape

    def trip(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        t, x = state
        at, panel = get(index, t)[0], get(weights, t)[0].astype(x.dtype)
        terms = [panel[w] * get(x, at[1 + w]) for w in range(width)]
        # Adding in pairs shortens the chain of operations that the next trip waits for.
        while len(terms) > 1:
            terms = [*terms[2:], terms[0] + terms[1]]
        return t + 1, put(x, at[0], get(x, at[0], height) - terms[0])

    return control_flow.while_loop(lambda state: state[0] < trips, trip, (np.uint32(0), b))[1] if trips else b


def relax(index: jax.Array, weights: jax.Array, b: jax.Array, sweeps: int) -> jax.Array:
    """Solve approximately, by Jacobi sweeps that run all trips at once. The map is always invertible."""
    starts, columns = index[:, :1].astype(np.int32), index[:, 1:].astype(np.int32)
    rows, inside = starts + np.arange(weights.shape[2], dtype=np.int32)[None], columns >= starts

    def subtract(target: jax.Array, x: jax.Array, chosen: jax.Array) -> jax.Array:
        terms = jnp.where(chosen[..., None], weights, 0).astype(x.dtype) * x[columns][..., None]
        return target.at[rows].add(-jnp.sum(terms, axis=1))

    x = start = subtract(b, b, inside)
    for _ in range(sweeps):
        x = subtract(start, x, ~inside)
    return x


def get(a: jax.Array, start: jax.Array, size: int = 1) -> jax.Array:
    """Return `a[start : start + size]`, in the form that a native loop allows."""
    return lax.dynamic_slice_in_dim(a, start, size, allow_negative_indices=False)


def put(a: jax.Array, start: jax.Array, values: jax.Array) -> jax.Array:
    """Overwrite `a` from `start` on, in the form that a native loop allows."""
    return lax.dynamic_update_slice_in_dim(a, values, start, 0, allow_negative_indices=False)


def cost(trips: int, width: int, height: int, is_complex: bool) -> float:
    """Estimate the time of a solve, in about nanoseconds: a trip has a fixed cost, and padding counts."""
    return trips * (5 + 0.6 * (width + height) + (1.6 if is_complex else 0.42) * width * height)


def shapes(is_complex: bool) -> list[tuple[int, int]]:
    """Return the possible rows and columns of a trip. Complex numbers take twice the room."""
    return [(rows, columns) for rows, columns in _SHAPES if not is_complex or (columns <= 4 and rows <= 2)]


def _cheapest_shape(numbered: Any, is_complex: bool) -> tuple[int, int]:
    panels = {height: numbered.tobsr((height, 1)) for height in dict(shapes(is_complex))}

    def time(shape: tuple[int, int]) -> float:
        height, width = shape
        return cost(np.sum(-(-np.diff(panels[height].indptr) // width)), width, height, is_complex)

    height, width = min(shapes(is_complex), key=time)
    return width, height
