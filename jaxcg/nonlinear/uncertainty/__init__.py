"""The uncertainty of a least-squares fit: `C = s² (Jᵀ J)⁻¹`, where `s²` is the variance of a residual."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import count, known_at_most, public_solver
from jaxcg.core.devices import memory_size
from jaxcg.core.flat import dimension, flatten, unflatten
from jaxcg.core.space import Space
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._run.residuals import Residual, check_residuals
from jaxcg.nonlinear.uncertainty._dense import dense_inverse
from jaxcg.nonlinear.uncertainty._matrix_free import matrix_free_inverse
from jaxcg.nonlinear.uncertainty._resolution import Inverse

# Up to this many unknowns the dense factorisation takes seconds at most.
_MOST_DENSE = 1_000
# The iterations of a solve, per unknown. With the first figure all solves together take about as much
# arithmetic as the dense factorisation. The second is `cg`'s own cap, for when there is no other way.
_ITERATIONS_BEFORE_DENSE, _MOST_ITERATIONS = 0.25, 10
# The dense factorisation is held in reserve if it needs at most this share of the memory. A compiled program
# claims that memory even if it does not use it.
_RESERVE = 0.5
# The copies of the Jacobian, and of a square matrix, that the dense factorisation holds.
_JACOBIANS, _SQUARES = 4, 6

_Route = Literal["dense", "cg then dense", "cg"]


@public_solver
def covariance(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    absolute_sigma: bool = False,
    mask: Any = None,
    observations: int | jax.Array | None = None,
) -> jax.Array:
    """Return the covariance of the parameters `x` of a least-squares fit, as `scipy.optimize.curve_fit` does.

    It is `s² (Jᵀ J)⁻¹`, where `J` is the Jacobian of the residuals and `s²` their variance.

    The row and column of a parameter are infinite if the data do not determine it, or if the precision cannot
    resolve its variance. Those of a frozen parameter are zero.

    Args:
        residual: The function that was fitted. For weighted data, it divides each residual by its `sigma`.
        x: The fitted parameters: an array or any pytree, real.
        args: Further arguments of `residual`.
        absolute_sigma: Whether the residuals are known to have a variance of 1. If not, it is estimated from
            them.
        mask: As for `least_squares`. After a fit with bounds, pass
            `jax.tree.map(lambda side: side == 0, info.active)`. What the fit's own `mask` froze must be False
            here too.
        observations: The number of residuals that count, if the others are zeros that pad the data to a fixed
            size. By default, all. It may be traced, and the result is then NaN if it is not a whole number
            between 0 and the number of residuals.

    Returns:
        A dense matrix, in the order of `jax.flatten_util.ravel_pytree(x)`.

    Examples:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> print(f"{jaxcg.covariance(lambda mean: y - mean, 3.0)[0, 0]:.3f}")
        2.333

    Reference:
        Seber and Wild (1989), Nonlinear Regression, chapter 2.
    """
    parameters, part, function, free = _read(residual, x, args, mask)
    observations = _check_observations(observations, function.fun.output)
    whole = parameters.embed(part, integers=True)
    if (needed := _bytes(function, whole)) > (available := memory_size()):
        raise ValueError(
            f"The covariance of {tree.size(whole):,} parameters needs {needed / 2**30:,.0f} GB, and there "
            f"are {available / 2**30:,.0f}. Use `standard_errors`, which then forms no matrix."
        )
    C = _covariance(function, part, free, observations, absolute_sigma=bool(absolute_sigma))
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
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    absolute_sigma: bool = False,
    mask: Any = None,
    observations: int | jax.Array | None = None,
) -> PyTree:
    """Return the roots of the diagonal of `covariance`, as a pytree like `x`. The arguments are the same.

    Beyond 1,000 parameters, each takes a solve by CG and no matrix is formed. If a solve is slow or
    inconclusive, and the matrices fit in half of the memory, the dense method of `covariance` takes over.

    Examples:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> print(f"{jaxcg.standard_errors(lambda p: y - p['mean'], {'mean': 3.0})['mean']:.3f}")
        1.528
    """
    parameters, part, function, free = _read(residual, x, args, mask)
    observations = _check_observations(observations, function.fun.output)
    errors = _errors(
        function, part, free, observations, absolute_sigma=bool(absolute_sigma), route=_route(function, part)
    )
    return parameters.embed(errors)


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


def _check_observations(observations: Any, r: PyTree) -> Any:
    """Check the number of residuals that count, unless it is traced."""
    if (observations := count(observations, "observations")) is None:
        return None
    if len({jnp.issubdtype(leaf.dtype, np.complexfloating) for leaf in jax.tree.leaves(r)}) > 1:
        raise TypeError(
            "`observations` is ambiguous if only some residuals are complex. Return their real and imaginary "
            "parts as separate residuals, and count both."
        )
    if isinstance(observations, int) and known_at_most(tree.size(r), observations - 1):
        raise ValueError(
            f"`observations` is {observations:,}, but `residual` returns only {tree.size(r):,} numbers. Pass "
            "the number of them that are not padding."
        )
    return jnp.asarray(observations)


def _route(residual: Residual, x: PyTree) -> _Route:
    n, needed = tree.size(x), _bytes(residual, x)
    if known_at_most(n, _MOST_DENSE) and needed <= memory_size():
        return "dense"
    return "cg then dense" if 0 < needed <= _RESERVE * memory_size() else "cg"


def _bytes(residual: Residual, x: PyTree) -> int:
    """Return the memory that the dense method needs, or 0 if the sizes are symbolic."""
    n, m = tree.size(x), tree.size(residual.fun.output)
    needed = tree.scalar_dtype(x).itemsize * n * (_JACOBIANS * m + _SQUARES * n)
    return 0 if jax.export.is_symbolic_dim(needed) else needed


def _sigma(r: PyTree, rank: jax.Array, observations: Any, absolute_sigma: bool) -> jax.Array:
    """Return the deviation of a residual, which without a degree of freedom is infinite."""
    norm, size = Space().norm(r), jnp.asarray(tree.size(r))
    valid, data = jnp.isfinite(norm), jnp.asarray(dimension(r))
    if observations is not None:
        counted = observations.astype(size.dtype)
        valid &= (counted.astype(observations.dtype) == observations) & (counted >= 0) & (counted <= size)
        data = counted * (data // size)  # A complex residual is two real ones.
    spare = (data - rank).astype(norm.dtype)
    estimate = jnp.where(spare > 0, norm / jnp.sqrt(jnp.maximum(spare, 1)), jnp.inf)
    return jnp.where(valid, 1 if absolute_sigma else estimate, jnp.nan)


def _with_sigma(inverse: Inverse, r: PyTree, observations: Any, absolute_sigma: bool) -> Inverse:
    """Multiply the scales by the deviation of a residual. A NaN in the data gives NaN, even for an error that
    would be infinite.
    """
    sigma = _sigma(r, inverse.rank, observations, absolute_sigma).astype(inverse.scales.dtype)
    sigma = jnp.where(inverse.finite, sigma, jnp.nan)
    return inverse._replace(
        scales=jnp.where(jnp.isinf(sigma), 1, sigma) * inverse.scales,
        unknown=(inverse.unknown | jnp.isinf(sigma)) & ~jnp.isnan(sigma),
    )


@compiled
def _covariance(
    residual: Residual, x: PyTree, free: PyTree, observations: Any, absolute_sigma: bool
) -> jax.Array:
    x, free = tree.widen(x), flatten(free)
    S, scales, unknown, *_ = _with_sigma(
        dense_inverse(residual, x), residual(x), observations, absolute_sigma
    )
    C = jnp.where(unknown[:, None] | unknown[None], jnp.inf, scales[:, None] * S * scales[None])
    return jnp.where(free[:, None] * free[None] > 0, C, 0)


@compiled
def _errors(
    residual: Residual, x: PyTree, free: PyTree, observations: Any, absolute_sigma: bool, route: _Route
) -> PyTree:
    wide, free = tree.widen(x), flatten(free)
    diagonal = _diagonal_of_inverse(residual, wide, route)
    S, scales, unknown, *_ = _with_sigma(diagonal, residual(wide), observations, absolute_sigma)
    variances = jnp.where(unknown | (free == 0), 1, S)
    return unflatten(jnp.where(free > 0, jnp.where(unknown, jnp.inf, scales * jnp.sqrt(variances)), 0), x)


def _diagonal_of_inverse(residual: Residual, x: PyTree, route: _Route) -> Inverse:
    def dense() -> Inverse:
        inverse = dense_inverse(residual, x)
        return inverse._replace(S=jnp.diagonal(inverse.S))

    n = tree.size(x)
    if route == "dense":
        return dense()
    if route == "cg":
        return matrix_free_inverse(residual, x, _MOST_ITERATIONS * n, give_up=False)[0]
    found, undecided = matrix_free_inverse(residual, x, int(_ITERATIONS_BEFORE_DENSE * n), give_up=True)
    return lax.cond(undecided, dense, lambda: found)
