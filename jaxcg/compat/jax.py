"""`cg`, `bicgstab` and `gmres`, with the signatures and results of those in `jax.scipy.sparse.linalg`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import LARGEST_COUNT, nonnegative, takes_host_values
from jaxcg.core.controls import DEFAULT_RTOL, Budget, controls
from jaxcg.core.info import Status
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import returns_classes
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.entry import solution_and_report
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.recurrence import Breakdown, Recurrence, Start
from jaxcg.linear._solve.system import Inputs, System
from jaxcg.linear.bicgstab import BiCGStab
from jaxcg.linear.cg import (
    CG,
    State,
    check_curvature,
    precondition,
    step_length,
    update_direction,
    update_iterate,
)
from jaxcg.linear.gmres import GMRES, gmres_for
from jaxcg.operators.sparse.formats import is_instance

__all__ = ["bicgstab", "cg", "gmres"]


@takes_host_values
@returns_classes
def cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    tol: Scalar = DEFAULT_RTOL,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, None]:
    """Solve `A x = b` for a Hermitian, definite `A`, in place of `jax.scipy.sparse.linalg.cg`.

    Like the original it carries on whatever the signs of `A` and `M`. It has no status to return, so a
    breakdown short of the solution gives an `x` of NaN. `jaxcg.cg` also tells whether the solve converged.

    Args:
        A: A linear function of one pytree, a square array, or an object with `@`.
        b: The right-hand side: an array or any pytree.
        x0: The start, shaped like `b`.
        tol: The solve ends when `‖b - A x‖ <= max(tol ‖b‖, atol)`, or when rounding stops its progress.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the size by default.
        M: An approximate inverse of `A`, in any form that `A` may take; or a name, such as `"auto"`.
        derivative_maxiter: The cap on the iterations of a derivative's solve. Set it to `maxiter` to get the
            original's derivatives and their cost: they are then taken at the `x` that was returned. By
            default they are those of the exact solution, whatever `maxiter` is.

    Returns:
        `x` and None.

    Examples:
        >>> from jaxcg.compat.jax import cg
        >>> x, _ = cg(lambda v: 2 * v, jnp.array([2.0, 4.0]), tol=1e-6)
        >>> print(x)
        [1. 2.]
    """
    x, _ = _check_and_solve(
        lambda *_: _AnySign(), A, b, x0, tol, atol, maxiter, M, derivative_maxiter, symmetric=True
    )
    return x, None


@takes_host_values
@returns_classes
def bicgstab(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    tol: Scalar = DEFAULT_RTOL,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, None]:
    """Solve `A x = b` for a square `A`, in place of `jax.scipy.sparse.linalg.bicgstab`.

    The arguments are those of this module's `cg`. After a breakdown it starts again, and if that keeps
    failing `x` is NaN. `jaxcg.bicgstab` also tells whether the solve converged.

    Returns:
        `x` and None.

    Examples:
        >>> x, _ = jaxcg.compat.jax.bicgstab(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([3.0, 1.0]))
        >>> print(jnp.round(x, 3))
        [1. 1.]
    """
    x, _ = _check_and_solve(lambda *_: BiCGStab(), A, b, x0, tol, atol, maxiter, M, derivative_maxiter)
    return x, None


@takes_host_values
@returns_classes
def gmres(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    tol: Scalar = DEFAULT_RTOL,
    atol: Scalar = 0.0,
    restart: int = 20,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    solve_method: str = "batched",
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, jax.Array]:
    """Solve `A x = b` for a square `A`, in place of `jax.scipy.sparse.linalg.gmres`.

    Unlike the original, it tests the true residual and not the preconditioned one. `A`, `b`, `x0`, `tol`,
    `atol` and `M` are as for this module's `cg`.

    Args:
        restart: The iterations between restarts.
        maxiter: The cap on restarts. Ten times the size by default.
        solve_method: `"batched"` or `"incremental"`. Both test for convergence at every iteration.
        derivative_maxiter: As for this module's `cg`, but it counts restarts. Without it, a derivative's
            solve may take ten times the size in iterations.

    Returns:
        `x` and a code: 0 if the solve converged, -1 if `x` is NaN, and otherwise the number of restarts.

    Examples:
        >>> x, _ = jaxcg.compat.jax.gmres(jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([3.0, 1.0]))
        >>> print(jnp.round(x, 3))
        [1. 1.]
    """
    if solve_method not in ("batched", "incremental"):
        raise ValueError(f"invalid solve_method {solve_method}, must be either 'incremental' or 'batched'")
    return _check_and_solve(
        functools.partial(gmres_for, restart), A, b, x0, tol, atol, maxiter, M, derivative_maxiter
    )


def _check_and_solve(
    recurrence_for: Callable[[System, PyTree], Recurrence],
    A: Any,
    b: PyTree,
    x0: PyTree,
    tol: Scalar,
    atol: Scalar,
    maxiter: Any,
    M: Any,
    derivative_maxiter: Any,
    symmetric: bool = False,
) -> tuple[PyTree, Any]:
    """Return `x`, and for GMRES its code."""
    A, M = _operator(A, "A"), M if M is None or isinstance(M, str) else _operator(M, "M")
    if x0 is not None:
        _check_start(x0, b)
    inputs = Inputs(A, b)
    system = inputs.system(M, symmetric=symmetric)
    rtol = None if tol is DEFAULT_RTOL else nonnegative(tol, "tol")
    options = controls(tree.size(inputs.b), rtol, atol, maxiter, derivative_maxiter=derivative_maxiter)
    options["budget"] = options["budget"].plain()
    if derivative_maxiter is not None:
        # As in the original, `x` is not solved further, and a derivative's solve has the same `tol`.
        derivative = dataclasses.replace(options["derivative"].plain(), rtol=rtol)
        options |= {"derivative": derivative, "may_stop_short": False}
    weak = tuple(_is_weak(leaf) for leaf in jax.tree.leaves(b)) if inputs.A.shape is None else (False,)
    x, code = _solve(
        _Problem.of(recurrence_for(system, inputs.b), system, inputs, x0, options | {"weak": weak})
    )
    return inputs.restore(x), code


def _operator(A: Any, name: str) -> Any:
    if callable(A):
        return A
    if not hasattr(A, "__matmul__"):
        raise TypeError(f"`{name}`: a linear operator must be either a function or ndarray, but is {A!r}.")
    shape = getattr(A, "shape", (0, 0))
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"`{name}`: a linear operator must be a square matrix, but has shape {shape}.")
    sparse = any(is_instance(A, "jax.experimental.sparse", kind) for kind in ("BCOO", "BCSR"))
    stored = sparse or isinstance(A, jax.Array | np.ndarray) or hasattr(A, "tocsr")
    return A if stored else lambda v: A @ v


def _check_start(x0: PyTree, b: PyTree) -> None:
    structures: tuple[Any, Any] = jax.tree.structure(x0), jax.tree.structure(b)
    if structures[0] != structures[1]:
        raise ValueError(
            "x0 and b must have matching tree structure, but have {} and {}.".format(*structures)
        )
    shapes = [[jnp.shape(leaf) for leaf in jax.tree.leaves(v)] for v in (x0, b)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "The arrays in x0 and b must have matching shapes, but have {} and {}.".format(*shapes)
        )


def _is_weak(leaf: Any) -> bool:
    return type(leaf) in (float, complex) or getattr(leaf, "weak_type", False)


@pytree
class _AnySign(CG):
    """CG that breaks down only where a product vanishes, and not where it is negative."""

    def step(self, system: System, start: Start, state: State) -> State:
        state = update_direction(system, state)
        Ap = system.apply(state.p)
        pAp, tolerance = system.space.dot(state.p, Ap), start.memory.curvature_tolerance
        sizes = state._replace(rz=abs(state.rz), pp=abs(state.pp))
        state = check_curvature(sizes, abs(pAp), tolerance)._replace(rz=state.rz, pp=state.pp)
        return precondition(system, update_iterate(system, state, jnp.sign(pAp) * step_length(state), Ap))

    def flat_direction(self, state: State) -> tuple[jax.Array, PyTree]:
        return super().flat_direction(state._replace(rz=abs(state.rz)))

    def breakdown(self, state: State, random_curvature: jax.Array) -> Breakdown:
        return super().breakdown(state._replace(rz=abs(state.rz)), abs(random_curvature))


@pytree
class _Problem(Problem):
    """A solve that has only `x` in which to report a breakdown."""

    weak: tuple[bool, ...] = static(default=())

    def has_derivative(self, outcome: Outcome) -> jax.Array:
        is_capped = (outcome.info.status == Status.MAX_ITERATIONS) & (self.derivative.maxiter is not None)
        return outcome.accurate | is_capped

    def finish(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
        status, left = outcome.info.status, outcome.info.residual_norm
        broken = (status == Status.NOT_POSITIVE_DEFINITE) | (status == Status.BAD_PRECONDITIONER)
        broken |= status == Status.BREAKDOWN
        # On a singular system, a tolerance below rounding ends in a breakdown at a good solution.
        solved = left <= tree.epsilon(x) ** 0.5 * self.system.space.norm(self.b)
        return tree.nan_where((broken & ~solved) | (status == Status.NON_FINITE), x), outcome


@compiled
def _solve(problem: _Problem) -> tuple[PyTree, jax.Array | None]:
    restart = problem.recurrence.restart if isinstance(problem.recurrence, GMRES) else None
    if restart is not None:
        problem = dataclasses.replace(problem, budget=_in_iterations(problem.budget, restart, problem.b))
        if problem.derivative.maxiter is not None:
            problem = dataclasses.replace(
                problem, derivative=_in_iterations(problem.derivative, restart, problem.b)
            )
    x, info = solution_and_report(problem)
    leaves, structure = jax.tree.flatten(x)
    x = jax.tree.unflatten(structure, map(_weakened, leaves, problem.weak))
    if restart is None:
        return x, None
    restarts = jnp.maximum(-(-info.iterations // restart), 1)
    return x, jnp.where(info.converged, 0, jnp.where(info.status == Status.NON_FINITE, -1, restarts))


def _in_iterations(budget: Budget, restart: int, b: PyTree) -> Budget:
    """Turn a cap on restarts into one on iterations."""
    restarts = jnp.minimum(budget.limit(tree.size(b)), LARGEST_COUNT // restart)
    return dataclasses.replace(budget, maxiter=restarts * restart)


def _weakened(a: jax.Array, weak: bool) -> jax.Array:
    """Return `a` with a weak type, which `full_like` takes from a Python number."""
    number = 0j if jnp.iscomplexobj(a) else 0.0
    if not weak or a.dtype != jnp.result_type(number):
        return a
    return jax.vmap(lambda entry: lax.full_like(number, entry))(a.ravel()).reshape(a.shape)
