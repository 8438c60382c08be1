"""The division of rows among devices, and arrays that have one part for each share.

A stacked pytree has the shares along the first axis of every leaf. All devices run one program, so the parts
must agree in shape and in everything static, also between processes.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxcg.core import tree
from jaxcg.core.jaxprs import outside_any_trace
from jaxcg.core.struct import PyTree


@dataclasses.dataclass(frozen=True)
class Rows:
    """`size` rows in consecutive shares of equal `length`, of which the last may end in padding."""

    size: int
    mesh: Mesh
    axes: tuple[str, ...]

    @classmethod
    def of(cls, size: int, mesh: Mesh, axis: str | Sequence[str] | None) -> "Rows":
        """Check the public arguments."""
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a `Mesh`, as `jax.make_mesh` returns, but is {mesh!r}.")
        axes = mesh.axis_names if axis is None else (axis,) if isinstance(axis, str | int) else tuple(axis)
        if not axes or axes != tuple(name for name in mesh.axis_names if name in axes):
            raise ValueError(f"`axis` must be among {mesh.axis_names}, in that order, but is {axis!r}.")
        rows = cls(size, mesh, axes)
        if rows.padding and jax.sharding.get_abstract_mesh().empty:
            # No explicit type can describe uneven shards, but XLA makes them when it is left to choose.
            mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        return cls(size, mesh, axes)

    @property
    def count(self) -> int:
        """The number of shares."""
        return math.prod(self.mesh.shape[name] for name in self.axes)

    @property
    def length(self) -> int:
        return max(1, -(-self.size // self.count))

    @property
    def padding(self) -> int:
        return self.count * self.length - self.size

    @property
    def stacked_sharding(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(self.axes))

    @property
    def sharding(self) -> NamedSharding:
        """The sharding of a vector outside a solve, where JAX allows no uneven shards."""
        return NamedSharding(self.mesh, PartitionSpec()) if self.padding else self.stacked_sharding

    @property
    def own_shares(self) -> list[int]:
        """The shares on this process's devices, in rising order."""
        indices = self.stacked_sharding.addressable_devices_indices_map((self.count,))
        return sorted({index[0].start or 0 for index in indices.values()})  # type: ignore[index]

    def of_share(self, share: int) -> np.ndarray:
        """Return the numbers of the rows in a share, without padding."""
        return np.arange(share * self.length, min((share + 1) * self.length, self.size))

    def placed(self, v: jax.Array, whole: bool = False) -> jax.Array:
        """Return `v` on the mesh: as a vector, or `whole` on every device."""
        sharding = NamedSharding(self.mesh, PartitionSpec()) if whole else self.sharding
        if not tree.is_traced(v):
            with outside_any_trace():
                return jax.device_put(v, sharding)
        if self.mesh.explicit_axes:
            return jax.sharding.reshard(v, sharding)
        # Along automatic axes XLA chooses, and a constraint would replicate uneven shards.
        return jax.sharding.reshard(v, sharding) if jax.typeof(v).sharding.mesh.explicit_axes else v

    def from_all_processes(self, numbers: Any) -> np.ndarray:
        """Return each process's array of small integers, along a new first axis."""
        numbers = np.asarray(numbers, np.int32)
        if self.stacked_sharding.is_fully_addressable:
            return numbers[None]
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(numbers)

    def largest(self, numbers: Sequence[Any]) -> Any:
        """Return the entrywise maximum over all shares, given the integers of the own ones."""
        return self.from_all_processes(np.max(numbers, axis=0)).max(axis=0).tolist()

    def of_all_processes(self, reals: Any) -> np.ndarray:
        """Like `from_all_processes`, for a list of real numbers."""
        return np.ascontiguousarray(self.from_all_processes(np.array(reals, float).view(np.int32))).view(
            float
        )

    def shifted(self, x: jax.Array, shift: int) -> jax.Array:
        """Inside `shard_map`, give each share k the `x` of share k + shift."""
        return jax.lax.ppermute(x, self.axes, [(k, (k - shift) % self.count) for k in range(self.count)])

    def stack(self, parts: Sequence[PyTree]) -> PyTree:
        """Place the NumPy pytrees of the own shares on their devices, as one stacked pytree."""
        shares = self.own_shares

        def leaf(*arrays: np.ndarray) -> jax.Array:
            part = lambda index: arrays[shares.index(index[0].start or 0)][None]
            return jax.make_array_from_callback((self.count, *arrays[0].shape), self.stacked_sharding, part)

        return jax.tree.map(leaf, *parts)

    def unstack(self, stacked: PyTree) -> list[PyTree]:
        """Undo `stack`."""

        def leaf(share: int, a: jax.Array) -> np.ndarray:
            shard = next(s for s in a.addressable_shards if (s.index[0].start or 0) == share or not a.size)
            return jax.device_get(shard.data)[0]

        return [jax.tree.map(lambda a, share=share: leaf(share, a), stacked) for share in self.own_shares]

    def map(self, fun: Callable[..., PyTree], stacked: PyTree, *whole: jax.Array) -> PyTree:
        """Return the stack of `fun(part, *whole)` over the parts of `stacked`."""

        def on_device(stacked: PyTree, *whole: jax.Array) -> PyTree:
            return jax.tree.map(lambda a: a[None], fun(jax.tree.map(lambda a: a[0], stacked), *whole))

        spec, everywhere = self.stacked_sharding.spec, PartitionSpec()
        specs = spec, *(everywhere for _ in whole)
        mapped = jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=spec)
        return mapped(self.typed(stacked, spec), *self.typed(whole, everywhere))

    def apply(self, fun: Callable[..., jax.Array], stacked: PyTree, *vectors: jax.Array) -> jax.Array:
        """Return the vector whose rows in each share are `fun` of that share's part and rows of `vectors`."""

        def on_device(stacked: PyTree, *vectors: jax.Array) -> jax.Array:
            return fun(jax.tree.map(lambda a: a[0], stacked), *vectors)

        spec = self.stacked_sharding.spec
        if self.padding:
            vectors = tuple(jnp.pad(v, [(0, self.padding)] + [(0, 0)] * (v.ndim - 1)) for v in vectors)
        mapped = jax.shard_map(on_device, mesh=self.mesh, in_specs=spec, out_specs=spec)
        y = mapped(*self.typed((stacked, *vectors), spec))
        return self.typed(y, PartitionSpec())[: self.size] if self.padding else y

    def typed(self, arrays: PyTree, spec: PartitionSpec) -> PyTree:
        """Along explicit axes, give the arrays the type that `shard_map` asks for."""
        if not set(self.axes) <= set(self.mesh.explicit_axes):
            return arrays
        return jax.sharding.reshard(arrays, NamedSharding(self.mesh, spec))
