"""A grid that is divided among devices in equal boxes, along any of its axes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from jaxcg.core.devices import placed
from jaxcg.core.struct import PyTree
from jaxcg.operators.distributed.rows import Rows
from jaxcg.preconditioners._stencil.stencil import Halo, Stencil


@dataclasses.dataclass(frozen=True)
class Split:
    """The mesh axes along each axis of the grid. The boxes are the shares of `rows`."""

    rows: Rows
    names: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, sharding: NamedSharding, grid: tuple[int, ...]) -> "Split":
        specs = [*sharding.spec, *(None for _ in grid)][: len(grid)]
        names = tuple(() if s is None else (s,) if isinstance(s, str) else tuple(s) for s in specs)
        used = tuple(name for name in sharding.mesh.axis_names if name in sum(names, ()))
        return cls(Rows(math.prod(grid), sharding.mesh, used), names)  # type: ignore[arg-type]

    @property
    def counts(self) -> np.ndarray:
        """The number of boxes along each axis."""
        return np.array([math.prod(self.rows.mesh.shape[name] for name in names) for names in self.names])

    def sharding(self, dimensions: int) -> NamedSharding:
        """Return that of an array whose last axes are the grid's."""
        specs = *(None for _ in range(dimensions - len(self.names))), *(names or None for names in self.names)
        return NamedSharding(self.rows.mesh, jax.P(*specs))

    def local(self, A: Stencil) -> Stencil:
        """Inside `shard_map`, let a box of a stencil reach into its neighbours."""
        ends = (Halo(names, end) if names else end for names, end in zip(self.names, A.periodic, strict=True))
        return dataclasses.replace(A, periodic=tuple(ends))

    def stack(self, fun: Callable[..., PyTree], stacked: PyTree, *fields: PyTree) -> PyTree:
        """Return the stack of `fun(part, *boxes)` over the shares."""
        lifted = lambda *args: jax.tree.map(lambda a: a[None], fun(*args))
        return self._map(lifted, self.rows.stacked_sharding.spec, stacked, fields)

    def apply(self, fun: Callable[..., jax.Array], stacked: PyTree, field: jax.Array) -> jax.Array:
        """Return the field whose boxes are `fun(part, box)`."""
        return self._map(fun, self.sharding(field.ndim).spec, stacked, (field,))

    def _map(self, fun: Callable[..., PyTree], out_specs: Any, stacked: PyTree, fields: PyTree) -> PyTree:
        on_device = lambda stacked, fields: fun(jax.tree.map(lambda a: a[0], stacked), *fields)
        specs = self.rows.stacked_sharding.spec, jax.tree.map(lambda a: self.sharding(a.ndim).spec, fields)
        fields = jax.tree.map(lambda a: placed(a, self.sharding(a.ndim)), fields)
        mapped = jax.shard_map(on_device, mesh=self.rows.mesh, in_specs=specs, out_specs=out_specs)
        return mapped(self.rows.typed(stacked, specs[0]), fields)

    def gather(self, x: jax.Array) -> jax.Array:
        """Inside `shard_map`, join the boxes."""
        for axis, names in enumerate(self.names, x.ndim - len(self.names)):
            x = lax.all_gather(x, names, axis=axis, tiled=True) if names else x
        return x

    def own(self, x: jax.Array) -> jax.Array:
        """Undo `gather`."""
        for axis, (names, length) in enumerate(zip(self.names, x.shape // self.counts, strict=True)):
            x = lax.dynamic_slice_in_dim(x, lax.axis_index(names) * int(length), length, axis) if names else x
        return x

    def _shares(self) -> np.ndarray:
        """Return the share that each box is."""
        boxes, shares = (
            self.sharding(len(self.names)).devices_indices_map(tuple(self.counts)),
            np.zeros(self.counts, int),
        )
        for device, (share,) in self.rows.stacked_sharding.devices_indices_map((self.rows.count,)).items():
            shares[boxes[device]] = share.start or 0
        return shares

    def own_boxes(self, grid: tuple[int, ...]) -> list[tuple[slice, ...]]:
        """Return the box of each own share."""
        shares, box = self._shares(), grid // self.counts
        corners = (np.argwhere(shares == share)[0] * box for share in self.rows.own_shares)
        return [tuple(map(slice, corner, corner + box)) for corner in corners]

    def numbered(self, A: Stencil) -> list[Any]:
        """Return each own share's rows, as a CSR matrix of positions from 1 among its coefficients."""
        import scipy.sparse

        box, count, shares = A.grid // self.counts, self.rows.count, self._shares()
        result, points = [], np.indices(box.tolist()).reshape(len(box), -1).T
        for own in self.own_boxes(A.grid):
            ends = [part.start for part in own] + points + np.array(A.offsets)[:, None]
            ks, rows = np.nonzero(((ends >= 0) & (ends < A.grid) | A.periodic).all(axis=2))
            owners, within = (tuple(a.T) for a in np.divmod(ends[ks, rows] % A.grid, box))
            columns = shares[owners] * len(points) + np.ravel_multi_index(within, box)
            arrays = 1 + ks * len(points) + rows, (rows, columns)
            result.append(scipy.sparse.csr_array(arrays, (len(points), count * len(points))))
        return result
