"""The uncertainty of a least-squares fit: `C = s² (Jᵀ J)⁻¹`, where `s²` is the variance of a residual."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import known_at_most, public_solver
from jaxcg.core.devices import matmul
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.modes import matrix_of
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree
from jaxcg.linear import cg
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.residuals import Residual, check_residuals, reciprocal
from jaxcg.operators.jacobian import jacobian

# Up to this many unknowns the dense factorisation takes about a second.
_MOST_DENSE = 1_000
# A singular value is rounding within this many epsilons, times the root of the number of terms in a sum.
_ROUNDINGS = 4
# A parameter with this share of a null vector is undetermined, however uncertain that vector is.
_SURE_SHARE = 0.01
# The copies of the Jacobian, and of a square matrix, that the dense factorisation holds.
_JACOBIANS, _SQUARES = 3, 5
# For a system that does not tell the size of its memory.
_USUAL_MEMORY = 16 * 2**30
# The solves that run together. Each holds a few vectors.
_BATCH = 16


@public_solver
def covariance(
    residual: Callable[..., Any], x: PyTree, args: Any = (), *, absolute_sigma: bool = False, mask: Any = None
) -> jax.Array:
    """Return the covariance of the parameters `x` of a least-squares fit, as `scipy.optimize.curve_fit` does.

    The row and column of a parameter that the data do not determine are infinite, and those of a frozen one
    are zero.

    Args:
        residual: The function that was fitted. For weighted data, it divides each residual by its `sigma`.
        x: The fitted parameters: an array or any pytree, real.
        args: Further arguments of `residual`.
        absolute_sigma: Whether the residuals are known to have a variance of 1. If not, it is estimated from
            them.
        mask: As for `least_squares`. After a fit with bounds, pass `info.active == 0`.

    Returns:
        A dense matrix, in the order of `jax.flatten_util.ravel_pytree(x)`.

    Examples:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> print(f"{jaxcg.covariance(lambda mean: y - mean, 3.0)[0, 0]:.3f}")
        2.333
    """
    parameters, part, function, free = _read(residual, x, args, mask)
    whole = parameters.embed(part, integers=True)
    if (needed := _bytes(function, whole)) > (available := _memory()):
        raise ValueError(
            f"The covariance of {tree.size(whole):,} parameters needs {needed / 2**30:,.0f} GB, and there "
            f"are {available / 2**30:,.0f}. Use `standard_errors`, which forms no matrix."
        )
    C = _covariance(function, part, free, absolute_sigma=bool(absolute_sigma))
    if parameters.whole:
        return C
    sizes = [
        (a.size, m is not False)
        for a, m in zip(parameters.structure.flatten_up_to(whole), parameters.masks, strict=True)
        if a is not None
    ]
    moving = np.flatnonzero(np.concatenate([np.full(*pair) for pair in sizes]))
    return jnp.zeros((tree.size(whole),) * 2, C.dtype).at[np.ix_(moving, moving)].set(C)


@public_solver
def standard_errors(
    residual: Callable[..., Any], x: PyTree, args: Any = (), *, absolute_sigma: bool = False, mask: Any = None
) -> PyTree:
    """Return the roots of the diagonal of `covariance`, as a pytree like `x`. The arguments are the same.

    Beyond 1,000 parameters no matrix is formed, and each takes a solve by CG.

    Examples:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> print(f"{jaxcg.standard_errors(lambda p: y - p['mean'], {'mean': 3.0})['mean']:.3f}")
        1.528
    """
    parameters, part, function, free = _read(residual, x, args, mask)
    dense = known_at_most(tree.size(part), _MOST_DENSE) and _bytes(function, part) <= _memory()
    return parameters.embed(_errors(function, part, free, absolute_sigma=bool(absolute_sigma), dense=dense))


def _read(residual: Any, x: PyTree, args: Any, mask: Any) -> tuple[Parameters, PyTree, Residual, PyTree]:
    """Return the parameters, their moving part, the residual of that, and ones where it is not frozen."""
    parameters = Parameters.of_start(x, mask, residual, args, "x")
    part = parameters.part()
    if tree.size(part) == 0:
        raise ValueError("`x` has no entries. Pass the fitted parameters.")
    if any(map(jnp.iscomplexobj, jax.tree.leaves(part))):
        raise TypeError("`x` must be real. Give the real and imaginary parts of a parameter as two leaves.")
    function = UserFunction.of(parameters.taken_by(residual), part, args, False, "residual", None)
    check_residuals(function.output, has_aux=True)
    free = parameters.part(parameters.merge(jax.tree.map(jnp.ones_like, part)), "x")
    return parameters, part, Residual(function, Space()), free


def _bytes(residual: Residual, x: PyTree) -> int:
    n, m = tree.size(x), tree.size(residual.fun.output)
    needed = tree.scalar_dtype(x).itemsize * n * (_JACOBIANS * m + _SQUARES * n)
    return 0 if jax.export.is_symbolic_dim(needed) else needed


def _memory() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _USUAL_MEMORY
    )


def _sigma(r: PyTree, rank: jax.Array, absolute_sigma: bool) -> jax.Array:
    """Return the deviation of a residual, which without a degree of freedom is unknown."""
    norm = Space().norm(r)
    spare = (dimension(r) - rank).astype(norm.dtype)
    estimate = jnp.where(spare > 0, norm / jnp.sqrt(jnp.maximum(spare, 1)), jnp.inf)
    return jnp.where(jnp.isfinite(norm), 1 if absolute_sigma else estimate, jnp.nan)


def _factors(residual: Residual, x: PyTree, free: jax.Array, absolute_sigma: bool) -> tuple[jax.Array, ...]:
    """Return `S` and `scales` with `C = diag(scales) S diag(scales)`, and what is undetermined."""
    r, product, _ = jacobian(residual, x)
    J = matrix_of(product, x).astype(free.dtype)
    finite, (m, n) = jnp.isfinite(J).all(), J.shape
    columns = power_of_two(jax.vmap(Space().norm, 1)(lax.stop_gradient(J)))
    J = jnp.where(finite, J / columns[None], 0)
    # Rows of zeros make room for the null vectors of a wide `J`.
    padded = jnp.pad(lax.stop_gradient(J), ((0, jax.core.max_dim(n - m, 0)), (0, 0)))
    _, values, Vt = jnp.linalg.svd(jnp.linalg.qr(padded, mode="r"))
    cutoff = _ROUNDINGS * residual.epsilon * jnp.sqrt(jnp.asarray(m, J.dtype)) * values[0]
    kept = values > cutoff
    # The columns of `J W` are orthonormal, so their Gram matrix loses no digits. Unlike the SVD it has
    # derivatives where singular values repeat.
    W = Vt.T * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None]
    B = matmul(J, W)
    S = matmul(W, jnp.linalg.solve(matmul(B.T, B) + jnp.diag((~kept).astype(J.dtype)), W.T))

    # A null vector is known to within the cutoff over the gap to the next singular value.
    shares = jnp.linalg.norm(jnp.where(kept[:, None], 0, Vt), axis=0)
    known = jnp.minimum(cutoff / jnp.min(jnp.where(kept, values, jnp.inf)), _SURE_SHARE)
    sigma = _sigma(r, jnp.sum(kept), absolute_sigma).astype(J.dtype)
    sigma = jnp.where(finite, sigma, jnp.nan)
    unknown = ((shares > known) | jnp.isinf(sigma)) & ~jnp.isnan(sigma)
    return (S + S.T) / 2, jnp.where(jnp.isinf(sigma), 1, sigma) / columns, unknown


@compiled
def _covariance(residual: Residual, x: PyTree, free: PyTree, absolute_sigma: bool) -> jax.Array:
    S, scales, unknown = _factors(residual, tree.widen(x), free := flatten(free), absolute_sigma)
    C = jnp.where(unknown[:, None] | unknown[None], jnp.inf, scales[:, None] * S * scales[None])
    return jnp.where(free[:, None] * free[None] > 0, C, 0)


@compiled
def _errors(residual: Residual, x: PyTree, free: PyTree, absolute_sigma: bool, dense: bool) -> PyTree:
    find = _factors if dense else _variances_by_cg
    S, scales, unknown = find(residual, tree.widen(x), free := flatten(free), absolute_sigma)
    variances = jnp.where(unknown | (free == 0), 1, jnp.diagonal(S) if dense else S)
    return unflatten(jnp.where(free > 0, jnp.where(unknown, jnp.inf, scales * jnp.sqrt(variances)), 0), x)


def _variances_by_cg(
    residual: Residual, x: PyTree, free: jax.Array, absolute_sigma: bool
) -> tuple[jax.Array, ...]:
    """Like `_factors`, with the diagonal of `S`. `Jᵀ J z = eᵢ` has no solution if `i` is undetermined."""
    r, J, adjoint = jacobian(residual, x)
    columns = flatten(lax.stop_gradient(residual).columns(lax.stop_gradient(x)))
    weights, indices = reciprocal(columns), jnp.arange(free.size)
    normal = lambda v: weights * flatten(adjoint(J(unflatten(weights * v, x))))

    def variance(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        z, info = cg(normal, axis := (indices == i).astype(free.dtype))
        # In this form the error is the square of that in `z`.
        z = jnp.where(info.converged, z, 0)
        return jnp.sum(z * (2 * axis - normal(z))), ~info.converged

    batch = None if jax.export.is_symbolic_dim(free.size) else _BATCH
    variances, unknown = lax.map(variance, indices, batch_size=batch)
    sigma = _sigma(r, jnp.sum(columns > 0), absolute_sigma).astype(free.dtype)
    sigma = jnp.where(jnp.isfinite(columns).all(), sigma, jnp.nan)
    return (
        variances,
        jnp.where(jnp.isinf(sigma), 1, sigma) * weights,
        (unknown | jnp.isinf(sigma)) & ~jnp.isnan(sigma),
    )
