"""The sizes of an operator's rows, so that the default tolerance can weigh all rows fairly.

A plain norm sees only the largest rows. Let `D` be the diagonal of `A`. Then `D⁻¹ r` is in the units of `x`,
which is fair if the equations differ in scale, as under a penalty. `D^(-1/2) r` is in the units of the
energy, which is fair if the unknowns differ in scale too.

Without symmetry the columns need not be scaled as the rows are. `D` then holds the norms of the rows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import Map, System
from jaxcg.operators import Operator
from jaxcg.operators.jacobian import probe

# Rows are balanced if the largest is at most this many times the smallest. A plain norm then hides no row by
# much more than two digits.
_BALANCED = 200
# MINRES minimises the plain norm itself, and so neglects small rows far more than CG does.
_BALANCED_IF_INDEFINITE = 20
# Among n rows, a relative residual of 1e-5 allows an error of 1e-5 √n in one row, times the imbalance. To
# hold that to 1e-2, a known diagonal may have an imbalance of 1000 / √n only.
_BALANCED_TIMES_ROOT_N = 1000
# But an imbalance up to this is in nearly every matrix, and always counts as balanced.
_ALWAYS_BALANCED = 4
# One probe may miss a large row by chance. Eight estimate each row to about a quarter.
_FEWEST_PROBES, _PROBES_IN_A_SWEEP = 2, 8
# The sweeps end at this imbalance, times what chance alone causes: from k probes, the smallest of n equal
# rows looks n^(1/k) times too small, and the estimates of two sweeps are combined.
_EQUILIBRATED = 5
# Each sweep at least halves the logarithm of the imbalance, and float64 spans 2¹⁰ powers of four.
_MOST_SWEEPS = 10
# A row's residual is rounding error if it is within this many epsilons of the row's terms: one each for `x`,
# the product, the sum and the difference.
_ROUNDINGS_IN_A_ROW = 4


class RowScaling(NamedTuple):
    """How the rows of `A` differ in size.

    Attributes:
        weights: `W = D^(-1/2)`, or an estimate. The rows of `W A W` have about the same size.
        unbalanced: Whether the rows of `A` differ enough for the weights to matter.
        products: The number of products with `A` that the estimate took.
        last_product: A random vector and `A` times it, if any product was taken.
    """

    weights: PyTree
    unbalanced: jax.Array
    products: Any = 0
    last_product: tuple[PyTree, PyTree] | None = None

    @classmethod
    def of(cls, system: System, like: PyTree, definite: bool = True, symmetric: bool = True) -> "RowScaling":
        """Read the diagonal of a stored, definite matrix, and probe any other operator."""
        (system, like), A = lax.stop_gradient((system, tree.zeros_like(like))), system.A
        is_stored = isinstance(A, Operator) and A.shape and type(A).diagonal is not Operator.diagonal
        if definite and is_stored:
            return _from_diagonal(system, like)
        balanced = _BALANCED if definite else _BALANCED_IF_INDEFINITE
        return equilibrate(system.apply, like, system.space, balanced, rows_only=not symmetric)

    def without_rounding_errors(self, r: PyTree, b: PyTree, x: PyTree, epsilon: float) -> PyTree:
        """Zero the entries of `r = b - A x` that are only rounding error.

        The rounding error of one large row may exceed the residual of all the small ones. A solve for the
        correction would then work on nothing else.
        """

        def leaf(r: jax.Array, b: jax.Array, x: jax.Array, w: jax.Array) -> jax.Array:
            terms = jnp.abs(b - r) + jnp.abs(x) / w / w  # the product `A x`, and its diagonal term
            return jnp.where(jnp.abs(r) <= _ROUNDINGS_IN_A_ROW * epsilon * terms, 0, r)

        return jax.tree.map(leaf, r, b, x, self.weights)


@pytree
class Scaled:
    """`W A W`, for a diagonal `W`: the operator `A` in other units."""

    inner: Map
    weights: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return tree.multiply(self.weights, tree.cast(self.inner(tree.multiply(self.weights, v)), v))


def scaled(system: System, weights: PyTree) -> System:
    """Return the system of `W A W`, without any null space."""
    M = None if system.M is None else Scaled(system.M, jax.tree.map(jnp.reciprocal, weights))
    return System(Scaled(system.A, weights), M, system.space)


def jacobi_of(weights: PyTree) -> Map:
    """Return `W²` as a preconditioner."""
    return _Diagonal(tree.multiply(weights, weights))


def with_jacobi(system: System, weights: PyTree, symmetric: bool = True) -> System:
    """Return the system with `M = W²`. A method then takes the steps that it would take on `W A W`.

    Without symmetry it takes those for `W² A`. Weights of 1 change nothing. This form costs an iteration
    least, since it leaves the product as it is.
    """
    return dataclasses.replace(system, M=jacobi_of(weights), is_scaled=True, scales_rows_only=not symmetric)


@pytree
class _Diagonal:
    entries: PyTree

    _entrywise = True

    def __call__(self, v: PyTree) -> PyTree:
        return tree.multiply(self.entries, v)


def _from_diagonal(system: System, like: jax.Array) -> RowScaling:
    diagonal = jnp.abs(system.A.diagonal()).astype(like.real.dtype)  # type: ignore[attr-defined]
    diagonal = jnp.zeros_like(like.real) + jnp.expand_dims(diagonal, range(1, like.ndim))
    sizes, _, imbalance = _compared(system.space, diagonal)
    root_n = jnp.sqrt(jnp.asarray(system.space.size(like), imbalance.dtype))
    allowed = jnp.clip(_BALANCED_TIMES_ROOT_N / root_n, _ALWAYS_BALANCED, _BALANCED)
    return RowScaling(lax.rsqrt(sizes), imbalance > allowed)


class _Probing(NamedTuple):
    weights: PyTree
    sums: PyTree  # for each row of `W A W`, the root of the sum of its squared products in this sweep
    last_product: tuple[PyTree, PyTree]
    products: jax.Array
    finished: jax.Array


def equilibrate(
    apply: Map, like: PyTree, space: Space, balanced: float = _BALANCED, rows_only: bool = False
) -> RowScaling:
    """Find `W` so that the rows of `W A W` have like norms (Ruiz, 2001), from products with random vectors.

    An entry of such a product is, on average, as large as the norm of its row. If the first few products
    show that the rows are balanced, all get the same weight. Otherwise each sweep of products divides the
    weights by the square roots of the norms that it found. With `rows_only` there is one sweep, so that the
    rows of `W² A` have like norms.
    """
    equilibrated = _EQUILIBRATED * jnp.asarray(space.size(like), np.float32) ** (2 / _PROBES_IN_A_SWEEP)
    equilibrated = equilibrated.astype(tree.scalar_dtype(like))

    def take_product(now: _Probing) -> _Probing:
        v = tree.multiply(now.weights, probe(like, now.products))
        Av = tree.cast(apply(v), v)
        in_sweep = now.products % _PROBES_IN_A_SWEEP + 1
        add = lambda total, a: jnp.hypot(jnp.where(in_sweep == 1, 0, total), jnp.abs(a))
        sums = jax.tree.map(add, now.sums, tree.multiply(now.weights, Av))
        sizes, largest, imbalance = _compared(space, sums)

        is_first_sweep, ends_sweep = now.products < _PROBES_IN_A_SWEEP, in_sweep == _PROBES_IN_A_SWEEP
        needs_no_scaling = is_first_sweep & (in_sweep >= _FEWEST_PROBES) & (imbalance <= balanced)
        is_last_sweep = (imbalance <= equilibrated) | (now.products >= _MOST_SWEEPS * _PROBES_IN_A_SWEEP - 1)

        def updated(w: jax.Array, size: jax.Array) -> jax.Array:
            norm = jnp.where(needs_no_scaling, largest.astype(w.dtype), size) / jnp.sqrt(
                in_sweep.astype(w.dtype)
            )
            return jnp.where(needs_no_scaling | ends_sweep, w * lax.rsqrt(norm), w)

        finished = needs_no_scaling | (~is_first_sweep & ends_sweep & is_last_sweep)
        return _Probing(jax.tree.map(updated, now.weights, sizes), sums, (v, Av), now.products + 1, finished)

    ones, zeros = jax.tree.map(lambda a: jnp.ones_like(a.real), like), tree.zeros_like(like)
    start = _Probing(ones, ones, (zeros, zeros), products=jnp.int32(0), finished=jnp.bool_(False))
    goes_on = lambda now: ~now.finished & (now.products < _PROBES_IN_A_SWEEP) if rows_only else ~now.finished
    end = control_flow.while_loop(goes_on, take_product, start)
    needs_second_sweep = ~end.finished if rows_only else end.products > _PROBES_IN_A_SWEEP
    return RowScaling(end.weights, needs_second_sweep, end.products, end.last_product)


def _compared(space: Space, sizes: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """Return usable sizes, the largest of them, and its ratio to the smallest.

    A size of zero says nothing about the scale of its row, and is replaced by the largest. An overflow makes
    the ratio infinite.
    """
    tiny = lambda a: float(jnp.finfo(a.dtype).tiny)
    largest = space.max_abs(sizes)
    inverse_of_smallest = space.max_abs(jax.tree.map(lambda a: jnp.where(a >= tiny(a), 1 / a, 0), sizes))
    imbalance = jnp.where(largest < jnp.inf, largest * inverse_of_smallest, jnp.inf)
    largest = jnp.where(largest > 0, largest, 1)
    usable = lambda a: jnp.fmin(jnp.where(a < tiny(a), largest.astype(a.dtype), a), 1 / tiny(a))
    # After an overflow the other sizes may be spoilt too, so only the rows that overflowed are scaled.
    lowered = lambda a: jnp.where(a < jnp.inf, jnp.ones_like(a), tiny(a) ** -0.5)
    sizes = tree.where(largest < jnp.inf, jax.tree.map(usable, sizes), jax.tree.map(lowered, sizes))
    return sizes, largest, imbalance
