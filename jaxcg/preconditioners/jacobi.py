"""Jacobi: the inverse of the diagonal, stored, given or estimated."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import as_vector, count, known_at_most, same_shape, takes_host_values
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import accepts_classes, replace_classes, returns_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.function import Traced
from jaxcg.preconditioners._shared.base import (
    Preconditioner,
    example_vector,
    invert,
    is_function,
    require_positive,
    require_square,
    scale_rows,
)
from jaxcg.preconditioners._shared.matrix import at_once, check_if_concrete

# Three periods of about 30, each longer than a 27-point stencil.
_PROBES = 100


@pytree
class Jacobi(Preconditioner):
    """Multiplication by the inverse of a diagonal. With `any_sign`, of the magnitudes on a diagonal."""

    inverse: PyTree
    probes: int = static(default=_PROBES)
    any_sign: bool = static(default=False)

    _entrywise = True

    @property
    def description(self) -> str:
        return "jacobi"

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        def leaf(weights: jax.Array, a: jax.Array) -> jax.Array:
            a = jnp.asarray(a)
            if a.shape[: weights.ndim] != weights.shape and weights.size == 1:
                weights = weights.reshape(())
            if a.shape[: weights.ndim] != weights.shape:
                raise ValueError(f"`M` was built for vectors of shape {weights.shape}, but got {a.shape}.")
            return scale_rows(weights, a)

        return jax.tree.map(leaf, self.inverse, v)

    @returns_classes
    def diagonal(self) -> PyTree:
        return self.inverse

    def _root_of_inverse(self, v: PyTree) -> PyTree:
        return Jacobi(jax.tree.map(lax.rsqrt, self.inverse))(v)

    def _logdet_of_inverse(self) -> jax.Array:
        dtype = tree.scalar_dtype(self.inverse)
        return -sum(jnp.sum(jnp.log(a)).astype(dtype) for a in jax.tree.leaves(self.inverse))  # type: ignore[return-value]

    def refresh(self, A: Any, like: PyTree | None = None) -> "Jacobi":
        op = as_operator(A)
        if like is None and not isinstance(op, Traced):
            like = self.inverse
        inverse = of_operator(op, like, self.probes, self.any_sign).inverse
        same_shape(inverse, "A.diagonal()", self.inverse, "M.diagonal()")
        return dataclasses.replace(self, inverse=tree.cast(inverse, self.inverse))


@takes_host_values
def jacobi(
    A: Any = None, *, diagonal: PyTree | None = None, like: PyTree | None = None, probes: int = _PROBES
) -> Jacobi:
    """Return the diagonal preconditioner, `M = diag(A)⁻¹`.

    Args:
        A: A matrix, concrete or traced, or a function. It may be left out if `diagonal` is given.
        diagonal: The diagonal of `A`, shaped like a vector.
        like: An example vector, for a function whose diagonal is to be estimated.
        probes: About how many products the estimate takes. It is exact for at most that many unknowns, and
            for most stencils; it needs the memory of a few vectors.

    Examples:
        >>> M = jaxcg.preconditioners.jacobi(jnp.array([[4.0, 1.0], [1.0, 2.0]]))
        >>> print(M @ jnp.ones(2))
        [0.25 0.5 ]

    Reference:
        Bekas, Kokiopoulou and Saad (2007), An estimator for the diagonal of a matrix.
    """
    if diagonal is not None:
        if not tree.is_traced(diagonal):
            require_positive(diagonal, "diagonal", or_zero=True)
        return Jacobi(invert(as_vector(diagonal, "diagonal")), probes)
    if A is None:
        raise TypeError("`jacobi` needs a matrix or a function `A`, or `diagonal=`.")
    op = as_operator(A)
    check_if_concrete(op)
    return of_operator(op, like, count(probes, "probes"))


def of_operator(op: Operator, like: PyTree | None, probes: int = _PROBES, any_sign: bool = False) -> Jacobi:
    """Build Jacobi without looking at more of a matrix than its diagonal."""
    require_square(op)
    if is_function(op):
        like = example_vector(op, like)
        return Jacobi(invert(_estimate(op._for_vectors(like, "A"), like, probes=probes)), probes)
    diagonal, inverse = read_diagonal(op) if tree.is_traced(op) else at_once(read_diagonal)(op)
    # If one of several processes raised, the others would wait for it. The solver gives all a status.
    is_visible = not tree.is_traced(diagonal) and all(
        a.is_fully_addressable for a in jax.tree.leaves(diagonal)
    )
    if is_visible and not any_sign:
        require_positive(diagonal, or_zero=True)
    return Jacobi(inverse, probes, any_sign)


@compiled
def read_diagonal(op: Operator) -> tuple[PyTree, PyTree]:
    """Return the diagonal of a matrix, and the inverse of its magnitudes."""
    diagonal = replace_classes(op.diagonal())
    return diagonal, invert(diagonal)


class _Estimates(NamedTuple):
    best: PyTree
    last: PyTree
    before: PyTree


class _Probed(NamedTuple):
    diagonal: PyTree
    noise: PyTree  # the typical error of each entry


@compiled
def _estimate(op: Operator, like: PyTree, probes: int) -> PyTree:
    """Probe with every `period`-th entry at a time, for three periods.

    A round is exact in a row that has no entry at a multiple of the period from the diagonal, so a value
    found twice is trusted. Any other estimate is raised to at least its own error, since too small a diagonal
    is worse than no preconditioner. Each round scales the probes by the last, so that large columns do not
    hide small ones.
    """
    op, like = lax.stop_gradient((op, like))
    ones = jax.tree.map(lambda a: jnp.ones_like(jnp.real(a)), tree.widen(like))
    if known_at_most(tree.size(like), probes):
        return _probe(op, like, ones, tree.size(like)).diagonal
    is_prime = lambda k: all(k % d for d in range(2, math.isqrt(k) + 1))
    periods = np.fromiter(filter(is_prime, itertools.count(max(2, probes // 3 - 4))), np.int32, 3)

    def trusted(found: jax.Array, noise: jax.Array, *earlier: jax.Array) -> jax.Array:
        twice = functools.reduce(jnp.logical_or, [jnp.abs(found - e) < 1e-3 * found for e in earlier])
        return jnp.where(twice, found, jnp.maximum(found, 2 * noise))

    def round_(k: jax.Array, estimates: _Estimates) -> _Estimates:
        best, last, before = estimates
        weights = jax.tree.map(lambda sign, w: sign * jnp.sqrt(w), tree.random_signs(ones), invert(best))
        found, noise = _probe(op, like, weights, jnp.asarray(periods)[k])
        found = jax.tree.map(jnp.abs, found)
        best = jax.tree.map(trusted, found, noise, last, before)
        settled = lambda new, a, b: jnp.where(jnp.abs(a - b) < 1e-3 * a, a, new)
        return _Estimates(jax.tree.map(settled, best, last, before), found, last)

    zeros = tree.zeros_like(ones)
    return control_flow.repeat(len(periods), round_, _Estimates(ones, zeros, zeros)).best


def _probe(op: Operator, like: PyTree, weights: PyTree, period: Any) -> _Probed:
    """Return the diagonal as `period` products show it."""
    leaves, structure = jax.tree.flatten(weights)
    starts = itertools.accumulate((a.size for a in leaves), initial=0)
    colours = jax.tree.unflatten(
        structure, [_positions(a, s) % period for a, s in zip(leaves, starts, strict=False)]
    )

    def step(k: jax.Array, probed: _Probed) -> _Probed:
        found, noise = probed
        probe = jax.tree.map(lambda c, w: jnp.where(c == k, w, 0), colours, weights)
        seen = jax.tree.map(lambda y, w: jnp.real(y).astype(w.dtype) / w, op(tree.cast(probe, like)), weights)
        found = jax.tree.map(lambda c, y, d: jnp.where(c == k, y, d), colours, seen, found)
        noise = jax.tree.map(lambda c, y, e: e + jnp.where(c == k, 0, jnp.abs(y)), colours, seen, noise)
        return _Probed(found, noise)

    zeros = tree.zeros_like(weights)
    found, noise = control_flow.repeat(period, step, _Probed(zeros, zeros))
    return _Probed(found, jax.tree.map(lambda e: e / jnp.asarray(period).astype(e.dtype), noise))


def _positions(a: jax.Array, start: int) -> jax.Array:
    """Number the entries of `a` from `start` on, without a reshape that would undo its sharding."""
    index = jnp.zeros_like(a, dtype=np.int32)
    for axis, length in enumerate(a.shape):
        index = index * length + lax.broadcasted_iota(np.int32, a.shape, axis)
    return index + start
