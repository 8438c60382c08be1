"""The diagonal of the inverse of `Jᵀ J`, from products with `J` and `Jᵀ`.

Entry `i` is `‖u‖²` for the shortest `u` with `Jᵀ u = eᵢ`, which CGLS finds. A small residual of `Jᵀ J z = eᵢ`
would prove nothing, since a share of a weak direction below the tolerance can make up most of the variance.
So the iteration goes on until the residual is no more than the rounding of `J` explains.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.modes import Map
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.linear import cg
from jaxcg.nonlinear._run.residuals import Residual, reciprocal
from jaxcg.nonlinear.uncertainty._resolution import (
    SURE_SHARE,
    Inverse,
    column_noise,
    share_by_rounding,
    weak_below,
)
from jaxcg.operators.jacobian import linearised

# The solves that run together. Each holds a few vectors.
_BATCH = 16


class _State(NamedTuple):
    """CGLS on `Jᵀ u = e`. It also follows `z` and `d`, for which `u = J z` and `p = J d`."""

    u: PyTree
    p: PyTree
    z: jax.Array
    d: jax.Array
    r: jax.Array  # e - Jᵀ u
    s_norm: jax.Array  # ‖J r‖
    largest: jax.Array  # a lower bound of the largest singular value
    iterations: jax.Array


class _Solution(NamedTuple):
    z: jax.Array  # (Jᵀ J)⁻¹ e, or zero if that is not `known`
    known: jax.Array
    null_share: jax.Array  # the squared length of the part of `e` in weak directions
    undecided: jax.Array


def matrix_free_inverse(
    residual: Residual, x: PyTree, maxiter: Any, give_up: bool
) -> tuple[Inverse, jax.Array]:
    """Return the diagonal of the inverse, and whether it is undecided for some parameter.

    Such a parameter is unknown, though the dense method may know it. With `give_up`, no further solve runs.
    """
    fixed = lax.stop_gradient((residual, x))
    columns = flatten(fixed[0].columns(fixed[1]))
    weights, n = reciprocal(columns), columns.size
    (J, Jt), fixed_products = _scaled_products(residual, x, weights), _scaled_products(*fixed, weights)
    noise = column_noise(fixed_products[0], weights, residual.epsilon)

    def variance(i: jax.Array, maxiter: jax.Array) -> tuple[jax.Array, ...]:
        e = (jnp.arange(n) == i).astype(weights.dtype)
        found = _solve(*fixed_products, e, noise, residual.epsilon, maxiter)
        return _variance(J, Jt, e, found.z), found.known, found.null_share, found.undecided

    def batch(undecided: jax.Array, indices: jax.Array) -> tuple[jax.Array, Any]:
        cap = jnp.where(undecided & give_up, 0, maxiter)
        *found, more = jax.vmap(variance, (0, None))(indices, cap)
        return undecided | more.any(), found

    # An index beyond the last has `e = 0`, and takes no iteration.
    size = 1 if jax.export.is_symbolic_dim(n) else _BATCH
    indices = jnp.arange(-(-n // size) * size).reshape(-1, size)
    undecided, found = lax.scan(batch, jnp.zeros((), bool), indices)
    variances, known, null_shares = (a.reshape(-1)[:n] for a in found)
    # The shares are the diagonal of the projection onto the null space, so their sum is its dimension.
    rank = n - jnp.round(null_shares.sum()).astype(int)
    return Inverse(variances, weights, ~known, rank, jnp.isfinite(columns).all()), undecided


def _scaled_products(residual: Residual, x: PyTree, weights: jax.Array) -> tuple[Map, Map]:
    _, product, adjoint = linearised(residual, x)
    return lambda v: product(unflatten(weights * v, x)), lambda u: weights * flatten(adjoint(u))


def _solve(J: Map, Jt: Map, e: jax.Array, noise: jax.Array, epsilon: float, maxiter: jax.Array) -> _Solution:
    """Iterate until the residual is rounding, or is itself a weak direction."""
    norm = lambda v: Space().norm(v).astype(e.dtype)
    is_solved = lambda state: norm(state.r) <= share_by_rounding(noise, norm(state.u))
    cutoff = lambda state: weak_below(noise, state.largest, epsilon)
    can_improve = lambda state: state.s_norm > cutoff(state) * norm(state.r)

    def step(state: _State) -> _State:
        q = Jt(state.p)
        alpha = (state.s_norm / norm(q)) ** 2
        r = state.r - alpha * q
        s = J(r)
        beta = (norm(s) / state.s_norm) ** 2
        return _State(
            u=tree.axpy(alpha, state.p, state.u),
            p=tree.axpy(beta, state.p, s),
            z=state.z + alpha * state.d,
            d=r + beta * state.d,
            r=r,
            s_norm=norm(s),
            largest=jnp.maximum(state.largest, norm(q) / norm(state.p)),
            iterations=state.iterations + 1,
        )

    s = J(e)
    start = _State(tree.zeros_like(s), s, jnp.zeros_like(e), e, e, norm(s), norm(s), jnp.int32(0))
    running = lambda state: ~is_solved(state) & can_improve(state)
    end = control_flow.while_loop(lambda state: running(state) & (state.iterations < maxiter), step, start)
    # If `z` is a weak direction, the variance rests on a singular value that is too small to measure.
    known = is_solved(end) & (norm(end.u) > cutoff(end) * norm(end.z))
    null_share = jnp.where(can_improve(end), 0, norm(end.r) ** 2)
    # A small share may be only the rounding that the iteration has gathered.
    undecided = running(end) | (~known & (norm(end.r) < SURE_SHARE))
    return _Solution(jnp.where(known, end.z, 0), known, null_share, undecided)


def _variance(J: Map, Jt: Map, e: jax.Array, z: jax.Array) -> jax.Array:
    """Return `eᵀ A⁻¹ e` for `A = Jᵀ J`, with its derivatives, from a solution `z` that has none.

    For any `z` it is `2 eᵀ z - ‖J z‖² + gᵀ A⁻¹ g`, with `g = e - A z`. Here `g` is rounding, so its value is
    set to zero and the last term takes no iteration. That term supplies the derivatives beyond the first.
    """
    u = J(z)
    g = lax.stop_gradient(Az := Jt(u)) - Az
    correction, _ = cg(lambda v: Jt(J(v)), g)
    return jnp.sum(2 * e * z + g * correction) - Space().dot(u, u).astype(e.dtype)
