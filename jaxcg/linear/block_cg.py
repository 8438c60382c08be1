"""Block CG for `A X = B` (O'Leary, 1980), in the form of Dubrulle (2001).

The residuals are kept as `R = W sigma` with `W` orthonormal in `M`. However dependent the columns of `R`
become, `W` stays well conditioned, so the recurrence does not break down.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import as_vector, public_solver, same_shape
from jaxcg.core.basis import combine, gram
from jaxcg.core.controls import controls, launch
from jaxcg.core.devices import matmul
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import power_of_two
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_systems import Shared, solve_together
from jaxcg.linear._solve.pivoted_cholesky import eliminate
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.system import Inner, Inputs, System, as_array
from jaxcg.linear.cg import cg_for
from jaxcg.operators import as_operator


class _State(NamedTuple):
    X: PyTree
    W: PyTree
    P: PyTree
    sigma: jax.Array
    PP: jax.Array  # Pᴴ M⁻¹ P
    scales: jax.Array  # the scale of each column, kept apart from `sigma`
    norms: jax.Array
    largest_eigenvalue: jax.Array
    broken_down: jax.Array
    iterations: jax.Array


def _init(system: System, R: PyTree, _: None) -> _State:
    norms = jax.vmap(system.space.norm)(R)
    scales = power_of_two(norms)
    W, MW, sigma, kept = _factorise(system, jax.vmap(tree.scale)(1 / scales, R))
    # A zero column picks up rounding errors from the others, and could never meet its tolerance.
    scales, zero = jnp.where(norms > 0, scales, 0), jnp.zeros((), norms.dtype)
    return _State(tree.zeros_like(R), W, MW, sigma, kept, scales, norms, zero, jnp.bool_(False), jnp.int32(0))


def _step(system: System, state: _State) -> _State:
    AP = basis.each(lambda p: system.project(system.apply(p)), state.P)
    xi, largest_eigenvalue, positive = _invert_curvature(gram(system.space, state.P, AP), state)
    X = tree.add(state.X, jax.vmap(tree.scale)(state.scales, combine(state.P, matmul(xi, state.sigma))))
    V = tree.sub(state.W, combine(AP, xi))
    R = combine(V, state.sigma)
    W, MW, zeta, kept = _factorise(system, V)
    P = tree.add(MW, combine(state.P, zeta.T))
    PP = kept + matmul(zeta, matmul(state.PP, zeta.T))
    norms = state.scales * jnp.sqrt(jax.vmap(system.space.dot)(R, R))
    moved = _State(
        X,
        W,
        P,
        matmul(zeta, state.sigma),
        PP,
        state.scales,
        norms,
        largest_eigenvalue,
        ~positive,
        state.iterations + 1,
    )
    return tree.where(positive, moved, state._replace(broken_down=~positive))


def _invert_curvature(PAP: jax.Array, state: _State) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Invert `PAP` on the directions in use, and judge them as `cg.check_curvature` judges one."""
    weights, _, positive = eliminate(PAP, 0.0, drop=True)
    xi, lengths = matmul(weights, weights.T), jnp.diagonal(state.PP)
    largest_eigenvalue = jnp.maximum(state.largest_eigenvalue, jnp.max(jnp.diagonal(PAP)))
    # The trace bounds the inverse of the least curvature.
    flat = ~(jnp.sum(xi * state.PP) * largest_eigenvalue * tree.epsilon(state.W) < PAP.shape[0])
    return xi, largest_eigenvalue, jnp.any(positive) & (jnp.sum(positive) == jnp.sum(lengths > 0)) & ~flat


def _factorise(system: System, V: PyTree) -> tuple[PyTree, PyTree, jax.Array, jax.Array]:
    """Return `W`, `M W`, `zeta` and `Wᴴ M W`, with `V = W zeta`: orthonormal, but for vectors that are zero.

    Gram matrices need no flattening or gathering of the vectors. One squares the condition number, so the
    first pass only spreads the vectors out, and the second decides which of them are more than rounding.
    """
    MV, zetas = V if system.M is None else jax.vmap(system.precondition)(V), []
    for drop in (False, True):
        weights, zeta, kept = eliminate(gram(system.space, V, MV), basis.count(V) * tree.epsilon(V), drop)
        V = combine(V, weights)
        MV = V if system.M is None else combine(MV, weights)
        zetas.append(zeta)
    return V, MV, matmul(zetas[1], zetas[0]), jnp.diag(kept.astype(zeta.dtype))


@public_solver
def block_cg(
    A: Any,
    B: PyTree,
    x0: PyTree = None,
    *,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    inner: Inner | None = None,
    null_space: Sequence[PyTree] | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `A X = B` for several right-hand sides in one Krylov space.

    An iteration applies `A` to all columns at once, and far fewer are needed than for each column alone.
    Columns may be zero, repeated, dependent or of any scale. The options are those of `jaxcg.cg`.

    Args:
        A: As for `cg`. A function, like `M` and `inner`, takes one right-hand side.
        B: The right-hand sides, along the last axis of each leaf.
        x0: The starts, shaped like `B`.

    Returns:
        `X`, shaped like `B`, and a `LinearInfo` with one entry per column in every field but `iterations`.

    Examples:
        >>> X, info = jaxcg.block_cg([[4, 1], [1, 3]], jnp.eye(2))
        >>> print(jnp.round(11 * X[0]), info.converged, info.iterations)
        [ 3. -1.] [ True  True] 1

    Reference:
        O'Leary (1980) for block CG; Dubrulle (2001) for the form that does not break down.
    """
    A = as_operator(A)
    read = as_vector if A.shape is None else as_array
    B, x0 = read(B, "B"), None if x0 is None else read(x0, "x0")
    widths = {leaf.shape[-1:] for leaf in jax.tree.leaves(B)}
    if len(widths) != 1 or widths & {(), (0,)} or (A.shape is not None and B.ndim != 2):
        raise ValueError(
            "`B` must hold one or more right-hand sides along the last axis of each leaf, but has shape "
            f"{jax.tree.map(jnp.shape, B)}. Use `jaxcg.cg` for a single vector."
        )
    if x0 is not None:
        same_shape(x0, "x0", B, "B")
    inputs = Inputs(A, _first_column(B), "B")
    system = inputs.system(M, inner, axis_name)
    size = system.space.size(inputs.b)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    column = Problem(cg_for(system), system, inputs.b, x0, **options)
    return launch(_block_cg, column, B, inputs.vectors(null_space, "null_space"), check=check)


@jax.jit
def _first_column(B: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[..., 0], B)


def _block_cg(column: Problem, B: PyTree, null: PyTree) -> tuple[PyTree, LinearInfo]:
    B, X0 = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (B, column.x0))
    column, like = dataclasses.replace(column, x0=None).typed()
    B, X0 = (V if V is None else control_flow.vary_like(tree.cast(V, column.b), like) for V in (B, X0))
    family = dataclasses.replace(column, system=column.system.with_null_space(null, column.b), b=B, x0=X0)
    present = lambda X: jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree.cast(X, like))
    X, info = solve_together(family, None, Shared(_init, _step), present)
    return refuse_transposition(X, "block_cg"), info
