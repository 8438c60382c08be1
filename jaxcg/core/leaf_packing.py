"""Many small leaves as one array.

XLA compiles each operation on a pytree once for every leaf, and a solver has hundreds of operations. So a
solver works on packed vectors, and unpacks them only for the caller's functions.
"""

import collections
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core.arguments import known_at_most
from jaxcg.core.control_flow import inside_shard_map
from jaxcg.core.struct import PyTree

# Packing costs a copy in each iteration, and saves compilation in proportion to the number of leaves. So the
# largest leaf that is packed has this many entries for each leaf of the pytree.
_ENTRIES_PER_LEAF = 256
# With fewer leaves of a dtype, packing saves less than it costs to compile.
_FEWEST_PACKED = 4


@dataclasses.dataclass(frozen=True)
class Packing:
    """Which leaves of a pytree share an array. A packed vector is a tuple with an array for each group.

    Attributes:
        structure: That of the pytree.
        shapes: Those of its leaves.
        groups: The numbers of the leaves in each array. A leaf that is alone keeps its shape.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, v: PyTree) -> "Packing | None":
        """Group the small, unsharded leaves by their dtype. Return None if that would gain nothing."""
        leaves, structure = jax.tree.flatten(v)
        if len(leaves) < _FEWEST_PACKED or inside_shard_map():
            return None
        by_dtype = collections.defaultdict(list)
        for number, leaf in enumerate(leaves):
            if (
                known_at_most(leaf.size, _ENTRIES_PER_LEAF * len(leaves))
                and jax.typeof(leaf).sharding.mesh.empty
            ):
                by_dtype[leaf.dtype].append(number)
        shared = [tuple(group) for group in by_dtype.values() if len(group) >= _FEWEST_PACKED]
        alone = sorted(set(range(len(leaves))).difference(*shared))
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(structure, shapes, (*shared, *((number,) for number in alone))) if shared else None

    def pack(self, v: PyTree) -> tuple[jax.Array, ...]:
        """Return `v` packed. A leaf may be of any shape that broadcasts to its own."""
        leaves = self.structure.flatten_up_to(v)
        return tuple(
            _joined([leaves[i] for i in group], self._shapes(group)) if len(group) > 1 else leaves[group[0]]
            for group in self.groups
        )

    def unpack(self, packed: tuple[jax.Array, ...]) -> PyTree:
        """Undo `pack`. Leading axes, such as that of a history, are kept."""
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self.groups, packed, strict=True):
            leaves.update(
                zip(group, _split(array, self._shapes(group)) if len(group) > 1 else [array], strict=True)
            )
        return self.structure.unflatten(leaves[number] for number in range(len(leaves)))

    def _shapes(self, group: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
        return tuple(self.shapes[number] for number in group)


@functools.partial(jax.jit, static_argnums=1)
def _joined(leaves: list[jax.Array], shapes: tuple[tuple[int, ...], ...]) -> jax.Array:
    return jnp.concatenate(
        [jnp.broadcast_to(a, shape).ravel() for a, shape in zip(leaves, shapes, strict=True)]
    )


@functools.partial(jax.jit, static_argnums=1)
def _split(array: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    parts = lax.split(array, list(map(math.prod, shapes)), axis=array.ndim - 1)
    leaves = [part.reshape(*array.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]
    # Otherwise XLA fuses each slice into the caller's function, and can share no kernel between two leaves or
    # two copies of that function.
    return lax.optimization_barrier(leaves)
