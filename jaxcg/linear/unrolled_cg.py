"""A fixed number of CG steps, as a layer of a network.

This is Algorithm 5.3 of Nocedal and Wright, *Numerical Optimization*, in a `lax.scan`. JAX differentiates
the steps themselves, so none of the shared solve is used: no probe, no recomputed residual, no second solve.
"""

from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import count, public_solver
from jaxcg.core.info import Status, select_status
from jaxcg.core.space import power_of_two
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree, exportable, pytree
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.convergence import EPSILONS_OF_START
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.system import Inner, Inputs, System, promoted


class _State(NamedTuple):
    x: PyTree
    r: PyTree
    p: PyTree
    rz: jax.Array
    steps: jax.Array


def _steps(system: System, r: PyTree, iterations: int, lowest_ratio: jax.Array) -> _State:
    """Run CG on `A x = r` from zero. Skip the steps after the residual has fallen to `lowest_ratio`."""
    dot, z = system.space.dot, system.precondition(r)
    first = _State(x=tree.zeros_like(r), r=r, p=z, rz=dot(r, z), steps=jnp.int32(0))
    smallest_rz = lax.stop_gradient(lowest_ratio**2 * jnp.abs(first.rz))

    def step(state: _State) -> _State:
        x, r, p, rz, steps = state
        Ap = system.apply(p)
        pAp = dot(p, Ap)
        skip = (jnp.abs(rz) <= smallest_rz) | (pAp == 0)
        alpha = _quotient(rz, pAp, skip)
        x = tree.axpy(alpha, p, x)
        r = tree.sub(r, tree.scale(alpha, Ap))
        z = system.precondition(r)
        rz_new = dot(r, z)
        beta = _quotient(rz_new, rz, skip)
        p = tree.axpy(beta, p, z)
        return _State(x, r, p, rz_new, jnp.where(skip, steps, steps + 1))

    return lax.scan(
        lambda state, _: (step(state), None), control_flow.settle(step, first), length=iterations
    )[0]


@jax.custom_jvp
def _quotient(a: jax.Array, b: jax.Array, skip: jax.Array) -> jax.Array:
    """Return `a / b`, or 0 in a step that is skipped."""
    return jnp.where(skip, 0, a / b)


@_quotient.defjvp
def _quotient_and_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # JAX's own rule squares `b`, which overflows or underflows long before `b` does.
    (a, b, skip), (da, db, _) = primals, tangents
    q = _quotient(a, b, skip)
    return q, (da - q * db) * _quotient(jnp.ones_like(b), b, skip)


@exportable
@pytree
class UnrolledInfo(LinearInfo):
    """How `unrolled_cg` ended. `residual_norm` is the recurrence's own, and `tolerance` is 0."""

    _advice_by_status: ClassVar[dict[Status, str]] = {
        Status.MAX_ITERATIONS: "`unrolled_cg` tests nothing. For a solve to a tolerance, use `jaxcg.cg`.",
        Status.NON_FINITE: LinearInfo._advice_by_status[Status.NON_FINITE],
    }


@public_solver
def unrolled_cg(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    iterations: int,
    M: Any = None,
    inner: Inner | None = None,
    axis_name: Hashable | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Take a fixed number of CG steps on `A x = b`, and differentiate those steps.

    Use it where a few steps are part of a model, as in an unrolled reconstruction network. It costs one
    product for each step, and one more with `x0`. It checks nothing, so it never reports `CONVERGED`.

    The derivative is that of the steps that were taken, in `A`, `b`, `x0` and `M`. Unlike that of every other
    solver here, it need not be the derivative of the solution. Reverse mode stores a few vectors for each
    step. Once the residual has fallen to rounding error, the remaining steps are skipped.
    In float32, reverse mode needs the eigenvalues of `M A` to lie between about 1e-10 and 1e10.

    Args:
        A: A self-adjoint, positive definite matrix, operator or linear function, as for `jaxcg.cg`.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        iterations: The number of steps, as a Python int.
        M: An approximate inverse of `A`, as for `jaxcg.cg`.
        inner: An inner product `inner(u, v)` in which `A` and `M` are self-adjoint.
        axis_name: The `shard_map` axis or axes that the vectors span.

    Returns:
        `x`, and a `LinearInfo`. Its status is `MAX_ITERATIONS`, or `NON_FINITE` after a NaN or an infinity.
        `iterations` counts the steps that were not skipped. `residual_norm` is the recurrence's own, which
        is not recomputed.

    Examples:
        >>> x, info = jaxcg.unrolled_cg([[4, 1], [1, 3]], [1, 2], iterations=1)
        >>> print(x, info.iterations, info.converged)
        [0.25 0.5 ] 1 False

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, algorithm 5.3.
    """
    if iterations is None or tree.is_traced(iterations):
        raise TypeError(
            "`iterations` must be a Python int, since it sets the length of the loop. Make it a static "
            "argument of `jit`, or use `jaxcg.cg`, whose `maxiter` may be traced."
        )
    inputs = Inputs(A, b)
    system = inputs.system(M, inner, axis_name)
    x, info = _unrolled_cg(system, inputs.b, inputs.start(x0), iterations=count(iterations, "iterations"))
    return inputs.restore(x), info


@compiled
def _unrolled_cg(system: System, b: PyTree, x0: PyTree, iterations: int) -> tuple[PyTree, LinearInfo]:
    system, like = system.quick_to_compile(), promoted(system.A, b)
    space = system.space
    b = control_flow.vary_like(tree.widen(like), like)
    x0 = None if x0 is None else tree.cast(x0, b)
    r = b if x0 is None else tree.sub(b, system.apply(x0))

    # Dividing by a power of two changes no digit, and keeps the inner products in range.
    r_size = space.max_abs(r)
    scale = power_of_two(r_size)
    # The residual of a good start may be at the rounding error of `b` already.
    b_over_r = 1 if x0 is None else jnp.maximum(space.max_abs(b) / scale, 1)
    lowest_ratio = jnp.minimum(EPSILONS_OF_START * tree.epsilon(b) * b_over_r, 1).astype(scale.dtype)
    end = _steps(system, tree.scale(1 / scale, r), iterations, lowest_ratio)
    x = tree.scale(scale, end.x) if x0 is None else tree.axpy(scale, end.x, x0)

    r = lax.stop_gradient(end.r)
    residual_norm = scale * jnp.sqrt(lax.stop_gradient(space).dot(r, r))
    is_finite = jnp.isfinite(residual_norm) & jnp.isfinite(space.max_abs(x))
    status = select_status((~is_finite, Status.NON_FINITE), otherwise=Status.MAX_ITERATIONS)
    info = UnrolledInfo._of(
        status, iterations=end.steps, tolerance=jnp.zeros_like(scale), residual_norm=residual_norm
    )
    return refuse_transposition(tree.cast(x, like), "unrolled_cg"), info
