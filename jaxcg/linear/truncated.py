"""CG that stops at a radius or at negative curvature (Steihaug, 1983; Toint, 1981).

It lowers the model `⟨x, A x⟩/2 - ⟨b, x⟩` from `x = 0`. Lengths are in the norm of `M`'s inverse, in which the
iterates grow, so the first that would cross the radius ends the solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.space import power_of_two
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear import recurrence
from jaxcg.linear._solve.system import System
from jaxcg.linear.recurrence import State, ratio

# `b` is scaled to this norm. In float32, an `A` of any size from 1e-25 to 1e25 then keeps ⟨p, A p⟩ in range
# while the residual falls to rounding: an underflow would pass for zero curvature.
_WORKING_NORM = 256


class Path(NamedTuple):
    """The recurrence, with the geometry of its iterate, for the scaled `b`."""

    state: State
    length: jax.Array
    xp: jax.Array  # ⟨x, M⁻¹ p⟩
    decrease: jax.Array
    inside: jax.Array  # False once a step was cut short


class Step(NamedTuple):
    """The last iterate inside the radius, and the line along which the solve would have gone on."""

    x: PyTree
    length: jax.Array
    decrease: jax.Array
    residual_norm: jax.Array  # of the recurrence
    status: jax.Array
    iterations: jax.Array
    direction: PyTree  # of unit length
    along: jax.Array  # the component of `x` along it
    slope: jax.Array  # the rate at which the model falls along it
    curvature: jax.Array
    steepest: jax.Array  # the largest curvature met

    @property
    def cut_short(self) -> jax.Array:
        """Whether the model still falls along `direction`."""
        return (self.status == Status.BOUNDARY) | (self.status == Status.NEGATIVE_CURVATURE)

    def to_boundary(self, radius: jax.Array) -> jax.Array:
        """Return the distance along `direction` to a finite `radius` if the solve was cut short, or 0."""
        radius = jnp.where(self.cut_short & (radius < jnp.inf), radius, 0)
        along, length = ratio(self.along, radius), jnp.minimum(ratio(self.length, radius), 1)
        room = (1 - length) * (1 + length)
        return jnp.where(radius > 0, radius * ratio(room, along + jnp.sqrt(along**2 + room)), 0)

    def extended(self, distance: jax.Array) -> "Step":
        """Return the step after going `distance` along `direction`."""
        # The direction is of no use after a breakdown, and may not be finite.
        moved = self._replace(
            x=tree.axpy(distance, self.direction, self.x),
            length=_length(self.length, self.along, distance),
            decrease=self.decrease + distance * (self.slope - distance * self.curvature / 2),
        )
        return tree.where(distance != 0, moved, self)


class TruncatedCG:
    """What stays fixed during one solve. An infinite `radius` leaves only the test of curvature."""

    def __init__(self, system: System, b: PyTree, radius: Scalar = jnp.inf) -> None:
        self.system, self.b, self.b_norm = system, b, system.space.norm(b)
        self.radius = jnp.asarray(radius).astype(self.b_norm.dtype)
        self.unit = power_of_two(jnp.maximum(self.b_norm / _WORKING_NORM, jnp.finfo(self.b_norm.dtype).tiny))

    def solve(self, tolerance: Scalar, maxiter: Any) -> Step:
        """Iterate until the recurrence's residual is at most `tolerance`."""
        path = control_flow.while_loop(
            lambda path: self.going(path, tolerance, maxiter), self.step, self.start()
        )
        return self.result(path, tolerance)

    def start(self) -> Path:
        """Return the path at zero."""
        state = recurrence.blank(self.system, tree.scale(1 / self.unit, self.b))
        zero = jnp.zeros_like(state.rr)
        return Path(state, zero, zero, zero, jnp.bool_(True))

    def restart(self, path: Path, r: PyTree) -> Path:
        """Return the path with the recomputed residual `r`, and no memory of its directions."""
        state = recurrence.blank(self.system, tree.scale(1 / self.unit, r))
        return path._replace(state=state._replace(x=path.state.x, iterations=path.state.iterations))

    def going(self, path: Path, tolerance: Scalar, maxiter: Any) -> jax.Array:
        """Tell whether another `step` is due."""
        return path.inside & ~self._reached(path, tolerance) & (path.state.iterations < maxiter)

    def step(self, path: Path) -> Path:
        """Do one iteration. If it would leave the region, `x` stays."""
        system, dot = self.system, self.system.space.dot
        state = recurrence.redirect(system, recurrence.precondition(system, path.state))
        Ap = system.apply(state.p)
        state = recurrence.assess(state, dot(state.p, Ap))
        # ⟨x, r⟩ is zero in exact arithmetic. To assume so would let the length drift with the orthogonality.
        xp, size = dot(state.x, state.r) + state.beta * path.xp, jnp.sqrt(jnp.abs(state.pp))
        alpha = recurrence.step_length(state)
        length = _length(path.length, ratio(xp, size), alpha * size)
        inside = state.sound & (self.unit * length < self.radius)
        alpha = jnp.where(inside, alpha, 0)
        state = recurrence.advance(system, state, alpha, Ap)._replace(iterations=path.state.iterations + 1)
        length, decrease = jnp.where(inside, length, path.length), path.decrease + alpha * state.rz / 2
        return Path(state, length, xp + alpha * state.pp, decrease, inside)

    def result(self, path: Path, tolerance: Scalar) -> Step:
        """Return the step for `b` itself."""
        state, unit, size = path.state, self.unit, jnp.sqrt(jnp.abs(path.state.pp))
        status = first(
            (~jnp.isfinite(self.b_norm), Status.NON_FINITE),
            (path.inside & self._reached(path, tolerance), Status.CONVERGED),
            (path.inside, Status.MAX_ITERATIONS),
            (~(jnp.isfinite(state.pAp) & jnp.isfinite(state.rz)), Status.NON_FINITE),
            (state.rz <= 0, Status.BAD_PRECONDITIONER),
            (state.pAp <= 0, Status.NEGATIVE_CURVATURE),
            otherwise=Status.BOUNDARY,
        )
        return Step(
            x=tree.scale(unit, state.x),
            length=unit * path.length,
            decrease=unit * (unit * path.decrease),
            residual_norm=unit * jnp.sqrt(state.rr),
            status=status,
            iterations=state.iterations,
            direction=tree.scale(ratio(jnp.ones_like(size), size), state.p),
            along=unit * ratio(path.xp, size),
            slope=unit * ratio(jnp.where(size > 0, state.rz, 0), size),
            curvature=ratio(state.pAp, state.pp),
            steepest=state.steepest,
        )

    def _reached(self, path: Path, tolerance: Scalar) -> jax.Array:
        # Below the rounding of `b`, the recurrence would only chase its own errors.
        goal = jnp.maximum(tolerance, tree.epsilon(self.b) / 2 * self.b_norm) / self.unit
        return path.state.rr <= goal**2


def _length(length: jax.Array, along: jax.Array, distance: jax.Array) -> jax.Array:
    """Return the length of a vector after a move of `distance`, without squaring anything large or small."""
    unit = jnp.maximum(length, jnp.abs(distance))
    length, along, distance = (ratio(a, unit) for a in (length, along, distance))
    return unit * jnp.sqrt(jnp.abs(length**2 + distance * (2 * along + distance)))
