"""The inverse of a small Hessian, as accurate as the Jacobian of a fit allows.

A small residual says nothing about the weak directions of an ill-conditioned Hessian, and a derivative depends
on them most. So here each direction's curvature is measured twice, and is used only if the two agree.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import Map, matrix_of
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.nonlinear._run.conjugate_axes import ConjugateAxes, combination, on_flat_vectors, times

# The largest relative error in a curvature that a derivative may rest on; in half precision, in epsilons.
_MOST_ERROR, _MOST_EPSILONS = 0.03, 32
# The second measurement is along this multiple of the direction, so that every product rounds differently.
_OTHER_LENGTH = 0.7
# A flat direction has a share of the right-hand side in proportion to the error of the minimiser. Up to this
# multiple of that error, the share is ignored.
_SHARE_MARGIN = 30


@pytree
class Factors:
    """`H⁻¹ = Pᵀ diag(inverses) P`, on the directions that have a known, positive curvature.

    Attributes:
        P: Conjugate directions. They have unit length in units of `weights`.
        inverses: The reciprocal of each curvature, or zero for a direction that is left out.
        weights: `1 / √diag(H)`, or zero for a row of zeros.
        negligible_shares: The share of a right-hand side that may lie along each direction that is left out.
    """

    P: jax.Array
    inverses: jax.Array
    weights: jax.Array
    negligible_shares: jax.Array

    @classmethod
    def of(cls, H: Map, H_nearby: Map, epsilon: float, grad: PyTree, change: PyTree) -> "Factors":
        """Factorise `H`. `H_nearby` is the Hessian a few epsilons away.

        `grad` is the gradient, and `change` is what a random change of the size of `x` would add to it.
        """
        like = grad
        stored = matrix_of(H, like)
        diagonal, is_empty = abs(jnp.diagonal(stored)), jnp.all(stored == 0, axis=1)
        weights = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)

        def scaled(H: Map) -> Any:
            return lambda v: jnp.where(is_empty, v, weights * on_flat_vectors(H, like)(weights * v))

        # With the strongest directions first, no direction is made conjugate to a flat one, whose curvature is
        # noise. The flat ones also end up orthogonal to the rest, so that a solution is the shortest one.
        stored = weights[:, None] * stored * weights[None, :] + jnp.diag(is_empty.astype(stored.dtype))
        P, _, curvatures = ConjugateAxes.of(scaled(H), jnp.linalg.eigh(stored)[1].T[::-1])
        again = lax.map(lambda p: jnp.sum(p * scaled(H_nearby)(_OTHER_LENGTH * p)) / _OTHER_LENGTH, P)
        squares = jnp.sum(P * P, axis=1)
        curvatures, disagreement = curvatures / squares, abs(again - curvatures) / squares

        # The two may agree by chance. But an error of ε in `J` is one of ε / √curvature along any direction.
        errors = jnp.maximum(disagreement / curvatures, epsilon / jnp.sqrt(curvatures))
        is_known = (curvatures > 0) & (errors <= max(_MOST_ERROR, _MOST_EPSILONS * epsilon))
        weights = jnp.where(is_empty, 0, weights)
        P = weights[None, :] * P / jnp.sqrt(squares)[:, None]
        size = lambda v: jnp.max(abs(weights * flatten(v)))
        error = jnp.fmin(ratio(size(grad), size(change)) + epsilon, 1e-3 / _SHARE_MARGIN)
        # A direction that is far flatter than `error` makes any direction does not owe its share to that error.
        inexactness = jnp.minimum(error, _SHARE_MARGIN * (abs(curvatures) + disagreement))
        shares = _SHARE_MARGIN * inexactness + _MOST_EPSILONS / 4 * epsilon
        return cls(P, jnp.where(is_known, 1 / curvatures, 0), weights, shares)

    def apply(self, b: jax.Array) -> jax.Array:
        """Return `H⁻¹ b`, on the directions that are kept."""
        return combination(self.P, self.inverses * times(self.P, b))

    def share_left_out(self, b: jax.Array) -> jax.Array:
        """Return the largest share of `b` along a direction that is left out, over what is negligible."""
        shares = abs(times(self.P, b)) / (self.negligible_shares * jnp.max(abs(self.weights * b)))
        on_empty_rows = jnp.where((self.weights == 0) & (b != 0), jnp.inf, 0)
        return jnp.max(jnp.where(self.inverses == 0, shares, 0) + on_empty_rows)


@pytree
class FactoredInverse(Inverse):
    """An inverse that uses `factors` in place of CG."""

    factors: Any = None

    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        b, H = flatten(problem.b), on_flat_vectors(problem.system.apply, problem.b)
        x = self.factors.apply(b)
        # Eigenvectors mix all unknowns at the level of rounding. A correction restores those of small effect.
        x += self.factors.apply(b - H(x))
        excess = self.factors.share_left_out(b)
        status = select_status(
            (~jnp.all(jnp.isfinite(x)), Status.NON_FINITE),
            (excess <= 1, Status.CONVERGED),
            otherwise=Status.NOT_POSITIVE_DEFINITE,
        )
        one = jnp.ones((), tree.scalar_dtype(b))
        info = LinearInfo._of(status, iterations=jnp.int32(len(b)), tolerance=one, residual_norm=excess)
        return unflatten(x, problem.b), Outcome(info, status == Status.CONVERGED, {})
