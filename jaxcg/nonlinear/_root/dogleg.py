"""For a few unknowns: the whole Jacobian, and Powell's dogleg step (Powell, 1970).

Each equation is divided by the size of its own terms, `|F| + |J| |x|`, and then each column of `J` by its
norm. So the steps are the same in any units. But that also magnifies the rounding error of an equation whose
terms are tiny, as where a solution decays. If no such step helps, the equations are divided by the norms of
their rows instead.
"""

import jax
import jax.numpy as jnp

from jaxcg.core.devices import matmul
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.modes import Map, matrix_of
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree

# The first step may be this many times as long as `x`, as in MINPACK.
_FIRST_RADIUS = 100


class Dogleg:
    """A `Model`. Names that begin with `_scaled` are in the units in which `J` is balanced."""

    is_exact, inner_iterations = True, 0

    def __init__(self, jacobian: Map, x: PyTree, F: PyTree, by_row_norms: jax.Array) -> None:
        self._like, self._J = x, (J := matrix_of(jacobian, x))
        row_norms = _or_one(abs(J).sum(axis=1))
        terms = _row_sizes(abs(J), abs(flatten(F)) + matmul(abs(J), abs(flatten(x))))
        rows = jnp.where(by_row_norms, row_norms, terms)
        self._columns = _or_one(_norm(J / rows[:, None], axis=0))
        self.row_weights = _real_parts(1 / row_norms, x)
        self.weights = _real_parts(1 / rows, x)
        A, r = J / rows[:, None] / self._columns[None, :], flatten(F) / rows

        # The shift gives a singular Jacobian a step too: a very long one, along its null space.
        shift = float(jnp.finfo(A.dtype).eps) * jnp.diag(_or_one(abs(A).max(axis=1)))
        gradient = matmul(r, A)
        self._scaled_cauchy = -gradient * ratio(_norm(gradient), _norm(matmul(A, gradient))) ** 2
        newton = -jnp.linalg.solve(A + shift, r)
        self._scaled_newton = jnp.where(jnp.isfinite(newton).all(), newton, self._scaled_cauchy)
        self.newton, self.length = (
            unflatten(self._scaled_newton / self._columns, x),
            _norm(self._scaled_newton),
        )

    def first_radius(self, last: jax.Array) -> jax.Array:
        size = _norm(self._columns * flatten(self._like))
        return jnp.where(jnp.isnan(last), _FIRST_RADIUS * jnp.maximum(size, 1), last)

    def step(self, radius: jax.Array) -> tuple[PyTree, PyTree]:
        """Go to the minimum along the gradient, then toward the Newton step, until the radius is reached."""
        cauchy, cauchy_length = self._scaled_cauchy, _norm(self._scaled_cauchy)
        leg = self._scaled_newton - cauchy
        leg = ratio(leg, _norm(leg))
        along = matmul(cauchy, leg)
        between = cauchy + (jnp.sqrt(along**2 + radius**2 - cauchy_length**2) - along) * leg
        shorter = jnp.where(cauchy_length >= radius, cauchy * (radius / cauchy_length), between)
        s = unflatten(
            jnp.where(self.length <= radius, self._scaled_newton, shorter) / self._columns, self._like
        )
        return s, unflatten(matmul(self._J, flatten(s)), self._like)

    def share_left(self, before: PyTree, after: PyTree, weighted: jax.Array) -> jax.Array:
        return weighted

    def terms(self, vectors: PyTree) -> PyTree:
        # A complex number counts as a whole, since one of its parts may be zero.
        whole = lambda a: abs(a).astype(a.dtype) * (1 + 1j) if jnp.iscomplexobj(a) else abs(a)
        of_one = lambda v: unflatten(matmul(abs(self._J), flatten(jax.tree.map(whole, v))), self._like)
        return jax.tree.map(abs, jax.vmap(of_one)(vectors))


def _row_sizes(magnitudes: jax.Array, terms: jax.Array) -> jax.Array:
    """Return the `terms`. An equation that has none takes its size from the scales that the others show."""
    scales = 1 / _or_one((magnitudes / jnp.where(terms > 0, terms, jnp.inf)[:, None]).max(axis=0))
    return _or_one(jnp.where(terms > 0, terms, matmul(magnitudes, scales)))


def _real_parts(weights: jax.Array, like: PyTree) -> PyTree:
    """Return real weights shaped as `like`. A complex entry gets the smaller of its two."""
    smaller = lambda a: jnp.minimum(a.real, a.imag) if jnp.iscomplexobj(a) else a
    return jax.tree.map(smaller, unflatten(weights, like))


def _or_one(sizes: jax.Array) -> jax.Array:
    return jnp.where(sizes >= jnp.finfo(sizes.dtype).tiny, sizes, 1)


def _norm(a: jax.Array, axis: int = 0) -> jax.Array:
    """Return the norm of a vector, or of each column, without overflow."""
    largest = _or_one(abs(a).max(axis=axis, keepdims=True))
    return largest[0] * jnp.sqrt(jnp.sum((a / largest) ** 2, axis=axis))
