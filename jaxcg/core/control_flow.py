"""Control flow that also types correctly inside `shard_map`.

There, a value's type lists the mesh axes along which it varies, and `lax.while_loop` and `lax.cond`
refuse a constant where the other side has a varying value. Elsewhere these are the plain primitives.
"""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.staging import stage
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

    return jax.tree.map(leaf, v, like) if inside_shard_map() else v


def zeros_of_type(types: PyTree) -> PyTree:
    """Return zeros with the given results of `jax.typeof`, sharded and varying as those say."""

    def leaf(t: Any) -> jax.Array:
        sharded = any(axis is not None for axis in t.sharding.spec)
        return jnp.zeros(t.shape, t.dtype, out_sharding=t.sharding if sharded else None)

    return vary_like(jax.tree.map(leaf, types), types)


def settle(step: Callable[[T], T], state: T) -> T:
    """Mark `state` as varying wherever repeating `step` would make it vary."""
    before = None
    while inside_shard_map() and before != (before := list(map(varying_axes, jax.tree.leaves(state)))):
        state = vary_like(state, jax.eval_shape(step, state))
    return state


# While it is set, this function traces the loops: see `compat.scipy.resumable`.
loop_tracer: contextvars.ContextVar[Any] = contextvars.ContextVar("loop_tracer", default=None)


def while_loop(condition: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Like `lax.while_loop`."""
    if (tracer := loop_tracer.get()) is not None:
        return tracer(condition, step, state)
    return lax.while_loop(condition, lambda s: vary_like(step(s), s), settle(step, state))


def repeat(count: Any, step: Callable[[jax.Array, T], T], state: T) -> T:
    """Like `lax.fori_loop` from 0, for a `count` that may be traced."""
    trip = lambda counted: (counted[0] + 1, step(*counted))
    return while_loop(lambda counted: counted[0] < count, trip, (np.int32(0), state))[1]


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if `condition` holds. Unlike `cond` under `vmap`, it runs only if it must."""
    step = lambda pending: (jnp.zeros_like(pending[0]), compute())
    return while_loop(lambda pending: pending[0], step, (jnp.asarray(condition), otherwise))[1]


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like `lax.cond`, for branches without operands that are never differentiated."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # `vmap` of `lax.cond` fails on operands that are sharded along explicit axes.
        nothing = zeros_of_type(stage(if_false).output)
        return when(condition, if_true, when(~jnp.asarray(condition), if_false, nothing))
    if not inside_shard_map():
        return lax.cond(condition, if_true, if_false)
    true_type, false_type = stage(if_true).output, stage(if_false).output
    return lax.cond(
        condition, lambda: vary_like(if_true(), false_type), lambda: vary_like(if_false(), true_type)
    )


def embedding(like: PyTree) -> tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree]]:
    """Return an isometry under which all leaves vary along the same axes, and its transpose, which undoes it.

    Some primitives refuse a pytree in which one leaf is sharded and another is replicated.
    """
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(like)))

    def mapped(move: Callable[[jax.Array, tuple[Any, ...]], jax.Array]) -> Callable[[PyTree], PyTree]:
        def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
            missing = tuple(axes - varying_axes(b))
            return move(a, missing) / math.prod(map(lax.axis_size, missing)) ** 0.5 if missing else a

        return lambda v: jax.tree.map(leaf, v, like)

    return mapped(functools.partial(lax.pcast, to="varying")), mapped(lax.psum)


def with_varying_constants(fun: Callable[[PyTree], T], like: PyTree) -> Callable[[PyTree], T]:
    """Return an equal function of vectors such as `like`, whose closed-over values all vary as `like` does.

    `custom_linear_solve` marks them so without telling the function, whose types then no longer fit.
    """
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(like)))
    if not axes:
        return fun
    staged = stage(fun, like)
    missing = [tuple(axes - varying_axes(t)) for t in staged.constant_types]
    marked = [
        lax.pcast(c, m, to="varying") if m else c for c, m in zip(staged.constants, missing, strict=True)
    ]

    def replicated(c: jax.Array, axes: tuple[Any, ...]) -> jax.Array:
        if not axes:
            return c
        return lax.psum(jnp.where(lax.axis_index(axes) == 0, c, jnp.zeros_like(c)), axes).astype(c.dtype)

    return lambda v: dataclasses.replace(staged, constants=tuple(map(replicated, marked, missing)))(v)


def inside_shard_map() -> bool:
    """Tell whether any mesh axis is manual."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)
