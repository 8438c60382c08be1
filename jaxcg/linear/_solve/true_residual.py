"""The residual `r = b - A x` computed anew, its norms, and the rounding error in it.

The rounding error is measured, since no formula knows the arithmetic inside the caller's function: a GPU may
round the factors of a matrix product to TF32, or a model may compute in bfloat16. In exact arithmetic, the
residual of `c x` for the right-hand side `c b` is `c r`. The two are rounded differently, so their computed
difference is a sample of the error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.controls import DEFAULT_RTOL
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.convergence import (
    LOOSEST_DEFAULT_RTOL,
    WEIGHTED_ENTRY_RTOL,
    WEIGHTED_RTOL,
    WITHIN_ROUNDING,
    Sizes,
)
from jaxcg.linear._solve.problem import Problem

# The `c` above. Multiplying by it must change the digits of a number, which a power of two would not.
ROUNDING_FACTOR = 0.7

# The relative tolerances, in the order of `Meter.norms`. That of the plain norm is applied elsewhere.
_RTOLS = np.array([DEFAULT_RTOL, WEIGHTED_RTOL, WEIGHTED_RTOL, WEIGHTED_ENTRY_RTOL, WEIGHTED_ENTRY_RTOL])
# How far rounding errors may relax them. In a saddle-point system `D⁻¹ b` may be many orders smaller than
# `x`, and so smaller than the rounding error of `D⁻¹ r`. That norm then has no such limit.
_LOOSEST_IF_DEFINITE = LOOSEST_DEFAULT_RTOL * np.ones(5)
_LOOSEST_IF_INDEFINITE = LOOSEST_DEFAULT_RTOL * np.array([1, 1, np.inf, 1, np.inf])
# `⟨u, A x⟩` and `⟨A u, x⟩` count as different beyond this share of their terms. It allows for a function that
# computes in the next lower precision: bfloat16 in a float32 solve, and float32 in a float64 one.
_ASYMMETRY = {32: 2e-2, 64: 1e-5}


class Measurement(NamedTuple):
    """The residual and its sizes, and what a product with a random vector showed.

    Attributes:
        random_curvature: For `Recurrence.breakdown`.
        asymmetric: Whether it showed that `A` is not self-adjoint; None if nobody asked.
    """

    r: PyTree
    sizes: Sizes
    random_curvature: jax.Array
    asymmetric: jax.Array | None


class _Measured(NamedTuple):
    vector: PyTree
    norms: jax.Array


class _Products(NamedTuple):
    """The state of the loop in `Meter.measure`."""

    v: PyTree  # what to multiply next
    trips: jax.Array
    last: _Measured
    previous: _Measured
    curvature: jax.Array


class Meter:
    """Measures the residuals of one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space, self._rows = (
            problem,
            problem.system.space.quick_to_compile(),
            problem.rows,
        )
        self._b_norms = self.norms(problem.b)
        self.b_norm = self._b_norms[0]
        stored = (float(jnp.finfo(dtype).eps) for dtype in problem.storage)
        self.storage_epsilon = max(stored, default=tree.epsilon(problem.b))

    def norms(self, v: PyTree) -> jax.Array:
        """Return `‖v‖`. With a row scaling, add `‖W v‖`, `‖W² v‖` and the largest entries of those two."""
        if self._rows is None:
            return self._space.norm(v)[None]
        once = tree.multiply(self._rows.weights, v)
        stacked = basis.stack([v, once, tree.multiply(self._rows.weights, once)])
        norms, largest = jax.vmap(self._space.norm_and_max_abs)(stacked)
        return jnp.concatenate([norms, largest[1:]])

    def measure(
        self,
        x: PyTree,
        needs_rounding_error: Callable[[Sizes], jax.Array],
        is_random: Any,
        direction: PyTree,
        tests_symmetry: bool = False,
    ) -> Measurement:
        """Compute the residual of `x`, and if necessary spend one more product.

        Both products are trips of one loop, so that the program holds `A` only once:

        1. `r = b - A x`.
        2. If it `is_random`, `-A u` for `u = noise * direction`. That gives the curvature along `u`, and a
           test of symmetry. Otherwise, if it is needed, the rounding error `(c b - A c x) - c r`.
        """

        def second_vector(now: _Products) -> PyTree:
            # The noise stands for the rounding of `x` itself, which may be coarser than the arithmetic's.
            noise = tree.noise(x, seed=now.trips)
            perturbed = tree.axpy(self.storage_epsilon, tree.multiply(noise, now.v), now.v)
            random_direction = tree.multiply(noise, tree.cast(direction, x))
            return tree.where(is_random, random_direction, tree.scale(ROUNDING_FACTOR, perturbed))

        c = jnp.asarray(ROUNDING_FACTOR, self.b_norm.dtype)

        def take_product(now: _Products) -> _Products:
            is_first = now.trips == 0
            # For a random vector, the factor 0 leaves just `-A v`.
            factor = jnp.where(is_random & ~is_first, 0, jnp.where(is_first, 1, c))
            residual = self._problem.residual(now.v, factor)
            found = tree.where(is_first, residual, tree.axpy(-factor, now.last.vector, residual))
            last, curvature = _Measured(found, self.norms(found)), self._space.dot(now.v, found)
            return _Products(second_vector(now), now.trips + 1, last, now.last, curvature)

        def needs_product(now: _Products) -> jax.Array:
            needs_second = is_random | needs_rounding_error(self._sizes(now.last.norms))
            return now.trips < jnp.where(needs_second, 2, 1)

        # Only `x` and the count are read by the first trip. The rest gives the state its shapes.
        unused = _Measured(self._problem.b, self._b_norms)
        start = _Products(x, jnp.int32(0), unused, unused, curvature=self.b_norm)
        end = control_flow.while_loop(needs_product, take_product, start)
        r = tree.where(end.trips == 1, end.last, end.previous)
        error_norms = jnp.where((end.trips == 1) | is_random, 0, end.last.norms)
        asymmetric = None
        if tests_symmetry:
            u = tree.multiply(tree.noise(x), tree.cast(direction, x))
            asymmetric = is_random & self._differ(x, r.vector, u, tree.negate(end.last.vector))
        return Measurement(r.vector, self._sizes(r.norms, error_norms), -end.curvature, asymmetric)

    def _differ(self, x: PyTree, r: PyTree, u: PyTree, Au: PyTree) -> jax.Array:
        """Tell whether `⟨u, A x⟩` and `⟨A u, x⟩` differ by more than rounding, given the residual of `x`."""
        b, dot = self._problem.b, self._space.dot
        gap = dot(u, tree.sub(b, r)) - dot(Au, x)
        terms = jax.tree.map(lambda x, r, u, Au, b: abs(Au * x) + abs(u) * (abs(b) + abs(r)), x, r, u, Au, b)
        share = _ASYMMETRY[32 if tree.epsilon(x) > np.finfo(np.float64).eps else 64]
        # Dividing first keeps the squares in range.
        relative = tree.scale(share / abs(gap), terms)
        return dot(relative, relative) < 1

    def _sizes(self, r: jax.Array, error: jax.Array | None = None) -> Sizes:
        """Summarise the `norms` of a residual, and those of its rounding error if that is known."""
        zero = jnp.zeros_like(r[0])
        sizes = Sizes(r[0], rounding_error=zero if error is None else error[0], weighted_excess=zero)
        if self._rows is None:
            return sizes
        rtols: Any = _RTOLS.astype(r.dtype)
        if error is not None:
            loosest = _LOOSEST_IF_DEFINITE if self._problem.recurrence.definite else _LOOSEST_IF_INDEFINITE
            rtols = jnp.clip(WITHIN_ROUNDING * (error / self._b_norms), rtols, loosest.astype(r.dtype))
        excesses = jnp.where(r == 0, 0, r / self._b_norms / rtols)
        excess = functools.reduce(jnp.maximum, jnp.unstack(excesses)[1:])
        excess = jnp.where(jnp.isnan(excess), jnp.inf, excess)
        return sizes._replace(weighted_excess=jnp.where(self._rows.unbalanced, excess, 0))
