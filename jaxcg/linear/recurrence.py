"""The conjugate-gradient recurrence for `A x = r` from `x = 0` (Hestenes and Stiefel, 1952).

An iteration is `redirect`, `advance` and `precondition`. It begins with the direction because XLA can then
update `p` in place. The truncated solvers use the same three, with a step length of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear._solve.system import System


class State(NamedTuple):
    """The vectors and their inner products. `p`, and the scalars after `rz_old`, are the last step's."""

    x: PyTree
    r: PyTree
    z: PyTree  # M r, or None where computing it again is cheaper than storing it
    p: PyTree
    rr: jax.Array
    rz: jax.Array
    rz_old: jax.Array
    pp: jax.Array  # ⟨p, M⁻¹ p⟩, which follows from the other scalars
    pAp: jax.Array
    alpha: jax.Array
    beta: jax.Array
    steepest: jax.Array  # the largest 1 / alpha so far, which is at most the largest eigenvalue
    sound: jax.Array  # False once a step was refused
    iterations: jax.Array


def start(system: System, r: PyTree) -> State:
    """Return the state before the first `step`."""
    return precondition(system, blank(system, r))


def step(system: System, state: State, flat: Scalar = 0.0) -> State:
    """Do one iteration, unless its direction is not sound: then `x` and `r` stay."""
    return precondition(system, minimise_along(system, redirect(system, state), flat))


def precondition(system: System, state: State) -> State:
    """Apply `M` to the residual."""
    z = system.precondition(state.r)
    rz = state.rr if system.M is None else system.space.dot(state.r, z)
    return state._replace(z=None if state.z is None else z, rz=rz, rz_old=state.rz)


def redirect(system: System, state: State) -> State:
    """Choose the next direction, conjugate to all before it."""
    z = system.precondition(state.r) if state.z is None else state.z
    beta = ratio(state.rz, state.rz_old)
    p = tree.axpy(beta, state.p, z)
    return state._replace(p=p, pp=state.rz + beta**2 * state.pp, beta=beta)


def advance(system: System, state: State, alpha: jax.Array, Ap: PyTree) -> State:
    """Move by `alpha` along `p`."""
    x = tree.axpy(alpha, state.p, state.x)
    r = system.project(tree.axpy(-alpha, Ap, state.r))
    return state._replace(x=x, r=r, rr=system.space.dot(r, r), alpha=alpha)


def minimise_along(system: System, state: State, flat: Scalar = 0.0) -> State:
    """Take the exact step along `p`."""
    Ap = system.apply(state.p)
    state = assess(state, system.space.dot(state.p, Ap), flat)
    return advance(system, state, step_length(state), Ap)


def step_length(state: State) -> jax.Array:
    """Return `alpha` for an assessed state."""
    return jnp.where(state.sound, ratio(state.rz, state.pAp), 0)


def assess(state: State, pAp: jax.Array, flat: Scalar = 0.0) -> State:
    """Decide whether `p` is sound: its curvature must exceed `flat` times the largest seen so far."""
    sound = (state.rz > 0) & (pAp > flat * state.steepest * state.pp) & (pAp < jnp.inf)
    # Not `pAp / pp`, which stays tiny if the start's residual lies mostly in a null space.
    steepest = jnp.maximum(state.steepest, ratio(pAp, state.rz))
    iterations = state.iterations + sound.astype(jnp.int32)
    return state._replace(pAp=pAp, steepest=steepest, sound=sound, iterations=iterations)


def blank(system: System, r: PyTree) -> State:
    """Return the state to which `M` has yet to be applied."""
    rr = system.space.dot(r, r)
    zero, origin = jnp.zeros_like(rr), tree.zeros_like(r)
    entrywise = system.M is None or (getattr(system.M, "_entrywise", False) and system.null is None)
    return State(
        x=origin,
        r=r,
        z=None if entrywise else origin,
        p=origin,
        rr=rr,
        rz=zero + jnp.inf,  # makes the first beta zero
        rz_old=zero,
        pp=zero,
        pAp=zero + 1,
        alpha=zero,
        beta=zero,
        steepest=zero,
        sound=jnp.bool_(True),
        iterations=jnp.int32(0),
    )


def ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a / b`, or `a` where `b` is zero: an exact solution must not turn into NaN."""
    return a / jnp.where(b == 0, 1, b)
