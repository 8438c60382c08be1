"""A `while_loop` that carries its scalars in a few arrays.

On the CPU each scalar of a carry costs a kernel of its own, and many that are ready at once wake the thread
pool. Packed, a solve of a few hundred unknowns is up to a quarter quicker.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow
from jaxcg.core.devices import on_one_cpu

T = TypeVar("T")


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Like `manual.while_loop`, for a carry whose integers fit an int32."""
    if not on_one_cpu() or control_flow.inside_shard_map():
        return control_flow.while_loop(going, step, state)
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    groups: dict[np.dtype, list[int]] = {}
    for i, leaf in enumerate(leaves):
        if leaf.ndim == 0:
            inexact = jnp.issubdtype(leaf.dtype, np.inexact)
            groups.setdefault(leaf.dtype if inexact else np.dtype(np.int32), []).append(i)

    def pack(state: T) -> tuple[dict[int, Any], list[jax.Array]]:
        flat = list(map(jnp.asarray, jax.tree.leaves(state)))
        scalars = [jnp.stack([flat[i].astype(dtype) for i in members]) for dtype, members in groups.items()]
        return {i: leaf for i, leaf in enumerate(flat) if leaf.ndim}, scalars

    def unpack(carry: tuple[dict[int, Any], list[jax.Array]]) -> T:
        flat = dict(carry[0])
        for scalars, members in zip(carry[1], groups.values(), strict=True):
            flat |= {i: scalars[k].astype(leaves[i].dtype) for k, i in enumerate(members)}
        return jax.tree.unflatten(structure, [flat[i] for i in range(len(leaves))])

    return unpack(lax.while_loop(lambda c: going(unpack(c)), lambda c: pack(step(unpack(c))), pack(state)))
