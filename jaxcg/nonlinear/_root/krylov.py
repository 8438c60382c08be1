"""For many unknowns: an inexact Newton step from products with the Jacobian, and shorter steps along it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.controls import Budget
from jaxcg.core.info import Status
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.bicgstab import by_symmetry
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Iterated, Outcome, Problem, Run
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import equilibrate
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.cg import CG
from jaxcg.linear.gmres import gmres_for
from jaxcg.operators.jacobian import probe

# The default of `gmres`.
RESTART = 30
# By default GMRES ends after this many iterations, since what it has gained by then is a useful step.
_MOST_GMRES_ITERATIONS = 1000
# GMRES takes over from BiCGStab after that many products, and this many more for each point along the side of
# a square grid.
_PRODUCTS_PER_POINT = 20
# Rows that differ by more than this are weighted, as in `gmres`.
_BALANCED = 20
# `M F` is only an estimate of the error, so it counts only if it falls to this share.
_CLEARLY_NEARER = 0.9
# This many products estimate the terms of a row to about a quarter.
_PROBES = 8


class Krylov:
    """A `Model` whose Newton step leaves the share `forcing(weights)` of the weighted residual."""

    is_exact = False

    def __init__(self, system: System, x: PyTree, F: PyTree, forcing: Any, maxiter: Any) -> None:
        system = system.with_scalars(x)
        self._system, self._like, space = system, x, system.space
        # The rows of `W² J` have like norms, so that they are all in the units of `x`.
        W = equilibrate(system.apply, x, space, _BALANCED, rows_only=True).weights
        self.row_weights = tree.multiply(W, W)
        budget = Budget(forcing(self.row_weights), maxiter=maxiter, lenient=True)

        # GMRES solves `W² J s = -W² F`.
        general = Problem(
            gmres_for(RESTART, system, x),
            _scaled(system, self.row_weights, None),
            tree.multiply(self.row_weights, tree.negate(F)),
            budget=dataclasses.replace(budget, maxiter=_MOST_GMRES_ITERATIONS) if maxiter is None else budget,
        )
        if has_cheap_M(system):
            # So does BiCGStab. CG needs symmetry, and solves `W J W y = -W F`, with `s = W y`.
            is_symmetric, sign = symmetry_and_sign(system, x)
            left, right = tree.where(is_symmetric, (W, W), (self.row_weights, jax.tree.map(jnp.ones_like, W)))
            if maxiter is None:
                size = space.size(x)
                products = _MOST_GMRES_ITERATIONS + _PRODUCTS_PER_POINT * jnp.asarray(size, np.float32) ** 0.5
                limit = jnp.where(is_symmetric, budget.limit(size), products.astype(np.int32))
                budget = dataclasses.replace(budget, maxiter=limit)
            b = tree.multiply(left, tree.negate(F))
            short = ShortRecurrence(
                CG(), _scaled(system, left, right), b, budget=budget, is_symmetric=is_symmetric
            )
            y, outcome, is_short = solve_or_else(short.times(sign), general, cap_is_final=maxiter is not None)
            self.newton, self.weights = tree.where(
                is_short, (tree.multiply(right, y), left), (y, self.row_weights)
            )
        else:
            (self.newton, outcome), self.weights = refine(general), self.row_weights
        self.inner_iterations, self.length = outcome.info.iterations, jnp.ones((), tree.scalar_dtype(x))
        self._image = system.apply(self.newton)

    def first_radius(self, last: jax.Array) -> jax.Array:
        return self.length

    def step(self, radius: jax.Array) -> tuple[PyTree, PyTree]:
        return tree.scale(jnp.minimum(radius, 1), (self.newton, self._image))

    def share_left(self, before: PyTree, after: PyTree, weighted: jax.Array) -> jax.Array:
        """If the residual rose, look at `M F` too, which estimates the error in `x` (Deuflhard, 2004).

        A step that bends a stiff body raises the residual a lot, and yet comes much nearer the root.
        """
        if has_cheap_M(system := self._system):
            return weighted

        def by_error() -> jax.Array:
            sizes = lax.map(lambda F: system.space.norm(system.precondition(F)), basis.stack([before, after]))
            share = sizes[1] / sizes[0]
            return jnp.where(share < _CLEARLY_NEARER, share, weighted)

        return control_flow.when((weighted >= 1) & (weighted < jnp.inf), by_error, weighted)

    def terms(self, vectors: PyTree) -> PyTree:
        """Multiply each entry by a random number. The product is then on average as large as its terms."""
        count = basis.count(vectors)

        def add(k: jax.Array, sums: PyTree) -> PyTree:
            which, noise = k % count, probe(self._like, k // count)
            image = self._system.apply(tree.multiply(noise, basis.pick(vectors, which)))
            total = jax.tree.map(
                lambda s, a: jnp.hypot(s, abs(a) / _PROBES**0.5), basis.pick(sums, which), image
            )
            return basis.put(sums, which, total)

        return control_flow.repeat(
            count * _PROBES, add, jax.tree.map(lambda a: jnp.zeros_like(a.real), vectors)
        )


def has_cheap_M(system: System) -> bool:
    """Tell whether to try CG or BiCGStab before GMRES.

    They are far quicker where hundreds of iterations are needed. With a costly `M` a few are enough, and they
    would only compile it again.
    """
    return system.M is None or getattr(system.M, "_entrywise", False)


@pytree
class ShortRecurrence(Problem):
    """A solve by CG if the system is symmetric, and otherwise by BiCGStab."""

    is_symmetric: Any = True

    def iterate(self, run: Run, system: System, limit: jax.Array) -> Iterated:
        return by_symmetry(run, self.recurrence, system, system, self.is_symmetric, limit)

    def times(self, sign: jax.Array) -> "ShortRecurrence":
        """Return the problem with both sides multiplied by `sign`."""
        system = dataclasses.replace(self.system, A=_Multiple(sign, self.system.A))
        return dataclasses.replace(self, system=system, b=tree.scale(sign, self.b))


def solve_or_else(first: Problem, second: Problem, cap_is_final: bool) -> tuple[PyTree, Outcome, jax.Array]:
    """Solve the `first` problem, and if that fails the `second`. The last result tells whether it did not."""
    x, outcome = refine(first)
    serves = outcome.accurate | (cap_is_final & (outcome.info.status == Status.MAX_ITERATIONS))

    def again() -> tuple[PyTree, Outcome]:
        x, other = refine(second)
        fields = vars(other.info) | {"iterations": outcome.info.iterations + other.info.iterations}
        return x, other._replace(info=LinearInfo(**fields))

    return *control_flow.when(~serves, again, (x, outcome)), serves


def symmetry_and_sign(system: System, like: PyTree) -> tuple[jax.Array, jax.Array]:
    """Compare `⟨u, A v⟩` with `⟨A u, v⟩` for random vectors, and return the sign of `⟨u, A u⟩` too."""
    space: Space = system.space.quick_to_compile()
    u, v = probe(like, 0), probe(like, 1)
    images = lax.map(system.apply, basis.stack([u, v]))
    Au, Av = basis.pick(images, 0), basis.pick(images, 1)
    gap = abs(space.dot(u, Av) - space.dot(Au, v))
    return gap <= tree.epsilon(like) ** 0.5 * space.norm(Av), jnp.where(space.dot(u, Au) < 0, -1, 1)


def _scaled(system: System, left: PyTree, right: PyTree) -> System:
    """Return the system of `L A R`, for diagonal `L` and `R`. None stands for the identity."""
    inverse = functools.partial(jax.tree.map, jnp.reciprocal)
    M = None if system.M is None else _Between(inverse(right), system.M, inverse(left))
    return dataclasses.replace(system, A=_Between(left, system.A, right), M=M)


@pytree
class _Between:
    left: PyTree
    inner: Map
    right: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        image = tree.cast(self.inner(v if self.right is None else tree.multiply(self.right, v)), v)
        return image if self.left is None else tree.multiply(self.left, image)

    @property
    def _entrywise(self) -> bool:
        return getattr(self.inner, "_entrywise", False)

    @property
    def _single_device(self) -> bool:
        return getattr(self.inner, "_single_device", False)


@pytree
class _Multiple:
    factor: jax.Array
    inner: Map

    def __call__(self, v: PyTree) -> PyTree:
        return tree.scale(self.factor, self.inner(v))
