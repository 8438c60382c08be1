"""Multigrid for a stencil on a sharded grid.

Each device halves its own box, and exchanges halos, until a level is small enough for all to hold. A stencil
on which that converges slowly is treated as a partitioned matrix.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import placed
from jaxcg.core.space import Space, ratio
from jaxcg.core.staging import compiled
from jaxcg.core.struct import pytree, static
from jaxcg.preconditioners._multigrid import distributed, structured
from jaxcg.preconditioners._multigrid.cycle import (
    Hierarchy,
    Replicated,
    central_scale,
    coarsest_order,
    is_replicated,
    lower_precision,
)
from jaxcg.preconditioners._multigrid.galerkin import numbered_entries
from jaxcg.preconditioners._multigrid.modes import checked_near_null
from jaxcg.preconditioners._partitioned import of_shares
from jaxcg.preconditioners._shared.matrix import UnsolvableError
from jaxcg.preconditioners._shared.trial import trial_rtol
from jaxcg.preconditioners._stencil.probing import two_way
from jaxcg.preconditioners._stencil.split import Split
from jaxcg.preconditioners._stencil.stencil import Stencil

NEGATIVE_DIAGONAL = "`A` has a negative diagonal entry, so it is not positive definite. Check its sign."


@pytree
class Halvings:
    """The axes that are halved on each level that is `sharded`, and on each that is `replicated`."""

    split: Split = static()
    sharded: tuple[tuple[int, ...], ...] = static()
    replicated: tuple[tuple[int, ...], ...] = static()
    dtype: np.dtype = static()
    description: str = static()

    @classmethod
    def of(cls, split: Split, grid: Any, strengths: np.ndarray, dtype: np.dtype) -> "Halvings":
        """Plan from the finest level's strengths alone, so that one program can build all levels."""
        counts, grids, sharded, replicated = split.counts, [np.array(grid)], [], []  # type: ignore[var-annotated]
        while (size := grids[-1].prod()) > coarsest_order(
            3 ** len(grid) * math.prod(grid) // split.rows.count
        ):
            halved = np.isin(range(len(grid)), axes := structured.strong_axes(strengths, grids[-1]))
            if is_replicated(size, split.rows.length) or np.any(halved & (grids[-1] == counts)):
                counts = 1 + 0 * counts
            (sharded if counts.max() > 1 else replicated).append(axes)
            grids.append(np.where(halved, -(-grids[-1] // counts // 2) * counts, grids[-1]))
            strengths = np.where(halved, strengths / 4, strengths)
        sizes = " > ".join([*(" × ".join(map(str, grid)) for grid in grids[:-1]), str(size)])
        text = f"multigrid ({sizes} unknowns, with {len(sharded)} of the levels sharded)"
        return cls(split, tuple(sharded), tuple(replicated), dtype, text)

    def gather(self, x: jax.Array) -> jax.Array:
        return self.split.gather(x)

    def own(self, x: jax.Array) -> jax.Array:
        return self.split.own(x)

    def build(self, A: Stencil) -> Hierarchy:
        """Inside `shard_map`, return the hierarchy for a box of `A`."""
        axis_name, periodic, A = self.split.rows.axes, A.periodic, two_way(self.split.local(A))
        scale = central_scale(A.coefficients[A.centre], axis_name)
        A, shifts, levels = A.having(A.coefficients * (1 / scale)), jnp.zeros_like(A.coefficients[0]), []  # type: ignore[var-annotated]
        for axes in self.sharded:
            level, A, shifts = structured.coarsen(A, shifts, axes, is_finest=not levels)
            levels.append(level)
        whole = Stencil(self.gather(A.coefficients), A.offsets, periodic)
        small = Replicated(structured.hierarchy(whole, self.replicated, self.gather(shifts)), self)
        return Hierarchy(tuple(levels), small, scale, axis_name).rounded(self.dtype)


@pytree
class Boxes:
    """The stacked parts of a V-cycle, and of its plan."""

    hierarchy: Hierarchy
    plan: Halvings | distributed.Plan
    split: Split = static()

    @property
    def description(self) -> str:
        return self.plan.description

    def __call__(self, v: jax.Array) -> jax.Array:
        shape = lambda box: box.shape if isinstance(self.plan, Halvings) else -1
        return self.split.apply(
            lambda own, box: own(box.reshape(shape(box))).reshape(box.shape), self.hierarchy, v
        )

    def refresh(self, A: Stencil) -> "Boxes":
        def on_device(own: Boxes, box: Stencil) -> Hierarchy:
            if isinstance(own.plan, Halvings):
                return own.plan.build(box)
            return own.plan.refresh(own.hierarchy, _values(self.split, box))

        return dataclasses.replace(self, hierarchy=self.split.stack(on_device, self, A))


def _values(split: Split, box: Stencil) -> jax.Array:
    return numbered_entries(two_way(split.local(box)).coefficients)


def of_boxes(
    split: Split, A: Stencil, near_null: Any = None, block_size: int | None = None, working_dtype: Any = None
) -> Boxes:
    """Set up for a sharded stencil that is not yet `two_way`. All processes must make this call."""
    dtype, rows = A.coefficients.dtype, split.rows
    links, least = jax.device_get(_survey(A, split=split))
    if least < 0:
        raise UnsolvableError(NEGATIVE_DIAGONAL)
    if near_null is None and block_size in (None, 1) and structured.suits(A):
        plan = Halvings.of(
            split, A.grid, links @ np.abs(A.offsets), lower_precision(dtype, working_dtype or dtype)
        )
        hierarchy, converges = _tried(plan, A)
        if converges:
            return Boxes(hierarchy, plan, split)
    if (near_null := checked_near_null(near_null, dtype, rows.size)) is not None:
        near_null = [
            near_null.reshape(*A.grid, -1)[box].reshape(rows.length, -1) for box in split.own_boxes(A.grid)
        ]
    shares = list(zip(split.numbered(A), rows.unstack(_stacked_values(A, split=split)), strict=True))
    return Boxes(*of_shares(rows, shares, dtype, near_null, block_size, working_dtype), split=split)


@compiled
def _stacked_values(A: Stencil, split: Split) -> jax.Array:
    return split.stack(lambda _, box: _values(split, box), None, A)


@compiled
def _survey(A: Stencil, split: Split) -> list[jax.Array]:
    found = structured.links(A.having(A.coefficients.real)), A.coefficients[A.centre].real.min()
    return [placed(a, jax.NamedSharding(split.rows.mesh, jax.P())) for a in found]


@compiled
def _tried(plan: Halvings, A: Stencil) -> tuple[Hierarchy, jax.Array]:
    """Build the hierarchy, and tell whether it passes the trial that one device makes on the host."""
    split = plan.split

    def on_device(_: None, box: Stencil, noise: jax.Array) -> tuple[Hierarchy, jax.Array]:
        M, A, dot = plan.build(box), two_way(split.local(box)), Space(axis_name=split.rows.axes).dot

        # Step 0 makes the right-hand side: that of the smooth solution `M noise`.
        def step(k: jax.Array, state: Any) -> Any:
            r, p, rz_old, first, least = state
            rz = dot(r, z := M(r))
            p = tree.axpy(jnp.where(k > 1, ratio(rz, rz_old), 0), p, z)
            Ap = A @ p
            r = jnp.where(k > 0, tree.axpy(-ratio(rz, dot(p, Ap)), Ap, r), Ap)
            rr = dot(r, r)
            return r, p, rz, jnp.where(k > 0, first, rr), jnp.fmin(least, rr)

        one = jnp.ones((), noise.dtype)
        *_, first, least = control_flow.repeat(
            structured.MOST_ITERATIONS + 1, step, (noise, noise, one, one, jnp.inf * one)
        )  # type: ignore[assignment]
        return M, least <= trial_rtol(noise.dtype) ** 2 * first

    hierarchy, converges = split.stack(on_device, None, A, tree.noise(A.coefficients[0]))
    return hierarchy, placed(converges.all(), jax.NamedSharding(split.rows.mesh, jax.P()))
