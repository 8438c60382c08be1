"""`lax.custom_linear_solve`, with ways around its limits on pytrees and inside `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree

Map = Callable[[PyTree], PyTree]


def custom_linear_solve(
    apply: Map,
    b: PyTree,
    solve: Callable[[PyTree], tuple[PyTree, Any]],
    transposed: Map | None,
    symmetric: bool,
) -> tuple[PyTree, Any]:
    """Return `solve(b)`, which is `x` and an aux, with the derivatives of the solution of `apply(x) = b`."""
    embed, extract = control_flow.embedding(b)
    aux_types = []

    def forward(c: PyTree) -> tuple[PyTree, Any]:
        x, aux = solve(extract(c))
        aux_types.append(jax.tree.map(jax.typeof, aux))
        return embed(x), aux

    def backward(c: PyTree) -> tuple[PyTree, Any]:
        assert transposed is not None
        return embed(transposed(extract(c))), control_flow.zeros_of_type(aux_types[0])

    product, b = lambda v: _coupled(embed(apply(extract(v)))), _coupled(embed(b))
    matvec, there = (control_flow.with_varying_constants(f, b) for f in (product, forward))
    back = None if transposed is None else control_flow.with_varying_constants(backward, b)
    transpose_solve = None if back is None else lambda _, c: back(c)
    x, aux = lax.custom_linear_solve(
        matvec, b, lambda _, c: there(c), transpose_solve, symmetric, has_aux=True
    )
    return extract(x), aux


def linear_map(apply: Map, transposed: Map, v: PyTree) -> PyTree:
    """Return `apply(v)`, which JAX transposes by `transposed`. Neither may close over a tangent."""
    # The matrix of a linear solve serves only to differentiate what it closes over, so the identity will do.
    return custom_linear_solve(lambda c: c, v, lambda c: (apply(c), None), transposed, symmetric=False)[0]


def undefined_unless(defined: jax.Array, v: PyTree, space: Space) -> PyTree:
    """Return the tangent `v`, or NaN unless it is `defined` or zero; and likewise for its cotangent.

    So a batch can drop its failed members, where a factor of NaN would spoil the gradient of all.
    """
    spoil = lambda c: tree.nan_where(~defined & (space.max_abs(c) != 0), c)
    return linear_map(spoil, spoil, v)


def _coupled(v: PyTree) -> PyTree:
    """Make each leaf depend on all leaves, by adding an empty sum over them, which XLA then removes.

    JAX cannot transpose `custom_linear_solve` if a parameter moves some leaves of its input and not others.
    """
    leaves = jax.tree.leaves(v)
    if len(leaves) < 2:
        return v
    nothing = sum(jnp.sum(lax.broadcast(a.real, (0,))).astype(jnp.float32) for a in leaves)
    return jax.tree.map(lambda a: a + jnp.asarray(nothing).astype(a.dtype), v)
