"""Conjugate gradients for `A x = b`, with `A` positive definite (Hestenes and Stiefel, 1952).

The recurrence is in `recurrence.py`, its checks in `rounds.py`, and its derivatives in `problem.py`.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.check import launch
from jaxcg.core.compilation import compiled
from jaxcg.core.loop import LONGEST_HISTORY, Callback, HistoryOption
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear._solve.deflation import Recycler, Stretches, deflated
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.refinement import Options
from jaxcg.linear._solve.spectrum import Coefficients
from jaxcg.linear.controls import controls
from jaxcg.linear.inputs import Inner, Inputs, promoted
from jaxcg.linear.problem import Problem, solution
from jaxcg.linear.verdict import default_maxiter


@public_solver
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
    axis_name: Hashable | None = None,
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

    Examples:
        >>> x, info = jaxcg.cg([[4, 1], [1, 3]], [1, 2])
        >>> print(jnp.round(11 * x), info.converged, info.iterations)
        [1. 7.] True 2
    """
    inputs = Inputs(A, b)
    options = Options(bool(single_reduction), _working_dtype(working_dtype, deflate))
    system = inputs.system(M, inner, axis_name, options.working_dtype)
    shared = controls(
        system.space.size(inputs.b),
        (rtol, atol, maxiter),
        (history, progress, callback),
        (derivative_rtol, derivative_maxiter),
        options,
    )
    x0 = None if x0 is None else inputs.vector(x0, "x0")
    problem = Problem(system, inputs.b, x0, **shared, b_is_traced=tree.is_traced(inputs.b))
    if spectrum:
        cap = problem.budget.maxiter
        cap = cap if isinstance(cap, int) else default_maxiter(problem.system.space.size(inputs.b))
        problem = dataclasses.replace(problem, lanczos_steps=min(cap + 1, LONGEST_HISTORY))
    if isinstance(deflate, Recycler):
        inputs.vector(basis.pick(deflate.vectors, 0), "deflate.vectors[0]")
        deflate = dataclasses.replace(deflate, vectors=inputs.flattened(deflate.vectors))
    else:
        deflate = inputs.vectors(deflate, "deflate")
    x, info = launch(_cg, problem, inputs.vectors(null_space, "null_space"), deflate, check=check)
    if info.recycler is not None:
        recycler = dataclasses.replace(
            info.recycler, vectors=inputs.restore(info.recycler.vectors, leading=1)
        )
        info = dataclasses.replace(info, recycler=recycler)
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


@compiled
def _cg(problem: Problem, null: PyTree, deflate: PyTree | Recycler, check: bool) -> tuple[PyTree, LinearInfo]:
    like = promoted(problem.system.A, problem.b)
    problem = problem.typed(like, check)
    b = problem.b
    system = plain = problem.system.without(null, b)
    notes: dict[str, Any] = {}
    if isinstance(deflate, Recycler):
        system = deflated(plain, deflate.vectors, b)
        notes["recycler"] = Stretches.empty(deflate, b, system.space.size(b))
    elif deflate is not None:
        system = deflated(plain, deflate, b)
    if problem.lanczos_steps:
        notes["spectrum"] = Coefficients.empty(problem.lanczos_steps, tree.scalar_dtype(b))
    x, outcome = solution(dataclasses.replace(problem, system=system, notes=notes))
    info = outcome.info
    if isinstance(deflate, Recycler):
        recycler = outcome.notes["recycler"].recycled(*lax.stop_gradient((plain, deflate)), info.iterations)
        info = dataclasses.replace(info, recycler=recycler)
    return tree.cast(x, like), info
