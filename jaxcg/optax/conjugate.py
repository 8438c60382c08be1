"""Nonlinear CG as an optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg.core.struct import PyTree, exportable
from jaxcg.line_search import LineSearch
from jaxcg.nonlinear._steps.descent import SearchState
from jaxcg.nonlinear.cg import Cycle, NonlinearCG
from jaxcg.nonlinear.method import prepare
from jaxcg.optax._update import (
    Call,
    Trained,
    common_fields,
    finish,
    require_state_of,
    step_of,
    transformation,
)


@exportable
class LastStep(NamedTuple):
    """The scalars of the last step. Gradients and directions are in units of `unit`."""

    unit: jax.Array
    grad_squared: jax.Array
    direction_squared: jax.Array
    slope_change: jax.Array
    size: jax.Array
    fresh: jax.Array  # Whether the next direction is that of steepest descent.
    since_restart: jax.Array
    quadratic_lines: jax.Array
    decrease: jax.Array
    bend: jax.Array
    magnitude: jax.Array
    reach: jax.Array


@exportable
class NonlinearCGState(NamedTuple):
    """The state of `nonlinear_cg`. It holds three vectors of the parameters' size.

    Attributes:
        count: The updates so far.
        status: How the last one ended: `Status.RUNNING` if all went well.
        value: The loss at the updated parameters; infinite if it is not known.
        grad: `jax.grad` of the loss there, with zeros for what is frozen.
        value_evaluations: Evaluations of the loss alone, in all updates.
        gradient_evaluations: Evaluations of the loss with its gradient, not counting the caller's.
        hvp_evaluations: Hessian-vector products, which only the exact line search spends.
        direction: The last direction.
        grad_change: The change in the gradient along it, both ends on one batch.
        last_step: The scalars that go with these two.
    """

    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    value: jax.Array
    grad: PyTree
    value_evaluations: jax.Array
    gradient_evaluations: jax.Array
    hvp_evaluations: jax.Array
    direction: PyTree
    grad_change: PyTree
    last_step: LastStep


def nonlinear_cg(
    beta: str | Callable[[PyTree, PyTree, PyTree], jax.Array] = "dk",
    *,
    line_search: LineSearch | None = None,
    restart: str | int | None = "auto",
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Return an optimiser that steps as `jaxcg.NonlinearCG` does: a search along `-grad + β d_old`.

    It is called as `optax.lbfgs` is, and keeps three vectors where that keeps more than twenty.

    Args:
        beta: As for `jaxcg.NonlinearCG`.
        line_search: Any of `jaxcg.line_search`. The default is that of `jaxcg.NonlinearCG`.
        restart: As for `jaxcg.NonlinearCG`, except `"beale"`, which needs two more vectors.
        mask: Booleans shaped like the parameters or a prefix of them, or a function that returns these. What
            is False is frozen.

    Examples:
        >>> import optax
        >>> loss = lambda p: jnp.sum((p - 3) ** 2)
        >>> opt, params = jaxcg.optax.nonlinear_cg(), jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        ...     params = optax.apply_updates(params, updates)
        >>> print(np.asarray(params).round(3))
        [3. 3.]

    Reference:
        Nocedal and Wright, *Numerical Optimization*, section 5.2.
    """
    if isinstance(restart, jax.Array):
        raise TypeError(
            "`restart` cannot be traced. Give `optax.inject_hyperparams` `static_args='restart'`."
        )
    if restart == "beale":
        raise ValueError("`restart='beale'` is for `jaxcg.minimize` only. Use 'powell', which it builds on.")
    method = NonlinearCG(beta, NonlinearCG().line_search if line_search is None else line_search, restart)

    def init(params: PyTree) -> NonlinearCGState:
        trained = Trained(params, mask)
        # Copies, since a state with one buffer in two fields cannot be donated.
        stored = jax.tree.map(jnp.copy, _stored(method._init(None, trained.x)))  # type: ignore[arg-type]
        return NonlinearCGState(**common_fields(trained), **stored)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, NonlinearCGState]:
        call = Call.of(updates, params, value, grad, value_fn, extra, mask)
        call.warn_if_transformed("nonlinear_cg")
        require_state_of(state.grad, call.trained.params(call.trained.x))
        objective, x, parameters = call.objective, call.trained.x, call.trained.parameters
        inner = _with_vectors(_restored(method._init(objective, x), state), parameters.pack)
        ready = prepare(method._bind((), parameters), objective, x)
        result = step_of(ready, objective, x, call.value, call.grad, inner)
        return finish(call, state._replace(**_stored(_with_vectors(result.inner, parameters.unpack))), result)

    return transformation(init, update)


def _with_vectors(inner: Any, convert: Callable[[PyTree], PyTree]) -> Any:
    return inner._replace(d=convert(inner.d), y=convert(inner.y))


def _stored(inner: Any) -> dict[str, Any]:
    """The method is free to change what it remembers. The state is not, so the two are mapped by name."""
    cycle, trail = inner.cycle, inner.trail
    last = LastStep(
        *(inner.unit, inner.gg, inner.dd, inner.dy, inner.step, inner.fresh),
        *(cycle.length, cycle.quadratic, trail.fall, trail.bend, trail.magnitude, trail.reach),
    )
    return {"direction": inner.d, "grad_change": inner.y, "last_step": last}


def _restored(blank: Any, state: NonlinearCGState) -> Any:
    last = state.last_step
    return blank._replace(
        d=state.direction,
        y=state.grad_change,
        unit=last.unit,
        gg=last.grad_squared,
        dd=last.direction_squared,
        dy=last.slope_change,
        step=last.size,
        fresh=last.fresh,
        cycle=Cycle(length=last.since_restart, quadratic=last.quadratic_lines),
        trail=SearchState(fall=last.decrease, bend=last.bend, magnitude=last.magnitude, reach=last.reach),
    )
