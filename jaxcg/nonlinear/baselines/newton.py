"""Newton's method with a modified Hessian (Nocedal and Wright, *Numerical Optimization*, section 3.4)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import matmul
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import matrix_of
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search import LineSearch, Wolfe
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchingMethod, SearchState, descend
from jaxcg.nonlinear.baselines._limits import require_small
from jaxcg.nonlinear.method import Method, Move, State


class NewtonState(NamedTuple):
    direction: jax.Array
    slope: jax.Array
    escaping: jax.Array  # Whether `direction` leaves a saddle. It stays set if that search fails.
    trail: SearchState


@pytree
class Newton(SearchingMethod):
    """Search along `-|H|⁻¹ grad`, where `|H|` is the dense Hessian with its eigenvalues made positive.

    The Hessian is first scaled to a unit diagonal, so the scale of each variable does not matter. A saddle
    is left along its most negative curvature. For at most 5,000 unknowns.

    Args:
        line_search: Any of `jaxcg.line_search`. It tries the unit step first.

    Examples:
        >>> x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.cos(x)), jnp.zeros(2), method=jaxcg.Newton())
        >>> print(info.value)
        -2.0

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 3.4.
    """

    line_search: LineSearch = Wolfe()

    _takes_M: ClassVar[bool] = False

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        require_small("newton", "'newton-cg' or 'trust-ncg'", objective, x)
        return super()._prepare(objective, x)

    def _init(self, objective: Objective, x: PyTree) -> NewtonState:
        trail = SearchState.start(x)
        return NewtonState(jnp.zeros_like(flatten(x)), trail.fall, jnp.array(False), trail)

    def _review(self, objective: Objective, state: State) -> State:
        # The next direction is found here, where the same eigenvalues also expose a saddle.
        g, epsilon = flatten(state.grad), tree.epsilon(state.x)
        H = _dense_hessian(objective, state.x)
        size = jnp.maximum(jnp.abs(jnp.diagonal(H)), epsilon * jnp.max(jnp.abs(H), axis=1))
        scale = lax.rsqrt(jnp.where(size > 0, size, jnp.where(g != 0, jnp.abs(g), 1)))
        eigenvalues, Q = jnp.linalg.eigh(scale[:, None] * H * scale[None, :])
        largest = jnp.maximum(jnp.max(jnp.abs(eigenvalues)), 1)
        floor = jnp.where(jnp.any(H != 0), epsilon * largest, 1)
        p = -scale * matmul(Q, matmul(Q.T, scale * g) / jnp.maximum(jnp.abs(eigenvalues), floor))

        curved = eigenvalues[0] < -(epsilon**0.5) * largest
        ends = (Status.CONVERGED, Status.STAGNATED, Status.LINE_SEARCH_FAILED)
        stationary = jnp.any(jnp.stack([state.status == end for end in ends]))
        saddle = stationary & curved & ~state.inner.escaping
        escape = scale * Q[:, 0]
        stretch = (1 + jnp.max(jnp.abs(flatten(state.x)))) / jnp.max(jnp.abs(escape))
        p = jnp.where(saddle, jnp.where(jnp.sum(g * escape) > 0, -stretch, stretch) * escape, p)
        # The slope at a saddle is 0. The search is given the model's mean slope over a short step instead.
        slope = jnp.sum(g * p) + jnp.where(saddle, epsilon**0.5 * eigenvalues[0] * stretch * stretch, 0)
        return state._replace(
            status=select_status((saddle, Status.RUNNING), otherwise=state.status),
            counts=state.counts.plus(Counts(gradients=1, hvps=g.size)),
            inner=state.inner._replace(direction=p, slope=slope, escaping=saddle),
        )

    def _step(self, objective: Objective, point: Point, inner: NewtonState) -> Move:
        direction = unflatten(inner.direction, point.x)
        found = descend(objective, self.line_search, point, direction, inner.trail, slope=inner.slope)
        inner = inner._replace(
            escaping=inner.escaping & (found.status != Status.CONVERGED), trail=found.search
        )
        return Move(found.point, inner, found.counts, found.failure())


def _dense_hessian(objective: Objective, x: PyTree) -> jax.Array:
    H = matrix_of(objective.hessian(x), x)
    return jnp.where(jnp.isfinite(H), H, 0)
