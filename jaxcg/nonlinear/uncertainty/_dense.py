"""The inverse of `Jᵀ J`, from a singular value decomposition of `J`."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.devices import matmul
from jaxcg.core.flat import unflatten
from jaxcg.core.modes import matrix_of
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.residuals import Residual
from jaxcg.nonlinear.uncertainty._resolution import Inverse, column_noise, share_by_rounding, weak_below
from jaxcg.operators.jacobian import linearised

# A weak direction counts towards the rank if its singular value is this many times the noise.
_ABOVE_NOISE = 2
# The part of the noise that a stored `J` has. Its entries are rounded once, by at most half an epsilon, while
# the noise is at least one and includes the sums in a product.
_STORED_NOISE = 0.5


def dense_inverse(residual: Residual, x: PyTree) -> Inverse:
    """Return the whole inverse."""
    _, product, _ = linearised(residual, x)
    J = matrix_of(product, x).astype(tree.scalar_dtype(x))
    finite = jnp.isfinite(J).all()
    columns = power_of_two(jax.vmap(Space().norm, 1)(lax.stop_gradient(J)))
    J = jnp.where(finite, J / columns[None], 0)
    values, V = _singular_values_and_vectors(lax.stop_gradient(J))
    noise = column_noise(lambda v: product(unflatten(v / columns, x)), columns, residual.epsilon)
    kept = values > weak_below(noise, values[0], residual.epsilon)

    # The kept columns of `J W` are orthonormal, so their Gram matrix loses no digits. Unlike the SVD it has
    # derivatives where singular values repeat.
    W = V / jnp.where(kept, values, 1)[None]
    B = matmul(J, W)
    gram, strong = matmul(B.T, B), jnp.where(kept[None], W, 0)
    both_kept = kept[:, None] & kept[None]
    solved = jnp.linalg.solve(jnp.where(both_kept, gram, jnp.eye(kept.size, dtype=J.dtype)), strong.T)
    S = matmul(strong, solved)

    # Projecting the strong directions out of the weak ones removes the rounding errors of the SVD.
    weak = lax.stop_gradient(jnp.where(kept[None], 0, V - matmul(solved.T, gram)))
    shares = jnp.linalg.norm(weak, axis=1)
    unknown = shares > share_by_rounding(_STORED_NOISE * noise, jnp.linalg.norm(strong, axis=1))
    weak_values = jnp.linalg.norm(matmul(lax.stop_gradient(J), weak), axis=0)
    rank = jnp.sum(kept | (weak_values > _ABOVE_NOISE * noise))
    return Inverse((S + S.T) / 2, 1 / columns, unknown, rank, finite)


def _singular_values_and_vectors(J: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the singular values and the right vectors, to an accuracy that does not depend on the rows.

    The error of QR grows with the number of rows, but is relative to each column. So a second pass, over
    columns that the first has rotated, finds a small singular value in a column that is itself small.
    """
    m, n = J.shape
    # Rows of zeros make room for the null vectors of a wide `J`.
    padded = jnp.pad(J, ((0, jax.core.max_dim(n - m, 0)), (0, 0)))

    def rotate(V: jax.Array, unused: None) -> tuple[jax.Array, jax.Array]:
        _, values, Vt = jnp.linalg.svd(jnp.linalg.qr(matmul(padded, V), mode="r"))
        return matmul(V, Vt.T), values

    V, values = lax.scan(rotate, jnp.eye(n, dtype=J.dtype), length=2)
    return values[-1], V
