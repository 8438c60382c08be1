"""First and second derivatives as operators."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, require_function, takes_host_values
from jaxcg.core.staging import stage, traceable
from jaxcg.core.stand_ins import on_stand_ins
from jaxcg.core.struct import PyTree
from jaxcg.operators.base import Operator
from jaxcg.operators.derivative import Derivative
from jaxcg.operators.function import Traced
from jaxcg.operators.jacobian import SECOND_DERIVATIVES, Map, first_derivative, linearised, second_derivative


@takes_host_values
def hessian(fun: Callable[..., jax.Array], x: PyTree, *args: Any) -> Operator:
    """Return the Hessian of the real scalar `fun(x, *args)` at `x`, without forming it.

    The gradient is linearised once, so a product repeats none of the work that depends on `x` alone. For
    complex `x` it is the Hessian in the real and imaginary parts, which CG accepts as it is.

    Examples:
        >>> H = jaxcg.hessian(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0]))
        >>> print(H @ jnp.ones(2))
        [ 6. 12.]

    Reference:
        Pearlmutter (1994), Fast exact multiplication by the Hessian.
    """
    require_function(fun, "fun")
    x = as_vector(x, "x")
    at = functools.partial(_second_derivative, on_stand_ins(lambda x: fun(x, *args)), name="fun")
    return Traced(stage(at(x), x), True, _movable(lambda x, v: at(x)(v), x))


@takes_host_values
def jacobian(fun: Callable[..., PyTree], x: PyTree, *args: Any) -> Operator:
    """Return the Jacobian of `fun(x, *args)` at `x`, without forming it.

    It maps pytrees such as `x` to pytrees such as the result, and `J.T` maps back.

    Examples:
        >>> J = jaxcg.jacobian(lambda x: jnp.diff(x**2), jnp.array([1.0, 2.0, 3.0]))
        >>> print(J @ jnp.ones(3), J.T @ jnp.ones(2))
        [2. 2.] [-2.  0.  6.]
    """
    require_function(fun, "fun")
    x, F = as_vector(x, "x"), on_stand_ins(lambda x: fun(x, *args))
    with traceable("fun"):
        if not all(
            jnp.issubdtype(a.dtype, np.inexact) for a in jax.tree.leaves(jax.eval_shape(lambda x: F(x), x))
        ):
            raise TypeError("`fun` must return floating-point arrays only.")
    return Traced(
        stage(first_derivative(F, x), x), False, _movable(lambda x, v: first_derivative(F, x)(v), x)
    )


def _movable(product: Any, x: PyTree) -> Derivative | None:
    """Return the derivative as a function of the point, unless keeping it would force a new compilation."""
    derivative = Derivative.of(product, x)
    return derivative if derivative.product.program._reusable else None


@takes_host_values
def gauss_newton(
    model: Callable[..., PyTree], loss: Callable[..., jax.Array], x: PyTree, *args: Any
) -> Operator:
    """Return the generalised Gauss-Newton operator `Jᵀ H J` at `x`, without forming it.

    `J` is the Jacobian of the model, and `H` the Hessian of the loss in the model's output. If the loss is
    convex, the operator is positive semi-definite wherever `x` is. For a negative log-likelihood in its
    natural parameters, such as cross-entropy in the logits, it is the Fisher information.

    Args:
        model: `model(x, *args)` returns any pytree of floating-point arrays.
        loss: `loss(output)` or `loss(output, *args)` returns a real scalar.
        x: The point: an array or any pytree.
        *args: Further arguments of `model`, and of `loss` if it needs more than one.

    Examples:
        >>> G = jaxcg.gauss_newton(lambda x: x**2, lambda y: jnp.sum(y**2) / 2, jnp.array([1.0, 2.0]))
        >>> print(G @ jnp.ones(2))
        [ 4. 16.]

    Reference:
        Schraudolph, "Fast curvature matrix-vector products for second-order gradient descent" (2002).
    """
    require_function(model, "model")
    require_function(loss, "loss")
    x, given = as_vector(x, "x"), args if _needs_more(loss) else ()
    inner, outer = on_stand_ins(lambda x: model(x, *args)), on_stand_ins(lambda y: loss(y, *given))
    return Traced(stage(gauss_newton_product(inner, outer, x), x), hermitian=True)


def gauss_newton_product(model: Map, loss: Map, x: PyTree) -> Map:
    """Return `v ↦ Jᵀ H J v`."""
    with traceable("model"):
        types = jax.eval_shape(lambda x: model(x), x)
    if not all(jnp.issubdtype(a.dtype, np.inexact) for a in jax.tree.leaves(types)):
        raise TypeError(
            "`model` must return floating-point arrays only. Give labels to `loss` through `args`."
        )
    y, J, adjoint = linearised(model, x)
    H = _second_derivative(loss, y, "loss")
    return lambda v: adjoint(H(J(v)))


def _second_derivative(fun: Map, x: PyTree, name: str) -> Map:
    def checked(x: PyTree) -> jax.Array:
        with traceable(name):
            value = fun(x)
        if not isinstance(value, jax.Array | float) or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = jax.tree.map(lambda a: jax.typeof(a).str_short(), value)
            raise TypeError(
                f"`{name}` must return a real scalar, but returns {found}. Reduce it with `jnp.sum`."
            )
        return jnp.asarray(value)

    product = second_derivative(lambda x: tree.conj(jax.grad(checked)(x)), x)
    if product is None:
        jax.eval_shape(checked, x)  # A mistake in `fun` itself comes first.
        raise TypeError(f"`{name}` has no second derivatives. {SECOND_DERIVATIVES}")
    return product


def _needs_more(loss: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(loss)
        signature.bind(None)
    except (TypeError, ValueError):
        return True
    return any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
