"""The linear solves behind derivatives, on `lax.custom_linear_solve`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.arguments import count, nonnegative
from jaxcg.core.check import enforce
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.status import Status, first
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve import refinement
from jaxcg.linear._solve.refinement import Options, Outcome
from jaxcg.linear._solve.system import Map, System
from jaxcg.linear.verdict import DEFAULT_RTOL, Budget

Solver = Callable[[System, PyTree], tuple[PyTree, Any]]


@pytree
class DerivativeBudget:
    """The options `derivative_rtol`, `derivative_maxiter` and `check`."""

    rtol: Scalar | None = None
    maxiter: jax.Array | int | None = None
    check: bool = static(default=False)
    options: Options = Options()

    @classmethod
    def of(
        cls, derivative_rtol: Any, derivative_maxiter: Any, rtol: Any = None, options: Options = Options()
    ) -> "DerivativeBudget":
        """Check the public options. `rtol` is that of the solve itself, already checked."""
        own = nonnegative(derivative_rtol, "derivative_rtol")
        if own is None and rtol is not None:
            own = jnp.where(rtol > 0, rtol, DEFAULT_RTOL) if tree.is_traced(rtol) else rtol or None
        return cls(own, count(derivative_maxiter, "derivative_maxiter"), options=options)

    def solve(self, system: System, b: PyTree, x0: PyTree = None) -> tuple[PyTree, Outcome]:
        """Solve within this budget, without derivatives. A failure gives NaN, or raises under `check`."""
        budget = Budget(self.rtol, None, self.maxiter, lenient=True)
        # A cotangent may be so small that its solution underflows. That is a zero, and no failure.
        unit = power_of_two(system.space.max_abs(b))
        b, x0 = tree.scale(1 / unit, (b, x0))
        x, outcome = refinement.solve(system, b, budget, x0, options=self.options)
        x = tree.scale(unit, x)
        capped = (outcome.info.status == Status.MAX_ITERATIONS) & (self.maxiter is not None)
        accepted = outcome.accurate | capped
        if self.check:
            status = first((accepted, Status.CONVERGED), otherwise=outcome.info.status)
            x, _ = enforce(x, dataclasses.replace(outcome.info, status=status), "The solve for a derivative")
        return tree.nan_where(~accepted, x), outcome._replace(accurate=accepted)


def inverse(system: System, c: PyTree, budget: DerivativeBudget) -> PyTree:
    """Return `A⁻¹ c`: linear in `c`, transposable, and differentiable in `A` to any order.

    With a null space, this inverts `regularised(system, c)`.
    """
    budget = lax.stop_gradient(budget)
    fill = None if system.null is None else _fill(system, c)

    def solve(system: System, c: PyTree) -> tuple[PyTree, None]:
        x, _ = budget.solve(system, c)
        return x if fill is None else tree.axpy(1 / fill, tree.sub(c, system.project(c)), x), None

    return linear_solve(system, c, solve, solve)[0]


def regularised(system: System, like: PyTree) -> Map:
    """Return `A` with a typical eigenvalue in place of zero on its null space.

    Unlike those of the pseudo-inverse, this operator's derivatives obey the rule for an inverse, also when
    the null space itself moves.
    """
    if system.null is None:
        return system.apply
    fill = _fill(system, like)

    def apply(v: PyTree) -> PyTree:
        kept = system.project(v)
        return tree.axpy(fill, tree.sub(v, kept), system.project(system.apply(kept)))

    return apply


def linear_solve(system: System, b: PyTree, solve: Solver, solve_again: Solver) -> tuple[PyTree, Any]:
    """Return `solve(system, b)` as a linear function of `b`, whose transpose uses `solve_again`."""
    # `custom_linear_solve` refuses derivatives that reach it through the solver alone.
    frozen, apply = lax.stop_gradient(system), regularised(system, b)
    # Where JAX cannot transpose `A` (a callback, a loop), the conjugated system serves: it is its own
    # transpose. Otherwise `symmetric` is off, since second derivatives involve changes in `A` that are not.
    symmetric = not _can_transpose(apply, b)
    if symmetric and system.space.inner is not None:
        return solve(frozen, b)
    flip = tree.conj if symmetric else lambda v: v
    embed, extract = control_flow.embedding(b)
    outcome_types = []

    def forward(c: PyTree) -> tuple[PyTree, Any]:
        x, outcome = solve(frozen, flip(extract(c)))
        outcome_types.append(jax.tree.map(jax.typeof, outcome))
        return embed(x), outcome

    def backward(c: PyTree) -> tuple[PyTree, Any]:
        # The transpose of a Hermitian operator is its conjugate. Nobody reads this solve's outcome.
        y = tree.conj(_solve_adjoint(frozen, tree.conj(extract(c)), solve_again))
        return embed(flip(y)), control_flow.zeros_of_type(outcome_types[0])

    image = lambda v: _entangled(embed(flip(v)))
    rhs = image(b)
    matvec, there, back = (
        control_flow.with_varying_constants(f, rhs)
        for f in (lambda v: image(apply(extract(v))), forward, backward)
    )
    x, outcome = lax.custom_linear_solve(
        matvec, rhs, lambda _, c: there(c), lambda _, c: back(c), symmetric=symmetric, has_aux=True
    )
    return extract(x), outcome


def _entangled(v: PyTree) -> PyTree:
    """Add to each leaf an empty sum over all leaves, which XLA then removes.

    JAX cannot transpose `custom_linear_solve` if a parameter moves some leaves of its input and not others.
    """
    leaves = jax.tree.leaves(v)
    if len(leaves) < 2:
        return v
    nothing = sum(jnp.sum(lax.broadcast(a.real, (0,))).astype(jnp.float32) for a in leaves)
    return jax.tree.map(lambda a: a + jnp.asarray(nothing).astype(a.dtype), v)


def _solve_adjoint(system: System, c: PyTree, solve: Solver) -> PyTree:
    """Solve with the Euclidean adjoint. For `inner(u, v) = uᴴ W v` that is `W A W⁻¹`."""
    inner, plain = system.space.inner, Space(axis_name=system.space.axis_name)
    if inner is None:
        return solve(system, c)[0]
    W = lambda v: tree.conj(jax.grad(lambda u: jnp.real(inner(u, v)))(v))
    # Row sums are exact for a diagonal W, and the usual preconditioner for a mass matrix.
    sums = jax.tree.map(jnp.real, W(jax.tree.map(jnp.ones_like, c)))
    negative = jax.tree.map(lambda a: (a <= 0).astype(a.dtype), sums)
    weights = tree.where(plain.max_abs(negative) > 0, jax.tree.map(jnp.ones_like, sums), sums)
    weighting = System(W, lambda r: tree.multiply(jax.tree.map(jnp.reciprocal, weights), r), plain)
    u, _ = DerivativeBudget(rtol=100 * tree.epsilon(c)).solve(weighting, c)
    return W(solve(system, u)[0])


def _fill(system: System, like: PyTree) -> jax.Array:
    unpreconditioned = dataclasses.replace(lax.stop_gradient(system), M=None)
    typical = unpreconditioned.typical_eigenvalue(lax.stop_gradient(like))
    return jnp.where(typical > 0, typical, 1)


def _can_transpose(matvec: Map, like: PyTree) -> bool:
    transposed = []

    def attempt(v: PyTree) -> None:
        # JAX has no one exception for this. Let out of the trace, any would look like a leaked tracer.
        with contextlib.suppress(Exception):
            jax.linear_transpose(matvec, v)(v)
            transposed.append(True)

    jax.eval_shape(attempt, like)
    return bool(transposed)
