"""Control flow that also types correctly inside `shard_map`.

There, a value's type lists the mesh axes along which it varies, and `lax.while_loop` and `lax.cond`
refuse a constant where the other side has a varying value. Elsewhere these are the plain primitives.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core.struct import PyTree

T = TypeVar("T")


def varying_axes(leaf: Any) -> frozenset[Any]:
    """Return the manual mesh axes along which `leaf` varies."""
    return (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)).manual_axis_type.varying


def vary_like(v: PyTree, like: PyTree) -> PyTree:
    """Mark each leaf of `v` as varying wherever its partner in `like` does."""

    def leaf(a: Any, b: Any) -> Any:
        missing = tuple(varying_axes(b) - varying_axes(a))
        return lax.pcast(a, missing, to="varying") if missing else a

    return jax.tree.map(leaf, v, like) if _inside_shard_map() else v


def zeros_of_type(types: PyTree) -> PyTree:
    """Return zeros with the given results of `jax.typeof`, sharded and varying as those say."""

    def leaf(t: Any) -> jax.Array:
        sharded = any(axis is not None for axis in t.sharding.spec)
        return jnp.zeros(t.shape, t.dtype, out_sharding=t.sharding if sharded else None)

    return vary_like(jax.tree.map(leaf, types), types)


def settle(step: Callable[[T], T], state: T) -> T:
    """Mark `state` as varying wherever repeating `step` would make it vary."""
    before = None
    while _inside_shard_map() and before != (before := list(map(varying_axes, jax.tree.leaves(state)))):
        state = vary_like(state, jax.eval_shape(step, state))
    return state


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Like `lax.while_loop`."""
    return lax.while_loop(going, lambda s: vary_like(step(s), s), settle(step, state))


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like `lax.cond`, for branches without operands. Under `vmap` both run."""
    if not _inside_shard_map():
        return lax.cond(condition, if_true, if_false)
    true_type, false_type = jax.eval_shape(if_true), jax.eval_shape(if_false)
    return lax.cond(
        condition, lambda: vary_like(if_true(), false_type), lambda: vary_like(if_false(), true_type)
    )


def _inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)
