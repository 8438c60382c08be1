"""Hessian-free optimisation as an optax optimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg.core import tree
from jaxcg.core.arguments import nonnegative
from jaxcg.core.staging import compiled, stage
from jaxcg.core.stand_ins import on_stand_ins
from jaxcg.core.struct import PyTree, Scalar, exportable
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.truncated_newton import check_inner, stage_preconditioner
from jaxcg.nonlinear.hessian_free import HessianFree, Memory
from jaxcg.optax._keywords import with_keywords
from jaxcg.optax._update import (
    Call,
    Result,
    Trained,
    common_fields,
    finish,
    guarded,
    real,
    require_state_of,
    transformation,
)


@exportable
class HessianFreeState(NamedTuple):
    """The state of `hessian_free`.

    Attributes:
        count: The updates so far.
        status: How the last one ended: `Status.RUNNING` if it took a step.
        value: Always infinite, which makes `optax.value_and_grad_from_state` evaluate the batch at hand.
        grad: Always zero. That function needs the field.
        value_evaluations: Evaluations of the loss alone, in all updates.
        gradient_evaluations: Always zero: the caller's gradient is the only one.
        hvp_evaluations: Products with the curvature.
        batch_value: The last batch's loss at the updated parameters.
        damping: The multiple of the identity to add next; 0 if it has yet to be chosen.
        step: The last update of the trained parameters.
        diagonal: The running estimate behind `preconditioner="diagonal"`, or None.
    """

    count: jax.Array  # type: ignore[assignment]
    status: jax.Array
    value: jax.Array
    grad: PyTree
    value_evaluations: jax.Array
    gradient_evaluations: jax.Array
    hvp_evaluations: jax.Array
    batch_value: jax.Array
    damping: jax.Array
    step: PyTree
    diagonal: PyTree


def hessian_free(
    model_fn: Callable[..., PyTree] | None = None,
    loss_fn: Callable[..., jax.Array] | None = None,
    *,
    damping: Scalar | None = None,
    min_damping: Scalar = 0.0,
    inner_rtol: Scalar = 1e-2,
    inner_maxiter: int | jax.Array = 50,
    warm_start: Scalar = 0.95,
    preconditioner: str | Callable[..., Any] | None = None,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Return Martens's optimiser for minibatches: CG on `(B + λ I) p = -grad`, started from the last step.

    `B` is the Hessian of `value_fn`, or the Gauss-Newton operator of `model_fn` and `loss_fn`, which is
    cheaper and never indefinite. The damping `λ` falls while the model predicts well. It rises when it does
    not. It also rises when a step turns out to harm the next batch, up to about the mean curvature times the
    number of updates so far. A step is halved until it lowers the loss of its own batch.

    It is called as `optax.lbfgs` is. Each function gets those keyword arguments of `update` that it takes.
    The incoming updates take the place of the gradient, so clipping, weight decay or accumulation may come
    first.

    Args:
        model_fn: `model_fn(params, **kwargs)` returns the model's output. `update` takes it as well.
        loss_fn: `loss_fn(output, **kwargs)` returns the loss, and is convex. `update` takes it as well. With
            both, `value_fn` may be left out, or may add a penalty.
        damping: The first `λ`. By default, a tenth of the curvature along the first gradient.
        min_damping: A floor for `λ`.
        inner_rtol: CG stops when its residual is this fraction of the gradient.
        inner_maxiter: The cap on CG's iterations in one update.
        warm_start: The largest share of the last step that CG starts from.
        preconditioner: `"diagonal"` to estimate one, for one more product in each update; or
            `preconditioner(params, **kwargs)`, which returns an approximate inverse of `B`.
        mask: Booleans shaped like the parameters or a prefix of them, or a function that returns these. What
            is False is frozen.

    Examples:
        >>> import optax
        >>> opt = jaxcg.optax.hessian_free(lambda w, x: w * x, lambda out, y: jnp.mean((out - y) ** 2))
        >>> w, x = jnp.zeros(()), jnp.arange(4.0)
        >>> state = opt.init(w)
        >>> for _ in range(5):
        ...     grad = jax.grad(lambda w: jnp.mean((w * x - 2 * x) ** 2))(w)
        ...     updates, state = opt.update(grad, state, w, x=x, y=2 * x)
        ...     w = optax.apply_updates(w, updates)
        >>> print(f"{w:.2f}")
        2.00

    Reference:
        Martens, "Deep learning via Hessian-free optimization" (2010).
    """
    if not (model_fn is None or callable(model_fn)):
        raise TypeError(f"`model_fn` must be a function, but is {model_fn!r}. There is no learning rate.")
    if not (preconditioner is None or callable(preconditioner) or preconditioner == "diagonal"):
        raise ValueError(
            f"`preconditioner` must be None, 'diagonal' or a function, but is {preconditioner!r}."
        )
    if inner_rtol is None or inner_maxiter is None:
        raise TypeError("`inner_rtol` and `inner_maxiter` must be numbers. Leave them out for the defaults.")
    first_damping = nonnegative(0.0 if damping is None else real(damping), "damping")
    floor, share = nonnegative(real(min_damping), "min_damping"), nonnegative(real(warm_start), "warm_start")
    options = floor, share, *check_inner(real(inner_rtol), inner_maxiter)

    def init(params: PyTree) -> HessianFreeState:
        trained = Trained(params, mask)
        fields, x = common_fields(trained), trained.x
        zeros = lambda a: jnp.zeros_like(jnp.real(a))
        return HessianFreeState(
            **fields,
            batch_value=fields["value"].copy(),
            damping=jnp.full_like(fields["value"], first_damping),
            step=tree.zeros_like(x),
            diagonal=jax.tree.map(zeros, tree.widen(x)) if isinstance(preconditioner, str) else None,
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        model_fn: Any = model_fn,
        loss_fn: Any = loss_fn,
        **extra: Any,
    ) -> tuple[PyTree, HessianFreeState]:
        if (model_fn is None) != (loss_fn is None):
            raise TypeError(
                "Gauss-Newton curvature needs both `model_fn` and `loss_fn`. Pass both, or neither."
            )
        model = loss = build = None
        if model_fn is not None:
            whole, outer = (
                with_keywords(model_fn, extra, "model_fn"),
                with_keywords(loss_fn, extra, "loss_fn"),
            )
            value_fn = value_fn or (lambda params: outer(whole(params)))
        call = Call.of(updates, params, value, grad, value_fn, extra, mask)
        require_state_of(state.grad, call.trained.params(call.trained.x))
        trained, x = call.trained, call.trained.x
        if model_fn is not None:
            model = stage(lambda x: on_stand_ins(whole)(trained.params(x)), x, name="model_fn")
            loss = stage(on_stand_ins(outer), model.output, name="loss_fn")
        if callable(preconditioner):
            build = stage_preconditioner(trained.operator(preconditioner, extra, "preconditioner"), x)
        method, memory = (
            HessianFree(*options, model, loss, build),
            _with_vectors(Memory(state.step, state.damping, state.diagonal), trained.parameters.pack),
        )
        result = _step(method, call.objective, x, call.value, call.grad, call.updates, memory, state.count)
        # A batch that was skipped leaves the last step as it is, for the next to start from.
        memory = _with_vectors(result.inner, trained.parameters.unpack)
        state = state._replace(batch_value=result.value.astype(state.value.dtype), **memory._asdict())
        return finish(call, state, result._replace(value=state.value))

    return transformation(init, update)


def _with_vectors(memory: Memory, convert: Callable[[PyTree], PyTree]) -> Memory:
    diagonal = None if memory.diagonal is None else convert(memory.diagonal)
    return memory._replace(step=convert(memory.step), diagonal=diagonal)


@compiled
def _step(
    method: HessianFree,
    objective: Objective,
    x: PyTree,
    value: Any,
    grad: PyTree,
    updates: PyTree,
    memory: Memory,
    count: Any,
) -> Result:
    """Follow `updates`, if any, as the gradient of the loss plus a linear term. Damping keeps it safe."""
    loss, slope = objective, None if updates is None else tree.sub(updates, grad)
    tilt = lambda step: 0 if slope is None else loss.space.dot(slope, step)
    if updates is not None:
        grad = updates
        tilted = lambda at: (loss.value(at) + tilt(tree.sub(at, x)), None)
        objective = dataclasses.replace(loss, fun=tilted)

    def take(point: Point) -> Result:
        found = method.step(objective, point, memory, count)
        step, value = found.memory.step, found.value - tilt(found.memory.step)
        return Result(step, value, tree.zeros_like(x), found.memory, found.counts, found.status)

    return guarded(objective, x, value, grad, memory, take)
