"""The direction of nonlinear CG alone, to chain with optax's own line searches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg.core import tree
from jaxcg.core.arguments import choose
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.space import Space, over_power_of_two
from jaxcg.core.struct import PyTree, exportable
from jaxcg.nonlinear._steps.betas import BETAS, Products
from jaxcg.optax._update import Trained, require_state_of, transformation

# Shanno and Phua's direction has a third term, so a formula for β alone cannot give it.
_TWO_TERMS = {name: formula for name, formula in BETAS.items() if name != "memoryless-bfgs"}


@exportable
class ScaleByConjugateDirectionState(NamedTuple):
    """The state of `scale_by_conjugate_direction`.

    Attributes:
        count: The updates so far.
        status: `Status.NON_FINITE` if the last gradient was, and `Status.RUNNING` otherwise.
        beta: The last β; 0 after a restart.
        last_grad: The last gradient. A field named `grad` would clash with that of optax's line searches.
        direction: The last output.
    """

    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    beta: jax.Array
    last_grad: PyTree
    direction: PyTree


def scale_by_conjugate_direction(
    beta: str = "pr+", *, mask: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Return the transform `grad ↦ grad + β d_old`, where `d_old` is its last output.

    Like `optax.scale_by_lbfgs` it points uphill, so follow it with `optax.scale(-1)` and a line search. β is
    0 whenever the sum would not point uphill. A NaN gives zeros.

    Args:
        beta: `"fr"`, `"pr"`, `"pr+"`, `"hs"`, `"fr-pr"`, `"dy"`, `"hz"` or `"dk"`.
        mask: Booleans shaped like the parameters or a prefix of them, or a function that returns these. What
            is False gets zeros.

    Examples:
        >>> import optax
        >>> opt = optax.chain(
        ...     jaxcg.optax.scale_by_conjugate_direction(),
        ...     optax.scale(-1),
        ...     optax.scale_by_zoom_linesearch(20, curv_rtol=0.1),
        ... )

    Reference:
        Hager and Zhang, "A survey of nonlinear conjugate gradient methods" (2006).
    """
    formula = choose(beta, _TWO_TERMS, "beta")

    def init(params: PyTree) -> ScaleByConjugateDirectionState:
        x = Trained(params, mask).x
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), tree.scalar_dtype(x))
        return ScaleByConjugateDirectionState(
            count, as_status(Status.RUNNING), zero, tree.zeros_like(x), tree.zeros_like(x)
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ScaleByConjugateDirectionState]:
        trained, space = Trained(updates if params is None else params, mask), Space()
        grad = trained.restrict(updates, "updates")
        require_state_of(state.direction, grad)
        largest, dot = space.max_abs(grad), space.dot
        g, old, d = tree.scale(
            over_power_of_two(largest), (grad, state.last_grad, tree.negate(state.direction))
        )
        y = tree.sub(g, old)
        p = Products(dot(g, g), dot(g, y), dot(y, y), dot(g, d), dot(d, y), dot(d, d), dot(old, old))
        usable = (p.old > 0) & (p.dy != 0) & (p.dd > 0)
        factor = formula(tree.where(usable, p, jax.tree.map(jnp.ones_like, p)))
        factor = jnp.where(usable & jnp.isfinite(factor) & (factor * p.gd < p.gg), factor, 0)
        # After a gradient that is not finite the state holds zeros, so that the next update restarts.
        grad, direction = tree.where(
            finite := jnp.isfinite(largest),
            (grad, tree.axpy(factor, state.direction, grad)),
            tree.zeros_like((grad, grad)),
        )
        count, status = optax.safe_increment(state.count), select_status((~finite, Status.NON_FINITE))
        return trained.embed(direction), ScaleByConjugateDirectionState(
            count, status, factor, grad, direction
        )

    return transformation(init, update)
