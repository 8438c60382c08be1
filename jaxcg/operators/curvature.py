"""Second derivatives as operators."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree
from jaxcg.operators.base import Operator
from jaxcg.operators.function import Traced


def hessian(fun: Callable[..., jax.Array], x: PyTree, *args: Any) -> Operator:
    """Return the Hessian of the real scalar `fun(x, *args)` at `x`, without forming it.

    The gradient is linearised once, so a product repeats none of the work that depends on `x` alone. For
    complex `x` it is the Hessian in the real and imaginary parts, which CG accepts as it is.

    Example:
        >>> H = jaxcg.hessian(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0]))
        >>> print(H @ jnp.ones(2))
        [ 6. 12.]
    """
    x = as_vector(x, "x")
    _, product = jax.linearize(lambda x: tree.conj(jax.grad(fun)(x, *args)), x)
    return Traced(stage(product, x))
