"""Newton-CG as an optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg.core.struct import PyTree, Scalar, exportable
from jaxcg.line_search import LineSearch
from jaxcg.nonlinear._steps.truncated_newton import Memory
from jaxcg.nonlinear.method import prepare
from jaxcg.nonlinear.newton_cg import NewtonCG
from jaxcg.optax._update import (
    Call,
    Trained,
    common_fields,
    finish,
    real,
    require_state_of,
    step_of,
    transformation,
)


@exportable
class NewtonCGState(NamedTuple):
    """The state of `newton_cg`. Its first seven fields are those of every optimiser here.

    Attributes:
        count: The updates so far.
        status: How the last one ended: `Status.RUNNING` if it took a step.
        value: The loss at the updated parameters; infinite if it is not known.
        grad: `jax.grad` of the loss there, with zeros for what is frozen.
        value_evaluations: Evaluations of the loss alone, in all updates.
        gradient_evaluations: Evaluations of the loss with its gradient, not counting the caller's.
        hvp_evaluations: Hessian-vector products.
        last_grad_norm: The Euclidean norm of the last gradient, which sets the accuracy of the next solve.
        magnitude: The largest size that the loss has had, which bounds its rounding.
        careful: Whether a step has failed, so that the next solve is an accurate one.
    """

    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    value: jax.Array
    grad: PyTree
    value_evaluations: jax.Array
    gradient_evaluations: jax.Array
    hvp_evaluations: jax.Array
    last_grad_norm: jax.Array
    magnitude: jax.Array
    careful: jax.Array


def newton_cg(
    *,
    inner_rtol: Scalar | None = None,
    inner_maxiter: int | jax.Array | None = 250,
    line_search: LineSearch | None = None,
    preconditioner: Callable[..., Any] | None = None,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Return an optimiser that steps as `jaxcg.NewtonCG` does: CG on `H p = -grad`, and a line search.

    It is called as `optax.lbfgs` is, and suits a smooth loss on all the data or on large batches.

    Args:
        inner_rtol: A fixed relative tolerance for CG. By default it tightens as the gradient falls.
        inner_maxiter: The cap on Hessian-vector products in one update.
        line_search: Any of `jaxcg.line_search`. `Wolfe()` by default.
        preconditioner: `preconditioner(params, **loss_kwargs)` returns an approximate inverse of the Hessian.
        mask: Booleans shaped like the parameters or a prefix of them, or a function that returns these. What
            is False is frozen.

    Examples:
        >>> import optax
        >>> loss = lambda p: jnp.sum((p - 3) ** 2)
        >>> opt, params = jaxcg.optax.newton_cg(), jnp.zeros(2)
        >>> value, grad = jax.value_and_grad(loss)(params)
        >>> updates, state = opt.update(grad, opt.init(params), params, value=value, grad=grad, value_fn=loss)
        >>> print(np.asarray(optax.apply_updates(params, updates)).round(3))
        [3. 3.]

    Reference:
        Nocedal and Wright, *Numerical Optimization*, section 7.1.
    """
    search = NewtonCG().line_search if line_search is None else line_search

    def init(params: PyTree) -> NewtonCGState:
        trained = Trained(params, mask)
        # Copies, since a state with one buffer in two fields cannot be donated.
        stored = jax.tree.map(jnp.copy, _stored(Memory.start(trained.x)))
        return NewtonCGState(**common_fields(trained), **stored)

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, NewtonCGState]:
        call = Call.of(updates, params, value, grad, value_fn, extra, mask)
        call.warn_if_transformed("newton_cg")
        require_state_of(state.grad, call.trained.params(call.trained.x))
        build = (
            None if preconditioner is None else call.trained.operator(preconditioner, extra, "preconditioner")
        )
        method = NewtonCG(
            search, inner_rtol=real(inner_rtol), inner_maxiter=inner_maxiter, preconditioner=build
        )
        x = call.trained.x
        inner = method._init(call.objective, x)
        memory = inner.memory._replace(
            grad_norm=state.last_grad_norm, magnitude=state.magnitude, careful=state.careful
        )
        ready = prepare(method, call.objective, x)
        result = step_of(ready, call.objective, x, call.value, call.grad, inner._replace(memory=memory))
        return finish(call, state._replace(**_stored(result.inner.memory)), result)

    return transformation(init, update)


def _stored(memory: Memory) -> dict[str, jax.Array]:
    return {"last_grad_norm": memory.grad_norm, "magnitude": memory.magnitude, "careful": memory.careful}
