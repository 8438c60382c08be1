"""Pytrees as vectors: the operations that reduce over all entries, and so over all devices."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.control_flow import inside_shard_map, varying_axes
from jaxcg.core.devices import by_platform, single_cpu
from jaxcg.core.struct import PyTree, pytree, static

# See `_folded`. Below these sizes a reduction is quick anyway, and above them its threads pay.
_FOLDED_SIZES = range(33, 2**15)
# From this size on, a plain sum on the CPU is a call to a library, with nothing to compile.
_LIBRARY_SUM = 2**12
# Up to this size any reduction on the CPU is one loop, which fuses with its neighbours.
_ONE_LOOP = 32
# Up to this size a sum that adds its terms in order is as quick, and nearly as accurate, as any other.
_SHORT = 256


@pytree
class Space:
    """An inner product, and the `shard_map` axes that a vector spans.

    A complex entry counts as two real ones, so `dot` is real. Reductions that do not depend on each other
    need no special care: XLA merges their all-reduces into one.
    """

    inner: Callable[[PyTree, PyTree], jax.Array] | None = None
    axis_name: Hashable | None = static(default=None)
    compiles_quickly: bool = static(default=False)

    def quick_to_compile(self) -> "Space":
        """Return the space with its sums in the form that compiles soonest, not in the quickest to run."""
        return dataclasses.replace(self, compiles_quickly=True)

    def dot(self, u: PyTree, v: PyTree) -> jax.Array:
        """Return the real part of `⟨u, v⟩`, in float32 or wider."""
        dtype = tree.scalar_dtype(v)
        if self.inner is not None:
            return self.sum(jnp.real(self.inner(u, v)).astype(dtype))
        # `vdot` compiles to the same as a sum of products, but refuses explicit mesh axes.
        products = jax.tree.map(_real_products, u, v)
        parts = [part.astype(dtype) for part in _sums(products, self.compiles_quickly)]
        return self.sum(*parts) if parts else jnp.zeros((), dtype)

    def dots(self, *pairs: tuple[PyTree, PyTree]) -> list[jax.Array]:
        """Return `dot` of each pair. Short vectors share one kernel, and on a GPU all vectors do."""
        if self.inner is not None or not jax.tree.leaves(pairs):
            return [self.dot(*pair) for pair in pairs]

        def together(pairs: Any) -> list[jax.Array]:
            terms = zip(
                *(jax.tree.leaves(jax.tree.map(_real_products, *pair)) for pair in pairs), strict=True
            )
            add = lambda a, b: tuple(map(lax.add, a, b))
            sums = (lax.reduce(t, (np.zeros((), t[0].dtype),) * len(t), add, range(t[0].ndim)) for t in terms)
            if self.axis_name is None and _are_short(pairs):
                return [total.astype(tree.scalar_dtype(pairs)) for total in next(sums)]
            return list(self.sum(*(jnp.stack(part).astype(tree.scalar_dtype(pairs)) for part in sums)))

        apart = lambda pairs: [self.dot(*pair) for pair in pairs]
        if self.axis_name is None and _are_short(pairs):
            return together(pairs)
        return by_platform(pairs, cuda=together, rocm=together, default=apart)

    # Here so that a space of NumPy arrays can run the same recurrence.
    axpy = staticmethod(tree.axpy)

    def ratio(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Return `ratio(a, b)`."""
        return ratio(a, b)

    def max_abs(self, v: PyTree) -> jax.Array:
        """Return the largest magnitude, infinite if any entry is not finite. It has no derivative."""
        dtype = tree.scalar_dtype(v)
        largest = jnp.zeros((), dtype)
        for terms in (_magnitudes(leaf, dtype) for leaf in jax.tree.leaves(lax.stop_gradient(v))):
            largest = jnp.maximum(
                largest,
                _largest(terms) if _is_whole(terms) and terms.size > _ONE_LOOP else jnp.max(terms, initial=0),
            )
        axes = self._axes_to_reduce(largest)
        return lax.pmax(largest, axes) if axes else largest

    def maxima(self, *vectors: PyTree) -> list[jax.Array]:
        """Return `max_abs` of each vector. Short ones share one kernel."""
        if self.axis_name is not None or not _are_short([(v,) for v in vectors]):
            return list(map(self.max_abs, vectors))
        dtype = tree.scalar_dtype(vectors)
        terms = tuple(_magnitudes(a, dtype) for a in jax.tree.leaves(lax.stop_gradient(vectors)))
        larger = lambda a, b: tuple(map(lax.max, a, b))
        return list(lax.reduce(terms, (np.zeros((), dtype),) * len(terms), larger, range(terms[0].ndim)))

    def norm(self, v: PyTree) -> jax.Array:
        """Return `‖v‖` without overflow or underflow, at the price of a second pass."""
        return self.norm_and_max_abs(v)[0]

    def norm_and_max_abs(self, v: PyTree) -> tuple[jax.Array, jax.Array]:
        """Return `norm(v)`, and `max_abs(v)`, which that needs anyway."""
        unit = power_of_two(largest := self.max_abs(v))
        scaled = tree.scale(over_power_of_two(largest), tree.widen(v))
        return unit * jnp.sqrt(self.quick_to_compile().dot(scaled, scaled)), largest

    def sum(self, *parts: jax.Array) -> jax.Array:
        """Add up arrays of one shape, and also over the shards those that differ between shards."""
        groups: dict[tuple[Any, ...], jax.Array] = {}
        for part in parts:
            axes = self._axes_to_reduce(part)
            groups[axes] = groups[axes] + part if axes in groups else part
        totals = [lax.psum(part, axes) if axes else part for axes, part in groups.items()]
        return functools.reduce(operator.add, totals)

    def size(self, v: PyTree) -> int:
        """Count the entries of `v` on all shards."""
        return sum(
            a.size * math.prod(map(lax.axis_size, self._axes_to_reduce(a))) for a in jax.tree.leaves(v)
        )

    def dimension(self, v: PyTree) -> int:
        """Count the real unknowns of `v` on all shards."""
        return sum(self.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(v))

    def _axes_to_reduce(self, part: jax.Array) -> tuple[Any, ...]:
        if self.axis_name is None:
            return ()
        axes = self.axis_name if isinstance(self.axis_name, tuple) else (self.axis_name,)
        # A replicated value must count once. With `check_vma=False`, and under `vmap` or `pmap`, types do
        # not tell replicated from sharded, not even for the axis index; then everything counts as sharded.
        return tuple(a for a in axes if a in varying_axes(part) or a not in varying_axes(lax.axis_index(a)))


def power_of_two(magnitude: jax.Array) -> jax.Array:
    """Return a power of two near `magnitude` (1 for zero or NaN): dividing by it rounds nothing."""
    limits = jnp.finfo(magnitude.dtype)
    tiny = float(limits.tiny)
    clipped = jnp.clip(jnp.where(magnitude > 0, magnitude, 1), tiny, 1 / tiny)
    bits = lax.bitcast_convert_type(clipped, f"uint{limits.bits}")
    return lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, magnitude.dtype)


def over_power_of_two(magnitude: jax.Array) -> jax.Array:
    """Return `1 / power_of_two(magnitude)`. Unlike a division, this needs no kernel of its own."""
    limits = jnp.finfo(magnitude.dtype)
    bits = lax.bitcast_convert_type(power_of_two(magnitude), f"uint{limits.bits}")
    one = np.ones((), magnitude.dtype).view(bits.dtype)
    # The exponents of a number and of its reciprocal add up to twice that of 1.
    return lax.bitcast_convert_type(one + one - bits, magnitude.dtype)


def ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a / b`, or `a` where `b` is zero: an exact solution must not turn into NaN."""
    return a / jnp.where(b == 0, 1, b)


def _real_products(a: jax.Array, b: jax.Array) -> jax.Array:
    dtype = tree.promote(a.dtype, b.dtype, np.float32)
    a, b = a.astype(dtype), b.astype(dtype)
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def _magnitudes(a: jax.Array, dtype: np.dtype) -> jax.Array:
    # Vectorised maxima and `pmax` may drop a NaN, so it travels as infinity.
    return jnp.where(jnp.isnan(a), jnp.inf, jnp.abs(a).astype(dtype))


def _are_short(groups: Any) -> bool:
    """Tell whether all vectors in these groups are short, single arrays of one shape and dtype."""
    leaves = jax.tree.leaves(groups)
    is_uniform = len(leaves) == sum(map(len, groups)) and len({(a.shape, a.dtype) for a in leaves}) == 1
    return is_uniform and all(map(_is_whole, leaves)) and leaves[0].size <= _SHORT and not inside_shard_map()


def _is_whole(a: jax.Array) -> bool:
    """Tell whether the CPU's own forms of a reduction suit `a`: they would gather a sharded one."""
    return single_cpu() and jax.typeof(a).sharding.mesh.empty and not jax.export.is_symbolic_dim(a.size)


@jax.jit
def _largest(magnitudes: jax.Array) -> jax.Array:
    """On the CPU, reduce two halves side by side: that is one loop, where a single array takes three."""

    def by_halves(a: jax.Array) -> jax.Array:
        # Numbers without a sign are ordered as their bits are, and a maximum of integers is vectorised.
        bits, half = lax.bitcast_convert_type(a, f"uint{8 * a.dtype.itemsize}").ravel(), a.size // 2
        zero, larger = np.zeros((), bits.dtype), lambda x, y: tuple(map(lax.max, x, y))
        # Given constants, XLA would reduce them while it compiles, at microseconds for each entry.
        found = lax.reduce(
            (bits[: a.size - half], bits[half:]), lax.optimization_barrier((zero, zero)), larger, (0,)
        )
        return lax.bitcast_convert_type(lax.max(*found), a.dtype)

    return by_platform(magnitudes, cpu=by_halves, default=lambda a: jnp.max(a, initial=0))


def _sums(terms: PyTree, compiles_quickly: bool) -> list[jax.Array]:
    """Return the sum of each leaf. Many leaves would take too long to compile if they were `_folded`."""
    leaves = jax.tree.leaves(terms)
    if len(leaves) == 1 and _is_whole(a := leaves[0]) and a.size in _FOLDED_SIZES:
        return [jnp.sum(a) if compiles_quickly and a.size >= _LIBRARY_SUM else _folded(a)]
    return list(map(jnp.sum, leaves))


@jax.jit
def _folded(terms: jax.Array) -> jax.Array:
    """On the CPU, first add up the eighths of the array, which fuses with whatever computes it.

    A sum there stores its terms, and from a few thousand on hands them to other threads, which pays only for
    long arrays.
    """

    def by_eighths(terms: jax.Array) -> jax.Array:
        if terms.size <= _SHORT:
            # With zeros in place of a remainder, the whole sum is one kernel.
            terms = jnp.pad(terms.ravel(), (0, -terms.size % 8))
        length, left_over = divmod(terms.size, 8)
        *eighths, rest = lax.split(terms.ravel(), [length] * 8 + [left_over])
        most = jnp.sum(functools.reduce(lax.add, eighths))
        return most + jnp.sum(rest) if left_over else most

    return by_platform(terms, cpu=by_eighths, default=jnp.sum)
