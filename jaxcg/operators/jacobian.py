"""Rectangular linear maps: Jacobians, adjoints and the sizes of columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.struct import PyTree

Map = Callable[[PyTree], PyTree]


def jacobian(fun: Map, x: PyTree) -> tuple[PyTree, Map, Map]:
    """Return `fun(x)`, and the products with its Jacobian and with the adjoint of that."""
    # Transposing reverse mode gives forward mode also for a function with a `custom_vjp`.
    y, pull_back = jax.vjp(fun, x)
    adjoint = lambda w: tree.conj(pull_back(tree.conj(w))[0])
    return y, adjoint_of(adjoint, y), adjoint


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
    frequency = 100 + 37 * jnp.asarray(seed).astype(np.float32)

    def leaf(a: jax.Array) -> jax.Array:
        # Waves of different frequencies in a uniform variable are uncorrelated.
        phase = frequency * jnp.real(a).astype(np.float32)
        wave = (
            jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
            if jnp.iscomplexobj(a)
            else 2**0.5 * jnp.sin(phase)
        )
        return wave.astype(a.dtype)

    return control_flow.vary_like(jax.tree.map(leaf, tree.noise(like)), like)
