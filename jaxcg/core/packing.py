"""Loops whose carry, on an accelerator, holds its scalars in one array."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.control_flow import inside_shard_map, loop_tracer, while_loop
from jaxcg.core.devices import by_platform

T = TypeVar("T")


def packed_while_loop(condition: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Like `while_loop`, with the bits of the carry's real scalars in one array. It has no derivative.

    Each scalar of a carry costs a GPU a launch of its own, and often a copy. On the CPU the scalars stay
    apart: its compiler would repeat all their logic in each kernel that needs one of them.
    """
    if inside_shard_map() or loop_tracer.get() is not None:
        return while_loop(condition, step, state)
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    real = lambda dtype: (
        dtype == np.bool_ or jnp.issubdtype(dtype, np.integer) or jnp.issubdtype(dtype, np.floating)
    )
    dtypes = {i: a.dtype for i, a in enumerate(leaves) if a.ndim == 0 and real(a.dtype)}
    types = tuple(dtypes.values())

    def pack(state: T) -> tuple[dict[int, Any], Any]:
        flat = jax.tree.leaves(state)
        others = {i: a for i, a in enumerate(flat) if i not in dtypes}
        return others, _packed([flat[i] for i in dtypes], types)

    def unpack(carry: tuple[dict[int, Any], Any]) -> T:
        flat = carry[0] | dict(zip(dtypes, _unpacked(carry[1], types), strict=True))
        return jax.tree.unflatten(structure, [flat[i] for i in range(len(leaves))])

    return unpack(
        lax.while_loop(lambda c: condition(unpack(c)), lambda c: pack(step(unpack(c))), pack(state))
    )


@functools.partial(jax.jit, static_argnums=1)
def _packed(scalars: list[Any], dtypes: tuple[np.dtype, ...]) -> Any:
    """Return both forms. The one that a platform ignores is zeros, which XLA removes."""
    scalars = [a.astype(dtype) for a, dtype in zip(scalars, dtypes, strict=True)]
    zeros = [np.zeros((), dtype) for dtype in dtypes]
    return by_platform(
        scalars, cpu=lambda a: (a, np.zeros(len(a), _word(dtypes))), default=lambda a: (zeros, _words(a))
    )


@functools.partial(jax.jit, static_argnums=1)
def _unpacked(packed: Any, dtypes: tuple[np.dtype, ...]) -> list[jax.Array]:
    return by_platform(*packed, cpu=lambda own, _: own, default=lambda _, words: _scalars(words, dtypes))


def _word(dtypes: Any) -> np.dtype:
    return _unsigned(max(4, *(dtype.itemsize for dtype in dtypes)))


def _unsigned(size: int) -> np.dtype:
    return np.dtype(f"uint{8 * size}")


def _words(scalars: list[Any]) -> jax.Array:
    def bits(a: jax.Array) -> jax.Array:
        return a if a.dtype == np.bool_ else lax.bitcast_convert_type(a, _unsigned(a.dtype.itemsize))

    word = _word([a.dtype for a in scalars])
    words = [bits(a).astype(word) for a in scalars]
    # Unlike a stack, choices fuse with what computes them.
    places, packed = np.arange(len(words)), jnp.zeros(len(words), word)
    for place, value in enumerate(words):
        packed = jnp.where(places == place, value, packed)
    return packed


def _scalars(words: jax.Array, dtypes: tuple[np.dtype, ...]) -> list[jax.Array]:
    return [
        word != 0
        if dtype == np.bool_
        else lax.bitcast_convert_type(word.astype(_unsigned(dtype.itemsize)), dtype)
        for word, dtype in zip(jnp.unstack(words), dtypes, strict=True)
    ]
