"""The symmetric rank-one update in a trust region (Nocedal and Wright, *Numerical Optimization*, 6.2)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.controls import default_maxiter
from jaxcg.core.devices import matmul
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Counts
from jaxcg.linear._solve.system import System
from jaxcg.linear.steihaug_cg import truncated_cg
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.acceptance import ACCEPTABLE, GOOD, gain_ratio
from jaxcg.nonlinear.baselines._limits import require_small
from jaxcg.nonlinear.method import Method, Move

# The radius doubles after a good step, grows tenfold after one whose gain ratio is this close to 1, and is
# cut to a quarter of the step below the last ratio, which is that of Nocedal and Wright's Algorithm 6.2.
_NEARLY_EXACT, _SHRINK_BELOW = 1e-2, 0.1


class SR1State(NamedTuple):
    B: jax.Array
    radius: jax.Array  # 0 before the first step.
    contrary: jax.Array  # The last value rose although the slope was negative at both ends of the step.
    fresh: jax.Array  # No step was taken since `B` was last dropped.


@pytree
class SR1(Method):
    """Minimise a quadratic model within a radius, and add `r rᵀ/⟨r, s⟩` to its dense Hessian `B`.

    Here `s` is the step, and `r = y - B s` what the model missed of the change in the gradient. `B` may be
    indefinite. A refused step counts as an iteration, since it updates `B` too. For at most 5,000 unknowns.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.SR1())[0].round(3))
        [2. 2.]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 6.2.
    """

    _takes_M: ClassVar[bool] = False

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        require_small("sr1", "'cg' or 'trust-ncg'", objective, x)
        return self

    def _init(self, objective: Objective, x: PyTree) -> SR1State:
        n, dtype = dimension(x), tree.scalar_dtype(x)
        return SR1State(jnp.zeros((n, n), dtype), jnp.zeros((), dtype), jnp.array(False), jnp.array(True))

    def _step(self, objective: Objective, point: Point, inner: SR1State) -> Move:
        x, g, norm, epsilon = flatten(point.x), flatten(point.grad), Space().norm, objective.epsilon(point.x)
        radius = jnp.where(inner.radius > 0, inner.radius, jnp.where(norm(x) > 0, norm(x) / 10, 1))
        model = System(jax.tree_util.Partial(matmul, inner.B))
        step = truncated_cg(model, -g, epsilon**0.5 * norm(g), default_maxiter(x.size), radius).to_boundary(
            radius
        )
        trial = objective.evaluate(unflatten(x + step.x, point.x))

        s, y = flatten(trial.x) - x, flatten(trial.grad) - g
        decrease, slopes = (point.value - trial.value).astype(x.dtype), (jnp.sum(g * s), jnp.sum((g + y) * s))
        rho, below_rounding = gain_ratio(
            decrease, step.decrease, slopes, objective.rounding(point).worst.astype(x.dtype)
        )
        # If the values have just contradicted the slopes, the slopes are not used to estimate the decrease.
        rho = jnp.where(inner.contrary, gain_ratio(decrease, step.decrease).ratio, rho)
        finite = jnp.isfinite(trial.value) & jnp.isfinite(slopes[1])
        taken = finite & (rho > ACCEPTABLE) & (step.decrease > 0)
        contrary = ~taken & jnp.where(below_rounding, inner.contrary, (decrease < 0) & (slopes[1] < 0))

        growth = jnp.where(jnp.abs(rho - 1) < _NEARLY_EXACT, 10, jnp.where(rho > GOOD, 2, 1)).astype(x.dtype)
        radius = jnp.where(
            taken & (rho > _SHRINK_BELOW), jnp.maximum(radius, growth * step.length), step.length / 4
        )
        B = jnp.where(finite, _updated(inner.B, s, y, epsilon), inner.B)
        # If the step is too short to change `x`, old curvature in `B` may be the cause. So reset `B` once.
        lost = norm(s - step.x) >= norm(step.x) / 2
        B, radius, fresh = jnp.where(lost, 0, B), jnp.where(lost, 0, radius), lost | (inner.fresh & ~taken)
        ending = jnp.where(contrary, Status.LINE_SEARCH_FAILED, Status.STAGNATED)
        after = SR1State(B, radius, contrary, fresh)
        return Move(
            tree.where(taken, trial, point),
            after,
            Counts(gradients=1),
            select_status((lost & inner.fresh, ending)),
        )


def _updated(B: jax.Array, s: jax.Array, y: jax.Array, epsilon: float) -> jax.Array:
    norm = Space().norm
    # `B` is rescaled after the first step, and after any step that shows it to be far too large.
    in_scale = jnp.any(B != 0) & (epsilon**0.5 * norm(matmul(B, s)) <= norm(y))
    B = jnp.where(in_scale | (norm(y) == 0), B, norm(y) / norm(s) * jnp.eye(s.size, dtype=s.dtype))
    r = y - matmul(B, s)
    rs = jnp.sum(r * s)
    # Skip an update whose denominator is a rounding error. If `B` then predicts worse than zero would, reset
    # it.
    return jnp.where(
        jnp.abs(rs) > epsilon**0.5 * norm(r) * norm(s),
        B + jnp.outer(r, r / rs),
        jnp.where(norm(r) > norm(y), 0, B),
    )
