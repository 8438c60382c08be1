"""What the `update` of every optimiser here does around its method's step."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import replace_classes, returns_classes
from jaxcg.core.struct import PyTree
from jaxcg.line_search._line import Counts
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear.method import Method
from jaxcg.optax._keywords import with_keywords

_USAGE = "Call `opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, **loss_kwargs)`."
_TRANSFORMED = (
    "`{name}` searches along `value_fn`, whose gradient is `grad`, and ignores that the incoming updates "
    "differ from it. Put weight decay, and the sum over micro-batches, into `value_fn`; clip after this "
    "transform; or use `hessian_free`, which follows the updates."
)
# Two evaluations of one gradient may differ by this much, if they are compiled differently.
_ROUNDINGS = 256


class Trained:
    """The trained part `x` of the parameters, and the caller's functions as functions of it.

    If `x` is `packed`, a stored vector goes through `parameters.pack` and `parameters.unpack`.
    """

    def __init__(self, params: PyTree, mask: Any, packed: bool = False) -> None:
        if params is None:
            raise TypeError(f"`update` needs `params`. {_USAGE}")
        parameters = Parameters.of(jax.tree.map(_as_array, replace_classes(params)), mask)
        self.parameters = parameters.packed() if packed else parameters
        self.x, self.params = self.parameters.part(), self.parameters.merge

    def restrict(self, v: PyTree, name: str) -> PyTree:
        """Return the trained part of a vector shaped like the parameters."""
        part = self.parameters.unpacked_part
        return self.parameters.pack(tree.cast(part(v, name), part()))

    def embed(self, v: PyTree) -> PyTree:
        """Undo `restrict`, with zeros for what is frozen."""
        return self.parameters.embed(v, integers=True)

    def function(self, fun: Callable[..., Any], extra: dict[str, Any], name: str) -> Callable[[PyTree], Any]:
        """Return `fun(params, **extra)` as a function of the trained part."""
        return self.parameters.taken_by(with_keywords(fun, extra, name))

    def operator(
        self, build: Callable[..., Any], extra: dict[str, Any], name: str
    ) -> Callable[[PyTree], Any]:
        """Like `function`, for one that returns an operator, of which the trained block is kept."""
        whole = self.function(build, extra, name)
        return lambda x: self.parameters.block(whole(x), f"{name}(params)", integers=True)


class Call(NamedTuple):
    """The arguments of an `update`, for the trained part of the parameters.

    `value` may be None, and so is `updates` if it is the very `grad`.
    """

    trained: Trained
    objective: Objective
    value: Any
    grad: PyTree
    updates: PyTree

    @classmethod
    def of(
        cls, updates: PyTree, params: PyTree, value: Any, grad: PyTree, value_fn: Any, extra: Any, mask: Any
    ) -> "Call":
        """Check the arguments, and trace `value_fn`."""
        trained = Trained(params, mask, packed=True)
        if value_fn is None:
            raise TypeError(
                f"`update` needs the loss as `value_fn`, to evaluate it at other parameters. {_USAGE}"
            )
        if value is not None and (isinstance(value, tuple) or jnp.size(value) != 1):
            raise TypeError("`value` must be the scalar loss alone, without its aux.")
        try:
            objective = Objective.of(
                trained.function(value_fn, extra, "value_fn"), trained.x, name="value_fn"
            )
        except TypeError as error:
            if "has_aux=True" not in str(error):
                raise
            raise TypeError("`value_fn` must return the loss alone. Pass `lambda p: loss(p)[0]`.") from None
        same = grad is None or all(map(operator.is_, jax.tree.leaves(updates), jax.tree.leaves(grad)))
        grad = trained.restrict(updates if grad is None else grad, "grad")
        return cls(trained, objective, value, grad, None if same else trained.restrict(updates, "updates"))

    def warn_if_transformed(self, name: str) -> None:
        """Warn if the updates differ from the gradient, at the time when their values are known."""
        if self.updates is None:
            return
        space, (updates, grad) = self.objective.space, lax.stop_gradient((self.updates, self.grad))
        gap, size = space.max_abs(tree.sub(updates, grad)), space.max_abs(grad)
        # Where either is not finite, the step is refused anyway.
        differs = (gap > _ROUNDINGS * tree.epsilon(grad) * size) & (gap < jnp.inf)

        def warn(differs: Any) -> None:
            if differs:
                warnings.warn(_TRANSFORMED.format(name=name), stacklevel=4)

        if tree.is_traced(differs):
            lax.cond(differs, lambda: jax.debug.callback(warn, differs), lambda: None)
        else:
            warn(differs)


class Result(NamedTuple):
    """A step of the trained part, with the value and `jax.grad`'s gradient where it ends."""

    step: PyTree
    value: jax.Array
    grad: PyTree
    inner: Any
    counts: Counts
    status: jax.Array


def transformation(
    init: Callable[[PyTree], Any], update: Callable[..., Any]
) -> optax.GradientTransformationExtraArgs:
    """Return the optax transform, whose updates and stored state are in the caller's pytree classes."""

    @functools.wraps(update)
    def on_stand_ins(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        return update(updates, replace_classes(state), params, **extra)

    return optax.GradientTransformationExtraArgs(returns_classes(init), returns_classes(on_stand_ins))


def _as_array(a: Any) -> jax.Array:
    return a if isinstance(a, jax.Array) else jnp.asarray(a)


def require_state_of(stored: PyTree, params: PyTree) -> None:
    """Require a vector in the state to fit `params`, leaf by leaf: Flax NNX wraps the leaves of one only."""
    cure = "`state` was made for other parameters. Call `init` on these."
    chex.assert_trees_all_equal_shapes(
        jax.tree.leaves(stored), jax.tree.leaves(params), custom_message=cure, exception_type=ValueError
    )


def common_fields(trained: Trained) -> dict[str, Any]:
    """Return the first fields of a new state. An infinite `value` tells optax that none is stored."""
    fields = ("count", "value_evaluations", "gradient_evaluations", "hvp_evaluations")
    return {name: jnp.zeros((), jnp.int32) for name in fields} | {
        "status": as_status(Status.RUNNING),
        "value": jnp.full((), jnp.inf, tree.scalar_dtype(trained.x)),
        "grad": trained.embed(tree.zeros_like(trained.x)),
    }


def counted(state: Any, counts: Counts, status: jax.Array) -> Any:
    """Return `state` after one more update. Counters stop at the largest int32."""
    add = lambda total, n: total + jnp.minimum(n, jnp.iinfo(jnp.int32).max - total)
    return state._replace(
        count=add(state.count, 1),
        status=status,
        value_evaluations=add(state.value_evaluations, counts.values),
        gradient_evaluations=add(state.gradient_evaluations, counts.gradients),
        hvp_evaluations=add(state.hvp_evaluations, counts.hvps),
    )


def guarded(
    objective: Objective, x: PyTree, value: Any, grad: PyTree, inner: Any, take: Callable[[Point], Result]
) -> Result:
    """Return `take(point)`; or a zero step and the old `inner`, if the gradient is zero or not finite."""
    dtype, space = jax.eval_shape(objective.value, x).dtype, objective.space
    counts = Counts().plus(Counts(values=int(value is None)))
    value = objective.value(x) if value is None else jnp.asarray(value).reshape(()).astype(dtype)
    largest = space.max_abs(grad)
    status = select_status(
        (~(jnp.isfinite(value) & jnp.isfinite(largest)), Status.NON_FINITE), (largest == 0, Status.CONVERGED)
    )
    zero = tree.zeros_like(x)
    unmoved = Result(zero, jnp.where(status == Status.CONVERGED, value, jnp.inf), zero, inner, counts, status)

    def attempt() -> Result:
        result = take(Point(x, value, grad, None))
        finite = jnp.isfinite(result.value) & jnp.isfinite(space.max_abs((result.step, result.grad)))
        status = select_status(
            (result.status == Status.UNBOUNDED, result.status),
            (~finite, Status.NON_FINITE),
            otherwise=result.status,
        )
        spoilt = (status == Status.NON_FINITE) | (status == Status.UNBOUNDED)
        total = counts.plus(result.counts)
        return tree.where(spoilt, unmoved, result._replace(counts=total))._replace(
            counts=total, status=status
        )

    return control_flow.when(status == Status.RUNNING, attempt, unmoved)


@compiled
def step_of(method: Method, objective: Objective, x: PyTree, value: Any, grad: PyTree, inner: Any) -> Result:
    """Take the step that `minimize` would take."""

    def take(point: Point) -> Result:
        move = method._step(objective, point, inner)
        new, status = move.point, as_status(move.failure)
        return Result(tree.sub(new.x, x), new.value, tree.conj(new.grad), move.inner, move.counts, status)

    return guarded(objective, x, value, grad, inner, take)


def finish(call: Call, state: Any, result: Result) -> tuple[PyTree, Any]:
    """Return the updates, and `state` with its first fields brought up to date."""
    state = state._replace(value=result.value.astype(state.value.dtype), grad=call.trained.embed(result.grad))
    return call.trained.embed(result.step), counted(state, result.counts, result.status)


def real(option: Any) -> Any:
    """Undo `optax.inject_hyperparams`, which makes every float complex if a parameter is."""
    return jnp.real(option) if isinstance(option, jax.Array) and jnp.iscomplexobj(option) else option
