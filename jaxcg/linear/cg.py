"""Conjugate gradients for `A x = b`, with `A` self-adjoint and positive definite (Hestenes and Stiefel, 1952)."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import suggests_options
from jaxcg.core.check import enforce, launch
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.loop import LONGEST_HISTORY, Callback, HistoryOption, Watch
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear import basis, rounds
from jaxcg.linear.deflation import Recycler, Stretches, deflated
from jaxcg.linear.implicit import DerivativeBudget, inverse, linear_solve, regularised
from jaxcg.linear.info import LinearInfo
from jaxcg.linear.inputs import Inner, Inputs, promoted
from jaxcg.linear.rounds import Options, Outcome
from jaxcg.linear.spectrum import Coefficients
from jaxcg.linear.system import System
from jaxcg.linear.verdict import Budget, default_maxiter


@suggests_options
def cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    inner: Inner | None = None,
    null_space: Sequence[PyTree] | None = None,
    deflate: Sequence[PyTree] | Recycler | None = None,
    spectrum: bool = False,
    single_reduction: bool = False,
    working_dtype: Any = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `A x = b` for a self-adjoint, positive definite `A`.

    The solve converges when `‖b - A x‖ <= max(rtol ‖b‖, atol)` for the residual recomputed at `x`.
    Derivatives in `b` and in whatever `A` holds or closes over are those of `A⁻¹ b`, to any order.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function of one pytree.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        rtol: The relative tolerance, which is never loosened. The default is 1e-5, raised where rounding
            forbids that, to at most 1e-2.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the size by default.
        M: An approximate inverse of `A`, in any form that `A` may take; or the name of a preconditioner,
            such as `"auto"`.
        inner: An inner product `inner(u, v)` in which `A` and `M` are self-adjoint. It also gives the norms.
        null_space: Vectors to project out of the system, not necessarily orthonormal.
        deflate: Vectors that roughly span the eigenvectors which slow the solve; or a `Recycler`.
        spectrum: Whether to estimate extreme eigenvalues and the error, in `info.spectrum`.
        single_reduction: Whether to spend more arithmetic on needing one all-reduce per iteration, not two.
        working_dtype: A lower precision for the iterations. The result and its residual keep the full one.
        history: True to record residual norms in `info.history`; `"iterates"` to record `x` as well.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each iteration.
        check: Whether to raise if the solve, or that of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the vectors span. `A`, `M` and `inner` see one shard.
        derivative_rtol: The tolerance of a derivative's solve. `rtol` by default.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is.

    Returns:
        `x`, with the structure and sharding of `b`, and a `LinearInfo`.

    Example:
        >>> x, info = jaxcg.cg([[4, 1], [1, 3]], [1, 2])
        >>> print(jnp.round(11 * x), info.converged, info.iterations)
        [1. 7.] True 2
    """
    inputs = Inputs(A, b)
    options = Options(bool(single_reduction), _working_dtype(working_dtype, deflate))
    system = inputs.system(M, inner, axis_name, options.working_dtype)
    budget = Budget.of(rtol, atol, maxiter)
    limit = default_maxiter(system.space.size(inputs.b)) if budget.maxiter is None else budget.maxiter
    problem = _Problem(
        system=system,
        b=inputs.b,
        x0=None if x0 is None else inputs.vector(x0, "x0"),
        budget=budget,
        derivative=DerivativeBudget.of(derivative_rtol, derivative_maxiter, budget.rtol, options),
        watch=Watch.of(history, progress, callback, limit),
        lanczos_steps=spectrum
        and (LONGEST_HISTORY if tree.is_traced(limit) else min(limit + 1, LONGEST_HISTORY)),
        may_stop_short=not (budget.atol is None and maxiter is None and derivative_rtol is None),
        b_is_traced=tree.is_traced(inputs.b),
    )
    if isinstance(deflate, Recycler):
        inputs.vector(jax.tree.map(lambda leaf: leaf[0], deflate.vectors), "deflate.vectors[0]")
    else:
        deflate = inputs.vectors(deflate, "deflate")
    x, info = launch(_cg, problem, inputs.vectors(null_space, "null_space"), deflate, check=check)
    return inputs.restore(x), info


def _working_dtype(dtype: Any, deflate: Any) -> np.dtype | None:
    if dtype is None:
        return None
    if not jnp.issubdtype(dtype, np.inexact):
        raise TypeError(
            f"`working_dtype` must be a floating-point dtype such as `jnp.float32`, but is {dtype}."
        )
    if deflate is not None:
        raise ValueError(
            "`deflate` needs full precision to keep its vectors conjugate. Leave `working_dtype` out."
        )
    return np.dtype(jnp.finfo(dtype).dtype)


@pytree
class _Problem:
    system: System
    b: PyTree
    x0: PyTree
    budget: Budget
    derivative: DerivativeBudget
    watch: Watch = Watch()
    notes: Any = None
    lanczos_steps: int = static(default=0)
    storage: tuple[np.dtype, ...] = static(default=())
    # Whether `x` may be less accurate than its derivative has to be.
    may_stop_short: bool = static(default=False)
    for_derivative: bool = static(default=False)
    b_is_traced: bool = static(default=False)


@functools.partial(jax.jit, static_argnames="check")
def _cg(
    problem: _Problem, null_space: tuple[PyTree, ...], deflate: tuple[PyTree, ...] | Recycler, check: bool
) -> tuple[PyTree, LinearInfo]:
    like = promoted(problem.system.A, problem.b)
    b = tree.widen(like)
    system = plain = problem.system.without(null_space, b)
    notes: dict[str, Any] = {}
    if isinstance(deflate, Recycler):
        system = deflated(system, deflate.vectors, b)
        notes["recycler"] = Stretches.empty(deflate, b, system.space.size(b))
    elif deflate:
        system = deflated(system, basis.stack([tree.cast(v, b) for v in deflate]), b)
    if problem.lanczos_steps:
        notes["spectrum"] = Coefficients.empty(problem.lanczos_steps, tree.scalar_dtype(b))
    x, outcome = _solution(
        dataclasses.replace(
            problem,
            system=system,
            b=b,
            x0=None if problem.x0 is None else tree.cast(problem.x0, b),
            derivative=dataclasses.replace(problem.derivative, check=check),
            notes=notes,
            storage=tuple(leaf.dtype for leaf in jax.tree.leaves(like)),
        )
    )
    info = outcome.info
    if isinstance(deflate, Recycler):
        recycler = outcome.notes["recycler"].recycled(*lax.stop_gradient((plain, deflate)), info.iterations)
        info = dataclasses.replace(info, recycler=recycler)
    return tree.cast(x, like), info


def _solve(problem: _Problem) -> tuple[PyTree, Outcome]:
    system, b = problem.system, problem.b
    if problem.for_derivative:
        return problem.derivative.solve(system, b, problem.x0)
    x, outcome = rounds.solve(
        system,
        b,
        problem.budget,
        problem.x0,
        options=problem.derivative.options,
        watch=problem.watch,
        notes=problem.notes,
        storage=problem.storage,
    )
    info = outcome.info
    if "spectrum" in outcome.notes:
        r = system.project(tree.sub(b, system.apply(x)))
        info = dataclasses.replace(info, spectrum=outcome.notes["spectrum"].spectrum(system, r))
    x, info = enforce(x, info) if problem.derivative.check else (x, info)
    return x, outcome._replace(info=info)


def _solve_linearly(problem: _Problem) -> tuple[PyTree, Outcome]:
    """Solve as one linear operation, which can be transposed: the `tangent_solve` of a `custom_root` is."""
    if not problem.b_is_traced:
        return _solve(problem)
    frozen = lax.stop_gradient(dataclasses.replace(problem, b=None))
    solve = lambda system, b: _solve(dataclasses.replace(frozen, system=system, b=b))
    return linear_solve(problem.system, problem.b, solve, frozen.derivative.solve)


def _tangent(problem: _Problem, change: _Problem, x: PyTree, outcome: Outcome) -> PyTree:
    """Differentiate `b - A x = 0`."""
    if not perturbed((change.system.A, change.system.null)):
        if not perturbed(change.b):
            return tree.zeros_like(x)
        db = directional(lambda b: b, problem.b, change.b)
        return inverse(problem.system, problem.system.project(db), problem.derivative)
    # The derivative in `A` involves `x` itself, so a solve that `atol` or `maxiter` cut short is completed.
    if problem.may_stop_short:
        rest = dataclasses.replace(
            problem, x0=x, notes={}, may_stop_short=False, for_derivative=True, b_is_traced=False
        )
        x, outcome = _solution(rest)
    x = tree.scale(jnp.where(outcome.accurate, 1, jnp.nan), x)
    residual = lambda p: tree.sub(p.system.project(p.b), regularised(p.system, x)(x))
    return inverse(problem.system, directional(residual, problem, change), problem.derivative)


_solution = implicit(_solve, _tangent, _solve_linearly)
