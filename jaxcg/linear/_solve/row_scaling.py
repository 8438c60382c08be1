"""The sizes of an operator's rows, so that a default tolerance weighs them fairly.

A plain norm sees only the largest rows. With `D` the diagonal, `D⁻¹ r` is in the units of `x`, which is fair
if the equations differ in scale, as under a penalty; and `D^(-1/2) r` is in those of the energy, which is
fair if the unknowns differ too. Where rows are unbalanced, the test must hold in these two norms as well.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import control_flow, tree
from jaxcg.core.space import Space, ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import Map, System
from jaxcg.operators import Operator
from jaxcg.operators.jacobian import column_norms

# Up to this imbalance a plain norm hides no row by more than two digits. Noise in two probes gives about 3.
_BALANCED = 100
# MINRES minimises the plain norm itself, and so neglects small rows far more than CG does.
_BALANCED_FOR_MINRES = 10
# A scaling is sought with more probes, which leave a quarter of noise in each row, and until this imbalance.
_FIRST_PROBES, _PROBES, _EQUILIBRATED = 2, 8, 4
# Each sweep at least halves the logarithm of the imbalance, and float64 spans 2¹⁰ powers of four.
_MOST_SWEEPS = 10
# A row's residual is noise within this many roundings: of `x`, of the product, of the sum and the difference.
_ROUNDINGS = 4


class RowScaling(NamedTuple):
    """Positive sizes, like the diagonal's; whether they differ enough to matter; and the products spent."""

    sizes: PyTree
    unbalanced: jax.Array
    products: Any = 0

    @classmethod
    def of(cls, system: System, like: PyTree, definite: bool = True) -> "RowScaling":
        """Read the diagonal of a stored, definite matrix, and probe any other operator."""
        A = system.A
        if (
            not (definite and isinstance(A, Operator))
            or A.shape is None
            or type(A).diagonal is Operator.diagonal
        ):
            return equilibrate(
                system.apply, like, system.space, _BALANCED if definite else _BALANCED_FOR_MINRES
            )
        diagonal = jnp.expand_dims(jnp.abs(A.diagonal()), range(1, like.ndim)).astype(like.real.dtype)
        sizes, _, imbalance = _imbalance(system.space, jnp.zeros_like(like.real) + diagonal)
        return cls(sizes, imbalance > _BALANCED)

    @property
    def weights(self) -> PyTree:
        """`D^(-1/2)`."""
        return jax.tree.map(jax.lax.rsqrt, self.sizes)

    def scaled(self, system: System) -> System:
        """Return the system of `D^(-1/2) A D^(-1/2)`."""
        M = None if system.M is None else Scaled(system.M, jax.tree.map(jnp.sqrt, self.sizes))
        return System(Scaled(system.A, self.weights), M, system.space)

    def norms(self, space: Space, v: PyTree, units: jax.Array | None = None) -> jax.Array:
        """Return `‖D^(-1/2) v‖` and `‖D⁻¹ v‖`; or, in one pass, their ratios to two `units`."""
        both = (once := tree.multiply(self.weights, v)), tree.multiply(self.weights, once)
        if units is None:
            return jnp.stack([space.norm(u) for u in both])
        scaled = map(tree.scale, ratio(jnp.ones_like(units), units), both)
        return jnp.sqrt(jnp.stack([space.square(u) for u in scaled]))

    def without_noise(self, r: PyTree, b: PyTree, x: PyTree, epsilon: float) -> PyTree:
        """Zero the rows of `r` that are rounding. In a large row that may exceed all that the others hold."""
        leaf = lambda r, b, x, d: jnp.where(
            jnp.abs(r) <= _ROUNDINGS * epsilon * (jnp.abs(b) + d * jnp.abs(x)), 0, r
        )
        return jax.tree.map(leaf, r, b, x, self.sizes)

    def jacobi(self, space: Space, r: PyTree, wanted: jax.Array) -> Map:
        """Return `D⁻¹`, scaled to keep CG's products with `r` in range; or the identity if not `wanted`."""
        size = space.max_abs(tree.multiply(self.weights, r))
        inverse = lambda d: jnp.where(wanted & (size > 0), 1 / (d * size.astype(d.dtype)), 1)
        return _Diagonal(tree.cast(jax.tree.map(inverse, self.sizes), r))


@pytree
class _Diagonal:
    entries: PyTree

    _entrywise = True

    def __call__(self, v: PyTree) -> PyTree:
        return jax.tree.map(jnp.multiply, self.entries, v)


@pytree
class Scaled:
    """`W A W`, for a diagonal `W`: the operator `A` in other units."""

    inner: Map
    weights: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return tree.multiply(self.weights, tree.cast(self.inner(tree.multiply(self.weights, v)), v))


class _Sweep(NamedTuple):
    sizes: PyTree
    imbalance: jax.Array
    count: jax.Array  # type: ignore[assignment]


def equilibrate(apply: Map, like: PyTree, space: Space, balance: float = _BALANCED) -> RowScaling:
    """Find `D` so that the rows of `D^(-1/2) A D^(-1/2)` have like norms (Ruiz, 2001), from random products.

    If those of `A` have already, that takes two products, and `D` is their mean.
    """

    def sweep(last: _Sweep) -> _Sweep:
        scaled = Scaled(apply, jax.tree.map(jax.lax.rsqrt, last.sizes))
        rows = column_norms(scaled, like, jnp.where(last.count == 0, _FIRST_PROBES, _PROBES))
        # Rows that overflow are scaled down, and then all are measured again.
        overflowed = space.max_abs(rows) == jnp.inf
        lowering = lambda a: jnp.where(a < jnp.inf, jnp.ones_like(a), float(jnp.finfo(a.dtype).max) ** 0.5)
        rows = tree.where(overflowed, jax.tree.map(lowering, rows), rows)
        rows, mean, imbalance = _imbalance(space, rows)
        imbalance = jnp.where(overflowed, jnp.inf, imbalance)
        balanced = (last.count == 0) & ~(imbalance > balance)
        rows = jax.tree.map(lambda a: jnp.where(balanced, mean.astype(a.dtype), a), rows)
        sizes = jax.tree.map(lambda a, d: jnp.minimum(a * d, 1 / jnp.finfo(d.dtype).tiny), rows, last.sizes)
        return _Sweep(sizes, jnp.where(balanced, 1, imbalance), last.count + 1)

    ones = jax.tree.map(lambda a: jnp.ones_like(a.real), like)
    start = _Sweep(ones, jnp.full((), jnp.inf, tree.scalar_dtype(like)), jnp.int32(0))
    end = control_flow.while_loop(
        lambda s: (s.imbalance > _EQUILIBRATED) & (s.count < _MOST_SWEEPS), sweep, start
    )
    return RowScaling(end.sizes, end.count > 1, _FIRST_PROBES + _PROBES * (end.count - 1))


def _imbalance(space: Space, sizes: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """Return the sizes `d`, with the largest for any that is useless; `rms(d)`; and `rms(d) rms(1/d)`."""
    sizes = jax.tree.map(lambda a: jnp.where((a >= jnp.finfo(a.dtype).tiny) & (a < jnp.inf), a, 0), sizes)
    largest = space.max_abs(sizes)
    largest = jnp.where(largest > 0, largest, 1)
    sizes = jax.tree.map(lambda a: jnp.where(a > 0, a, largest.astype(a.dtype)), sizes)
    rms = lambda v: jnp.sqrt(space.square(v) / jax.core.max_dim(space.size(v), 1))
    mean = rms(shares := tree.scale(1 / largest, sizes))
    return sizes, largest * mean, mean * rms(jax.tree.map(jnp.reciprocal, shares))
