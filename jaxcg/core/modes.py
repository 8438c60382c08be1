"""The modes of differentiation that a function has, and its dense Jacobian in place of one that it lacks.

An ODE solver with an adjoint has reverse mode only, and a `while_loop` forward mode only. JAX cannot be asked
which a function has, so each is tried on abstract values.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.derivatives import directional, perturbed_part
from jaxcg.core.devices import matmul
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.struct import PyTree

Map = Callable[[PyTree], PyTree]

# Rows or columns that are computed together. Each holds the function's intermediate values.
_BATCH = 64
# A gigabyte in float64.
_MOST_ENTRIES = 2**27


class MissingDerivativeError(TypeError):
    """A function lacks a derivative in both modes."""


def failure(attempt: Callable[[PyTree], Any], x: PyTree) -> str | None:
    """Return what JAX says if it cannot trace `attempt(x)`, or None."""
    said = []

    def guarded(x: PyTree) -> None:
        try:
            attempt(x)
        except Exception as error:
            # JAX has no one exception for this. It is caught inside the trace, since outside it would be
            # reported as a leaked tracer.
            said.append(f"{type(error).__name__}: {error}".splitlines()[0])

    jax.eval_shape(guarded, x)
    return said[0] if said else None


def has_reverse_mode(fun: Map, x: PyTree) -> bool:
    """Tell whether `jax.vjp` works."""

    def attempt(x: PyTree) -> PyTree:
        y, pull_back = jax.vjp(fun, x)
        return pull_back(y)

    return not failure(attempt, x)


def is_transposable(linear: Map, like: PyTree) -> bool:
    """Tell whether JAX can transpose a linear map."""
    return not failure(lambda v: jax.linear_transpose(linear, v)(linear(v)), like)


def forward_product(fun: Map, x: PyTree) -> Map | None:
    """Return `v ↦ J v` by forward mode, or None if `fun` has none."""
    with contextlib.suppress(Exception):
        product = jax.linearize(fun, x)[1]
        # The tangent of a `custom_vjp` can be traced, but not compiled, differentiated or batched.
        twice, batched = lambda v: jax.jvp(product, (v,), (v,)), jax.vmap(product)
        if not failure(twice, x) or not failure(lambda v: batched(jax.tree.map(lambda a: a[None], v)), x):
            return product
    return None


def reverse_product(fun: Map, x: PyTree, has_aux: bool = False) -> tuple[PyTree, Map]:
    """Return `fun(x)`, and `w ↦ Jᴴ w` by reverse mode. With `has_aux`, `J` is that of the first output."""
    y, pull_back, *aux = jax.vjp(fun, x, has_aux=has_aux)  # type: ignore[call-overload]
    return (y, *aux) if has_aux else y, jax.tree_util.Partial(_adjoint, pull_back)


def _adjoint(pull_back: Any, w: PyTree) -> PyTree:
    return tree.conj(pull_back(tree.conj(w))[0])


def is_too_large(x: PyTree, y: PyTree) -> bool:
    """Tell whether the matrix of a map from `x` to `y` is known to take too much memory."""
    entries = tree.size(x) * tree.size(y)
    return not jax.export.is_symbolic_dim(entries) and entries > _MOST_ENTRIES


def matrix_of(linear: Map, like: PyTree) -> jax.Array:
    """Return the real matrix of a linear map on vectors such as `like`, at one product for each column."""
    n = dimension(like)
    column = lambda i: flatten(linear(unflatten((jnp.arange(n) == i).astype(tree.scalar_dtype(like)), like)))
    if not jax.export.is_symbolic_dim(n):
        # Equal batches, since a remainder would compile the product twice.
        batches = -(-n // _BATCH)
        indices = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
        with contextlib.suppress(NotImplementedError):  # A callback may refuse `vmap`.
            return lax.map(jax.vmap(column), indices).reshape(indices.size, -1)[:n].T
    return lax.map(column, jnp.arange(n)).T


def as_map(matrix: jax.Array, image: PyTree) -> Map:
    """Undo `matrix_of`, for a map onto vectors such as `image`."""
    return jax.tree_util.Partial(_times, matrix, image)


def _times(matrix: jax.Array, image: PyTree, v: PyTree) -> PyTree:
    return unflatten(matmul(matrix, flatten(v).astype(matrix.dtype)), image)


def directional_in_both_modes(fun: Map, at: PyTree, change: PyTree, lack: str) -> PyTree:
    """Like `directional`, as a tangent that JAX can evaluate and transpose. `lack` begins any error."""
    partial, x, dx = perturbed_part(fun, at, change)
    if not x:
        return directional(fun, at, change)
    structure: Any
    types, structure = jax.tree.flatten(jax.eval_shape(partial, x))
    inexact = [i for i, t in enumerate(types) if jnp.issubdtype(t.dtype, np.inexact)]
    floats = lambda x: (lambda leaves: [leaves[i] for i in inexact])(jax.tree.leaves(partial(x)))

    product, reverse, y = forward_product(floats, x), has_reverse_mode(floats, x), floats(x)
    forward = product is not None
    if not (forward or reverse):
        raise MissingDerivativeError(
            f"{lack} JAX says: {failure(lambda x: jax.vjp(floats, x)[1](floats(x)), x)}"
        )
    if (forward and reverse) or not y or is_too_large(x, y):
        return directional(fun, at, change)
    J = matrix_of(reverse_product(floats, x)[1], y).T if product is None else matrix_of(product, x)
    dy = dict(zip(inexact, as_map(J, y)(dx), strict=True))
    return structure.unflatten(dy.get(i, np.zeros(t.shape, jax.dtypes.float0)) for i, t in enumerate(types))


def deferring_errors(tangent: Callable[[], PyTree], like: PyTree, stand_in: jax.Array) -> PyTree:
    """Return `tangent()`, or if a derivative is missing, one of `stand_in` that raises when it is used."""
    try:
        return tangent()
    except MissingDerivativeError as error:
        message = str(error)

    def refuse(*_: Any) -> Any:
        raise MissingDerivativeError(message)

    identity = jax.custom_vjp(lambda a: a)
    identity.defvjp(lambda a: (a, None), refuse)
    refusing = jax.jvp(identity, (jnp.zeros_like(stand_in),), (stand_in,))[1]
    return tree.scale(refusing, jax.tree.map(jnp.ones_like, like))
