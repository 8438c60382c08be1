"""Judge an iterate by its true residual, and find out why the iterations that led to it stopped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import LARGEST_COUNT, count, nonnegative
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.system import System
from jaxcg.linear.recurrence import State

DEFAULT_RTOL = 1e-5
LOOSEST_DEFAULT_RTOL = 1e-2


@pytree
class Budget:
    """When a solve may stop. None stands for the default."""

    rtol: Scalar | None = None
    atol: Scalar | None = None
    maxiter: jax.Array | int | None = None
    # Whether an explicit `rtol`, like the default, gives way where rounding forbids it.
    lenient: bool = static(default=False)

    @classmethod
    def of(cls, rtol: Any, atol: Any, maxiter: Any) -> "Budget":
        """Check the public options."""
        atol = nonnegative(atol, "atol")
        return cls(
            nonnegative(rtol, "rtol"),
            atol if tree.is_traced(atol) else atol or None,
            count(maxiter, "maxiter"),
        )

    def requested(self, b_norm: jax.Array) -> jax.Array:
        """Return the absolute tolerance that was asked for."""
        rtol = DEFAULT_RTOL if self.rtol is None else self.rtol
        atol = 0.0 if self.atol is None else self.atol
        return jnp.maximum(jnp.asarray(rtol, b_norm.dtype) * b_norm, jnp.asarray(atol, b_norm.dtype))

    def tolerance(self, b_norm: jax.Array, floor: jax.Array, stalled: jax.Array) -> jax.Array:
        """Return the tolerance to apply, if rounding `x` alone leaves a residual of about `floor`."""
        if self.rtol is not None and not self.lenient:
            return self.requested(b_norm)
        # The products of a function may round more than once, which shows as a stall above the floor.
        allowed = jnp.where(stalled, 16 * floor, 2 * floor)
        return jnp.fmax(self.requested(b_norm), jnp.minimum(allowed, LOOSEST_DEFAULT_RTOL * b_norm))

    def limit(self, size: int) -> jax.Array:
        """Return the cap on iterations for a system of this size."""
        return jnp.asarray(default_maxiter(size) if self.maxiter is None else self.maxiter).astype(jnp.int32)


def default_maxiter(size: int) -> int:
    """Return ten times the size, as far as an int32 counts."""
    return min(10 * size, LARGEST_COUNT)


class Roughness(NamedTuple):
    """What `A` makes of a vector whose entries are multiplied by noise, as rounding multiplies them.

    Unlike a bound in terms of `‖A‖`, these stay sharp when the rows of `A` differ in scale.
    """

    norm: jax.Array
    curvature: jax.Array


def roughness(system: System, vector: Callable[[], PyTree], needed: jax.Array) -> Roughness:
    """Spend one product on measuring `vector()`, if `needed`; otherwise return zeros."""

    def measure() -> Roughness:
        v = vector()
        u = tree.multiply(tree.noise(v), v)
        Au = system.apply(u)
        return Roughness(system.space.norm(Au), system.space.dot(u, Au))

    zero = jnp.zeros((), tree.scalar_dtype(vector()))
    return control_flow.when(needed, measure, Roughness(zero, zero))


def is_flat(state: State) -> jax.Array:
    """Tell whether a step was refused for a curvature that is tiny, but not negative."""
    return ~state.sound & (state.rz > 0) & (state.pAp >= 0) & (state.pAp < jnp.inf)


def is_singular(state: State, rough: Roughness, epsilon: float) -> jax.Array:
    """Tell whether a flat direction's curvature is lost in the rounding of its own product.

    If it is not, `A` is merely badly scaled, or the inner products have underflowed, and CG can go on.
    """
    noise = 8 * epsilon * rough.curvature.astype(state.pAp.dtype)
    return is_flat(state) & (state.pAp <= noise) & (noise > jnp.finfo(noise.dtype).tiny / epsilon)


def is_barely_negative(state: State, epsilon: float) -> jax.Array:
    """Tell whether a step was refused for a curvature that is negative by no more than rounding."""
    return ~state.sound & (state.pAp < 0) & (-state.pAp <= 4 * epsilon * state.steepest * state.pp)


def breakdown(state: State, singular: jax.Array | bool = False) -> jax.Array:
    """Return the status for a refused step, or `RUNNING` if there was none or a fresh start may cure it."""
    refused, at_once = ~state.sound & (state.rr != 0), state.iterations == 0
    return first(
        (~state.sound & ~(jnp.isfinite(state.pAp) & jnp.isfinite(state.rz)), Status.NON_FINITE),
        (refused & ((state.rz < 0) | ((state.rz == 0) & at_once)), Status.BAD_PRECONDITIONER),
        (refused & ((state.pAp < 0) | at_once | (singular & (state.pAp == 0))), Status.NOT_POSITIVE_DEFINITE),
        (singular, Status.STAGNATED),
    )
