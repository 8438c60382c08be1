"""Rectangular linear maps: Jacobians, adjoints and the sizes of columns."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import known_at_most
from jaxcg.core.modes import (
    Map,
    as_map,
    forward_product,
    has_reverse_mode,
    is_too_large,
    is_transposable,
    matrix_of,
    reverse_product,
)
from jaxcg.core.struct import PyTree

# Up to this many unknowns, a product for each costs about as much as CG would.
_MOST_FORMED = 100

SECOND_DERIVATIVES = (
    "JAX cannot differentiate its gradient in either mode. With Diffrax, pass "
    "`adjoint=diffrax.ForwardMode()`; write the rule of a `custom_vjp` in operations that have derivatives."
)


def linearised(fun: Map, x: PyTree, whole: bool = True, has_aux: bool = False) -> tuple[PyTree, Map, Map]:
    """Return `fun(x)`, and the products with its Jacobian and with the adjoint of that.

    If need be the Jacobian is formed, provided that `fun` is `whole`, and not one shard of a function.
    """
    # Transposing reverse mode gives forward mode also for most functions with a `custom_vjp`.
    output, adjoint = reverse_product(fun, x, has_aux)
    y = output[0] if has_aux else output
    if not whole or is_transposable(adjoint, y):
        return output, adjoint_of(adjoint, y), adjoint
    if is_too_large(x, y):
        raise ValueError(
            f"The model has reverse mode only, and its Jacobian of {tree.size(y):,} × {tree.size(x):,} is "
            "too large to form. Give it forward mode, or use `jaxcg.minimize`, which needs gradients only."
        )
    transposed = matrix_of(adjoint, y)
    return output, as_map(transposed.T, y), as_map(transposed, x)


def first_derivative(fun: Map, x: PyTree, whole: bool = True) -> Map:
    """Return `v ↦ J v` by forward mode, or else by transposing reverse mode."""
    return forward_product(fun, x) or linearised(fun, x, whole)[1]


def second_derivative(gradient: Map, x: PyTree, accurate: bool = False) -> Map | None:
    """Return `v ↦ H v` in whichever mode `gradient` has, since `H` is symmetric; or None."""
    if (product := forward_product(gradient, x)) is not None or not has_reverse_mode(gradient, x):
        return product
    product = reverse_product(gradient, x)[1]
    if not (accurate and known_at_most(tree.size(x), _MOST_FORMED)):
        return product
    # An adjoint that is solved for to a tolerance is linear only that far, which would stall an accurate CG.
    H = matrix_of(product, x)
    return as_map((H + H.T) / 2, x)


def adjoint_of(linear: Map, like: PyTree) -> Map:
    """Return the adjoint of a linear map on vectors such as `like`."""
    return lambda w: tree.conj(jax.linear_transpose(linear, like)(tree.conj(w))[0])


def column_norms(adjoint: Map, like: PyTree, probes: Any) -> PyTree:
    """Estimate the norms of a map's columns, from products of its `adjoint` with noise shaped as `like`.

    Each is the root mean square of one entry, so its relative error, about `1/√(2 probes)`, does not depend
    on how the columns differ in size.
    """

    def add(k: jax.Array, norms: PyTree) -> PyTree:
        image = tree.widen(adjoint(probe(like, k)))
        return jax.tree.map(
            lambda n, a: jnp.hypot(n, jnp.abs(a) / jnp.sqrt(jnp.asarray(probes).astype(n.dtype))),
            norms,
            image,
        )

    zeros = jax.tree.map(lambda a: jnp.zeros_like(jnp.real(a)), tree.widen(adjoint(like)))
    return control_flow.repeat(probes, add, zeros)


def probe(like: PyTree, seed: Any = 0) -> PyTree:
    """Return fixed noise of variance 1 for a `seed` that may be traced. Complex leaves get both parts."""

    def leaf(a: jax.Array, real: jax.Array, imaginary: jax.Array) -> jax.Array:
        return jax.lax.complex(real.real, imaginary.real) * 0.5**0.5 if jnp.iscomplexobj(a) else real

    # Seed 0 is left to those who call `noise` themselves.
    real = tree.noise(like, 2 * seed + 1)
    imaginary = tree.noise(like, 2 * seed + 2) if any(map(jnp.iscomplexobj, jax.tree.leaves(like))) else real
    return control_flow.vary_like(jax.tree.map(leaf, like, real, imaginary), like)
