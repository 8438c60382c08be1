"""The solve with the Hessian that the derivative of a minimiser needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import SMALL_SIZE, Controlled
from jaxcg.core.info import Status, as_status
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.convergence import EPSILONS_OF_START
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import equilibrate, scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import cg_for
from jaxcg.nonlinear._run.conjugate_axes import has_few_unknowns, safe_units
from jaxcg.nonlinear._run.factored_inverse import FactoredInverse, Factors
from jaxcg.nonlinear._run.objective import narrowed

# At an inexact minimum a flat direction is slightly curved, and has a share of the right-hand side, both in
# proportion to the error. A solve that fails on that may stop at this multiple of it, but must keep three
# digits.
_INEXACTNESS_MARGIN, _LOOSEST_RTOL = 1e3, 1e-3
# From the rounding of float64 to 1e-3, a tolerance that loosens by this factor takes eight more solves at most.
_LOOSENING = 30
# A curvature that a relative change in `x` of this many epsilons alters is not known.
_EPSILONS_NEARBY = 4


def hessian_solve(
    problem: Controlled,
    hessian: Callable[[PyTree], System],
    x: PyTree,
    grad: PyTree,
    units: PyTree,
    c: PyTree,
) -> PyTree:
    """Return `H⁻¹ c` for a derivative at `x`, where `grad` should vanish. Units play no part in it.

    `hessian(x)` gives the system. `units` are the scales of the unknowns, or None.
    """
    system, epsilon = hessian(x), tree.epsilon(x)
    space, budget = system.space, lax.stop_gradient(problem.derivative).plain()
    point, (x, grad) = lax.stop_gradient(x), lax.stop_gradient(tree.widen((x, grad)))
    # A caller's `M` or cap on iterations is meant for CG.
    is_factored = has_few_unknowns(space, x) and system.M is None and budget.maxiter is None
    if units is None and is_factored:
        units = jax.tree.map(safe_units, x)

    def in_units(system: System, units: PyTree) -> System:
        system = dataclasses.replace(system, A=narrowed(system.A, point))
        return system if units is None else scaled(system, units)

    if not is_factored:
        rows = equilibrate(lax.stop_gradient(in_units(system, units)).apply, x, space)
        units = rows.weights if units is None else tree.multiply(units, rows.weights)
    system = in_units(system, units)
    frozen = lax.stop_gradient(system)
    changed = tree.multiply(jax.tree.map(jnp.reciprocal, units), tree.multiply(tree.noise(x), x))
    grad, change_in_grad = tree.multiply(units, grad), frozen.apply(changed)

    inverse: Inverse
    if is_factored:
        nearby = tree.axpy(_EPSILONS_NEARBY * epsilon, tree.multiply(tree.noise(point), point), point)
        H_nearby = lax.stop_gradient(in_units(hessian(nearby), units)).apply
        factors = Factors.of(frozen.apply, H_nearby, grad, change_in_grad, epsilon)
        inverse = FactoredInverse(cg_for(frozen), budget, problem.check, factors=factors)
    else:
        error = ratio(space.max_abs(grad), space.max_abs(change_in_grad)) + epsilon
        loosest = jnp.fmin(_INEXACTNESS_MARGIN * error, _LOOSEST_RTOL)
        if budget.rtol is None:
            # The weak directions of a fit have only a tiny share of the residual, so CG goes on to rounding.
            budget = dataclasses.replace(budget, rtol=EPSILONS_OF_START * tree.epsilon(x))
        inverse = _LooseningInverse(cg_for(frozen), budget, problem.check, loosest_rtol=loosest)
    return tree.multiply(units, inverse(system, tree.multiply(units, tree.widen(c))))


class _Attempt(NamedTuple):
    rtol: jax.Array  # negative before the first attempt
    x: PyTree
    outcome: Outcome


@pytree
class _LooseningInverse(Inverse):
    """An inverse that repeats a failed solve with looser tolerances, up to `loosest_rtol`."""

    loosest_rtol: Any = None

    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        first = self.budget.requested(jnp.ones_like(self.loosest_rtol))
        maxiter = self.budget.limit(jax.core.max_dim(problem.system.space.size(problem.b), SMALL_SIZE))

        def attempt(last: _Attempt) -> _Attempt:
            looser = jnp.minimum(jnp.maximum(_LOOSENING * last.rtol, tree.epsilon(first)), self.loosest_rtol)
            rtol = jnp.where(last.rtol < 0, first, looser)
            budget = dataclasses.replace(self.budget, rtol=rtol, maxiter=maxiter)
            return _Attempt(rtol, *refine(dataclasses.replace(problem, budget=budget)))

        def has_failed(last: _Attempt) -> jax.Array:
            ran_out = last.outcome.info.status == Status.MAX_ITERATIONS
            return ~last.outcome.accurate & ~ran_out & (last.rtol < self.loosest_rtol)

        untried = LinearInfo._of(
            as_status(Status.RUNNING), iterations=jnp.int32(0), tolerance=first, residual_norm=first
        )
        start = _Attempt(-jnp.ones_like(first), problem.b, Outcome(untried, jnp.bool_(False), {}))
        end = control_flow.while_loop(has_failed, attempt, start)
        return end.x, end.outcome
