"""The inverse of a small Hessian, as accurate as the Jacobian of a fit allows.

A small residual says nothing about the weak directions of an ill-conditioned Hessian, and a derivative
depends on them most. So the Hessian is factorised, and the error of each curvature is estimated. A direction
whose curvature is not known is left out. That is right for a flat one, such as a rigid motion, along which
the right-hand side has no share. If it has a share, the result is NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import matmul
from jaxcg.core.flat import flatten, unflatten
from jaxcg.core.info import Status, select_status
from jaxcg.core.modes import Map, matrix_of
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.nonlinear._run.conjugate_axes import ConjugateAxes, FlatMap, combination, on_flat_vectors, times

# The largest relative error in a curvature that a derivative may rest on. In half precision the second limit,
# in epsilons, is the larger.
_MOST_ERROR, _MOST_ERROR_IN_EPSILONS = 0.03, 32
# A curvature is measured again along this multiple of its direction, so that every product rounds
# differently.
_OTHER_LENGTH = 0.7
# A share of the right-hand side is rounding error within this many epsilons.
_EPSILONS_IN_A_SHARE = 8
# At an inexact minimum a flat direction is slightly curved, and has a share of the right-hand side. Both are
# in proportion to the error of the minimiser, and within this factor of it. A share of more than the second
# number is never ignored.
_INEXACTNESS_MARGIN, LARGEST_IGNORED_SHARE = 100, 1e-3


@pytree
class Factors:
    """`H⁻¹ = Pᵀ diag(inverses) P`, on the directions that have a known, positive curvature.

    Attributes:
        P: Conjugate directions. They have unit length in units of `weights`.
        inverses: The reciprocal of each curvature, or zero for a direction that is left out.
        weights: `1 / √diag(H)`, or zero for a row of zeros.
        ignored_shares: The share of a right-hand side that may lie along each direction that is left out.
    """

    P: jax.Array
    inverses: jax.Array
    weights: jax.Array
    ignored_shares: jax.Array

    @classmethod
    def of(cls, H: Map, H_nearby: Map, grad: PyTree, typical_grad: PyTree, epsilon: float) -> "Factors":
        """Factorise `H`, at a point with the gradient `grad`.

        `H_nearby` is the Hessian a few epsilons away. `typical_grad` is what a random change of the size of
        `x` would add to the gradient.
        """
        stored = matrix_of(H, grad)
        diagonal, is_empty = abs(jnp.diagonal(stored)), jnp.all(stored == 0, axis=1)
        weights = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)

        def scaled(H: Map) -> FlatMap:
            return lambda v: jnp.where(is_empty, v, weights * on_flat_vectors(H, grad)(weights * v))

        # With the strongest directions first, none is made conjugate to a flat one, whose curvature is noise.
        # The flat ones also end up orthogonal to the rest, so that a solution is the shortest one.
        stored = weights[:, None] * stored * weights[None, :] + jnp.diag(is_empty.astype(stored.dtype))
        P, HP, _ = ConjugateAxes.of(scaled(H), jnp.linalg.eigh(stored)[1].T[::-1])
        P, HP = (rows / jnp.linalg.norm(P, axis=1, keepdims=True) for rows in (P, HP))
        curvatures, errors = jnp.sum(P * HP, axis=1), _errors(P, HP, scaled(H_nearby), epsilon)
        is_known = errors < max(_MOST_ERROR, _MOST_ERROR_IN_EPSILONS * epsilon) * curvatures

        weights = jnp.where(is_empty, 0, weights)
        size = lambda v: jnp.max(abs(weights * flatten(v)))
        inexactness = ratio(size(grad), size(typical_grad)) + epsilon
        # If a curvature is far below the minimiser's error, that error cannot explain a share along it.
        inexactness = jnp.minimum(inexactness, _INEXACTNESS_MARGIN * (abs(curvatures) + errors))
        ignored = jnp.fmin(_INEXACTNESS_MARGIN * inexactness, LARGEST_IGNORED_SHARE)
        ignored += _EPSILONS_IN_A_SHARE * epsilon
        return cls(weights[None, :] * P, jnp.where(is_known, 1 / curvatures, 0), weights, ignored)

    def apply(self, b: jax.Array) -> jax.Array:
        """Return `H⁻¹ b`, on the directions that are kept."""
        return combination(self.P, self.inverses * times(self.P, b))

    def excess(self, b: jax.Array, residual: jax.Array) -> jax.Array:
        """Return the largest share of `b` along a direction that is left out, over what may be ignored.

        In `b` a share is blurred by the error of the direction, and in the residual by that of the product.
        """
        shares = jnp.minimum(abs(times(self.P, b)), abs(times(self.P, residual)))
        excess = shares / (self.ignored_shares * jnp.linalg.norm(self.weights * b))
        is_on_empty_row = (self.weights == 0) & (b != 0)
        return jnp.max(jnp.where(is_on_empty_row, jnp.inf, jnp.where(self.inverses == 0, excess, 0)))


def _errors(P: jax.Array, HP: jax.Array, H_nearby: FlatMap, epsilon: float) -> jax.Array:
    """Estimate the error of the curvature along each of the directions `P`, of unit length."""
    products = matmul(HP, P.T)
    curvatures = jnp.diagonal(products)
    again = lax.map(lambda p: jnp.sum(p * H_nearby(_OTHER_LENGTH * p)) / _OTHER_LENGTH, P)
    # The two measurements may agree by chance. But rounding `J` by ε changes a curvature `c` by `ε √c` at
    # least.
    by_rounding = jnp.maximum(abs(again - curvatures), epsilon * jnp.sqrt(abs(curvatures)))
    # What is left in a direction of the earlier ones brings their curvature with it.
    by_lost_conjugacy = jnp.where(
        curvatures[None, :] == 0, 0, products * (products / abs(curvatures)[None, :])
    )
    return by_rounding + jnp.sum(jnp.tril(by_lost_conjugacy, -1), axis=1)


@pytree
class FactoredInverse(Inverse):
    """An inverse that uses `factors` in place of CG."""

    factors: Any = None

    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        b, H = flatten(problem.b), on_flat_vectors(problem.system.apply, problem.b)
        x = self.factors.apply(b)
        residual = b - H(x)
        # Eigenvectors mix all unknowns at the level of rounding. A correction restores those of small effect.
        x += self.factors.apply(residual)
        excess = self.factors.excess(b, residual)
        status = select_status(
            (~jnp.all(jnp.isfinite(x)), Status.NON_FINITE),
            (excess <= 1, Status.CONVERGED),
            otherwise=Status.NOT_POSITIVE_DEFINITE,
        )
        one = jnp.ones((), tree.scalar_dtype(b))
        info = LinearInfo._of(status, iterations=jnp.int32(len(b)), tolerance=one, residual_norm=excess)
        return unflatten(x, problem.b), Outcome(info, status == Status.CONVERGED, {})
