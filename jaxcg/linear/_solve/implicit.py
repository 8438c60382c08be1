"""One linear solve as a differentiable function of all that defines it, on `lax.custom_linear_solve`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import SMALL_SIZE, Budget
from jaxcg.core.derivatives import directional, implicit, perturbed
from jaxcg.core.info import Status, as_status, enforce, select_status
from jaxcg.core.modes import is_transposable
from jaxcg.core.space import Space, power_of_two, ratio
from jaxcg.core.staging import traced_once
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Recurrence
from jaxcg.linear._solve.refinement import Outcome, Problem, refine
from jaxcg.linear._solve.row_scaling import RowScaling, Scaled
from jaxcg.linear._solve.system import Map, System
from jaxcg.operators.jacobian import adjoint_of

# A solve with the matrix of `inner` must add nothing to a derivative's error, so it runs to rounding.
_ROUNDINGS_FOR_INNER = 100
# From 1e-10 to 1e-3, a tolerance that loosens by this factor takes five more solves at most.
_LOOSENING = 30


def solve(problem: Problem) -> tuple[PyTree, Outcome]:
    """Solve and check, without derivatives."""
    # Inside `shard_map`, `custom_linear_solve` refuses a replicated outcome beside a sharded solution.
    if problem.transposable and not control_flow.inside_shard_map():
        frozen = lax.stop_gradient(dataclasses.replace(problem, b=None, transposable=False))
        forward = lambda system, b: solve(dataclasses.replace(frozen, system=system, b=b))
        return _linear_solve(problem.system, problem.b, forward, Inverse.of(frozen))
    x, outcome = problem.finish(*refine(problem))
    x, info = enforce(x, outcome.info) if problem.check else (x, outcome.info)
    return x, outcome._replace(info=info)


def _tangent(problem: Problem, change: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Differentiate `b - A x = 0`."""
    system, inverse = problem.system, Inverse.of(problem)
    if not perturbed((change.system.A, change.system.null)):
        db = directional(lambda b: b, problem.b, change.b)
        return inverse(system, system.project(db)) if perturbed(change.b) else tree.zeros_like(x)
    x, defined = completed(problem, x, accurate)
    singular = lambda p: tree.sub(p.system.project(p.b), _regularised(p.system, x)(x))
    residual = singular if system.null is not None else lambda p: p.residual(x)
    return undefined_unless(defined, inverse(system, directional(residual, problem, change)), system.space)


# Solves a problem, with the derivatives of its exact solution. Under a derivative it need not be transposed.
solution = implicit(
    lambda problem: solve(dataclasses.replace(problem, transposable=False)),
    lambda problem, change, x, outcome: _tangent(problem, change, x, outcome.accurate),
    undifferentiated=solve,
)
_attached: Callable[[Any], Any] = implicit(
    lambda pair: (pair[0].x0, pair[1]),
    lambda pair, change, x, accurate: _tangent(pair[0], change[0], x, accurate),
)


def as_solution(problem: Problem, x: PyTree, accurate: jax.Array) -> PyTree:
    """Give `x`, which was found by other means, the derivatives of the solution of `problem`."""
    return _attached((dataclasses.replace(problem, x0=x), accurate))[0]


def completed(problem: Problem, x: PyTree, accurate: jax.Array) -> tuple[PyTree, jax.Array]:
    """Return the `x` that a derivative in `A` needs, whatever `atol` and `maxiter`, and if it was found."""
    if problem.may_stop_short:
        frozen, start = lax.stop_gradient((problem, x))
        x, (_, accurate, _) = Inverse.of(frozen).solve(frozen.system, frozen.b, start)
        x = as_solution(dataclasses.replace(problem, may_stop_short=False), x, accurate)
    # A NaN would spoil a cotangent of zero, and zeros would hide a tangent from `undefined_unless`.
    return tree.where(accurate, x, tree.noise(x)), accurate


def undefined_unless(defined: jax.Array, v: PyTree, space: Space) -> PyTree:
    """Return the tangent `v`, or NaN unless it is `defined` or zero; and likewise for its cotangent.

    So a batch can drop its failed members, where a factor of NaN would spoil the gradient of all.
    """
    spoil = lambda c: tree.nan_where(~defined & (space.max_abs(c) != 0), c)
    return _custom_linear_solve(lambda c: c, v, lambda c: (spoil(c), None), spoil, symmetric=False)[0]


@pytree
class Inverse:
    """How the solves of a derivative are done.

    Attributes:
        self_adjoint: Whether the operator is known to be. If not, a transposed solve checks that.
        loosest_rtol: If not None, the tolerance up to which a solve that fails is tried again.
    """

    recurrence: Recurrence
    budget: Budget
    check: bool = static(default=False)
    self_adjoint: bool = static(default=True)
    loosest_rtol: Any = None

    @classmethod
    def of(cls, problem: Any, recurrence: Recurrence | None = None) -> "Inverse":
        """Take the options of a `Controlled`, and by default the recurrence of a `Problem`."""
        known = getattr(problem, "self_adjoint", True)
        return lax.stop_gradient(
            cls(recurrence or problem.recurrence, problem.derivative, problem.check, known)
        )

    def __call__(self, system: System, c: PyTree) -> PyTree:
        """Return `A⁻¹ c`: linear in `c`, transposable, and differentiable in `A` to any order."""
        fill = None if system.null is None else _fill(system, c)

        def solve(system: System, c: PyTree, adjoint: bool = False) -> tuple[PyTree, None]:
            x, _ = self.solve(system, c, adjoint=adjoint)
            return x if fill is None else tree.axpy(1 / fill, tree.sub(c, system.project(c)), x), None

        return _linear_solve(system, c, solve, self, solve)[0]

    def solve(
        self, system: System, b: PyTree, x0: PyTree = None, adjoint: bool = False
    ) -> tuple[PyTree, Outcome]:
        """Solve with `A`, or with its `adjoint`, without derivatives. A failure gives NaN, or raises."""
        # A cotangent may be so small that its solution underflows. That is a zero, and no failure.
        scale = power_of_two(size := system.space.max_abs(b))
        problem = Problem(self.recurrence, system, *tree.scale(1 / scale, (b, x0)), budget=self.budget)
        x, outcome = refine(problem) if self.loosest_rtol is None else self._loosening(problem)
        if adjoint:
            x, outcome = _for_adjoint(problem, x, outcome)
        accepted = outcome.accurate | self.is_capped(outcome.info) | (size == 0)
        x = tree.where(size == 0, tree.zeros_like(x), tree.scale(scale, x))
        if self.check:
            status = select_status((accepted, Status.CONVERGED), otherwise=outcome.info.status)
            x, _ = enforce(x, dataclasses.replace(outcome.info, status=status), "The solve for a derivative")
        return tree.nan_where(~accepted, x), outcome._replace(accurate=accepted)

    def _loosening(self, problem: Problem) -> tuple[PyTree, Outcome]:
        first = self.budget.requested(jnp.ones_like(self.loosest_rtol))
        maxiter = self.budget.limit(jax.core.max_dim(problem.system.space.size(problem.b), SMALL_SIZE))

        def attempt(last: tuple[Any, PyTree, Outcome]) -> tuple[Any, PyTree, Outcome]:
            rtol = jnp.where(
                last[0] < 0,
                first,
                jnp.minimum(jnp.maximum(_LOOSENING * last[0], tree.epsilon(first)), self.loosest_rtol),
            )
            budget = dataclasses.replace(self.budget, rtol=rtol, maxiter=maxiter)
            return rtol, *refine(dataclasses.replace(problem, budget=budget))

        def has_failed(last: tuple[Any, PyTree, Outcome]) -> jax.Array:
            return (
                ~last[2].accurate
                & (last[2].info.status != Status.MAX_ITERATIONS)
                & (last[0] < self.loosest_rtol)
            )

        untried = LinearInfo._of(
            as_status(Status.RUNNING), iterations=jnp.int32(0), tolerance=first, residual_norm=first
        )
        return control_flow.while_loop(
            has_failed, attempt, (-jnp.ones_like(first), problem.b, Outcome(untried, jnp.bool_(False), {}))
        )[1:]

    def is_capped(self, info: LinearInfo) -> jax.Array:
        """Tell whether a solve ended at a `derivative_maxiter` of the caller's, which is no failure."""
        return (info.status == Status.MAX_ITERATIONS) & (self.budget.maxiter is not None)


@traced_once
def _for_adjoint(problem: Problem, y: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
    """Return `y` if it solves the adjoint system too, as it does if `A` is self-adjoint; or else solve that.

    A solve can succeed on a matrix that is symmetric only where `b` leads, as when rows of the identity stand
    for a boundary. Its adjoint needs the normal equations `Aᴴ A u = b`, with `y = A u`.
    """
    system, space, info = problem.system, problem.system.space, outcome.info
    adjoint = adjoint_of(system.apply, y)
    v = tree.where(outcome.accurate, y, system.project(tree.noise(y)))
    Av = system.project(system.apply(v))
    gap = ratio(space.norm(tree.sub(system.project(adjoint(v)), Av)), space.norm(Av))
    allowed = jnp.maximum(ratio(info.tolerance, space.norm(problem.b)), tree.epsilon(y) ** 0.5)

    def by_normal_equations() -> tuple[PyTree, Outcome]:
        weights = RowScaling.of(system, y, problem.recurrence.definite).weights
        scaled = lambda f: Scaled(lambda v: system.project(f(system.project(v))), weights)
        A, transposed = scaled(system.apply), scaled(adjoint)
        normal = System(lambda u: transposed(A(u)), None, space)
        b = tree.multiply(weights, system.project(problem.b))
        u, found = refine(
            Problem(problem.recurrence, normal, b, budget=problem.budget.plain(), fallback=True)
        )
        found = found._replace(info=dataclasses.replace(found.info, null_space_norm=info.null_space_norm))
        return system.project(tree.multiply(weights, A(u))), found

    return control_flow.when(gap > 2 * allowed, by_normal_equations, (y, outcome))


Solver = Callable[..., tuple[PyTree, Any]]


def _linear_solve(
    system: System, b: PyTree, solve: Solver, inverse: Inverse, solve_again: Solver | None = None
) -> tuple[PyTree, Any]:
    """Return `solve(system, b)` as a linear function of `b`, transposed by `solve_again` or `inverse`."""
    # `custom_linear_solve` refuses derivatives that reach it through the solver alone.
    frozen, apply = lax.stop_gradient(system), _regularised(system, b)
    # Where JAX cannot transpose `A` (a callback, a loop), the conjugated system serves: it is its own
    # transpose. Otherwise `symmetric` is off, since second derivatives involve changes in `A` that are not.
    symmetric = not is_transposable(apply, b)
    if symmetric and system.space.inner is not None:
        return solve(frozen, b)
    inverse = dataclasses.replace(inverse, self_adjoint=True) if symmetric else inverse
    flip = tree.conj if symmetric else lambda v: v

    def transposed(c: PyTree) -> PyTree:
        # The transpose of a Hermitian operator is its conjugate.
        return flip(tree.conj(_solve_adjoint(frozen, tree.conj(c), solve_again or inverse.solve, inverse)))

    return _custom_linear_solve(
        lambda v: flip(apply(v)), flip(b), lambda c: solve(frozen, flip(c)), transposed, symmetric
    )


def _custom_linear_solve(
    apply: Map, b: PyTree, solve: Any, transposed: Map, symmetric: bool
) -> tuple[PyTree, Any]:
    """Call `lax.custom_linear_solve` with aux, around its limits on pytrees and inside `shard_map`."""
    embed, extract = control_flow.embedding(b)
    aux_types = []

    def forward(c: PyTree) -> tuple[PyTree, Any]:
        x, aux = solve(extract(c))
        aux_types.append(jax.tree.map(jax.typeof, aux))
        return embed(x), aux

    backward = lambda c: (embed(transposed(extract(c))), control_flow.zeros_of_type(aux_types[0]))
    product, b = lambda v: _entangled(embed(apply(extract(v)))), _entangled(embed(b))
    matvec, there, back = (control_flow.with_varying_constants(f, b) for f in (product, forward, backward))
    x, aux = lax.custom_linear_solve(
        matvec, b, lambda _, c: there(c), lambda _, c: back(c), symmetric, has_aux=True
    )
    return extract(x), aux


def _regularised(system: System, like: PyTree) -> Map:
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


def _entangled(v: PyTree) -> PyTree:
    """Add to each leaf an empty sum over all leaves, which XLA then removes.

    JAX cannot transpose `custom_linear_solve` if a parameter moves some leaves of its input and not others.
    """
    leaves = jax.tree.leaves(v)
    if len(leaves) < 2:
        return v
    nothing = sum(jnp.sum(lax.broadcast(a.real, (0,))).astype(jnp.float32) for a in leaves)
    return jax.tree.map(lambda a: a + jnp.asarray(nothing).astype(a.dtype), v)


def _solve_adjoint(system: System, c: PyTree, solve: Solver, inverse: Inverse) -> PyTree:
    """Solve with the Euclidean adjoint. For `inner(u, v) = uᴴ W v` that is `W A W⁻¹`."""
    inner, plain = system.space.inner, Space(axis_name=system.space.axis_name)
    if inner is None:
        return solve(system, c, adjoint=not inverse.self_adjoint)[0]
    W = lambda v: tree.conj(jax.grad(lambda u: jnp.real(inner(u, v)))(v))
    # Row sums are exact for a diagonal W, and the usual preconditioner for a mass matrix.
    sums = jax.tree.map(jnp.real, W(jax.tree.map(jnp.ones_like, c)))
    negative = jax.tree.map(lambda a: (a <= 0).astype(a.dtype), sums)
    weights = tree.where(plain.max_abs(negative) > 0, jax.tree.map(jnp.ones_like, sums), sums)
    weighting = System(W, lambda r: tree.multiply(jax.tree.map(jnp.reciprocal, weights), r), plain)
    u, _ = Inverse(inverse.recurrence, Budget(_ROUNDINGS_FOR_INNER * tree.epsilon(c), lenient=True)).solve(
        weighting, c
    )
    return W(solve(system, u)[0])


def _fill(system: System, like: PyTree) -> jax.Array:
    unpreconditioned = dataclasses.replace(lax.stop_gradient(system), M=None)
    typical = unpreconditioned.typical_eigenvalue(lax.stop_gradient(like))
    return jnp.where(typical > 0, typical, 1)
