"""The solve with the Hessian that the derivative of a minimiser needs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import SMALL_SIZE, Controlled
from jaxcg.core.info import Status, as_status
from jaxcg.core.space import ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import equilibrate, scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import cg_for

# At an inexact minimum a flat direction is slightly curved, and has a share of the right-hand side, both in
# proportion to the error. A solve that fails on that may stop at this multiple of it, but must keep three
# digits.
_INEXACTNESS_MARGIN, _LOOSEST_RTOL = 1e3, 1e-3
# From 1e-10 to 1e-3, a tolerance that loosens by this factor takes five more solves at most.
_LOOSENING = 30


def hessian_solve(problem: Controlled, system: System, x: PyTree, grad: PyTree, c: PyTree) -> PyTree:
    """Return `H⁻¹ c` for a derivative at `x`, where `grad` should vanish. Units play no part in it."""
    space, (frozen, x, grad) = system.space, lax.stop_gradient((system, *tree.widen((x, grad))))
    weights = equilibrate(frozen.apply, x, space).weights
    size = lambda v: space.max_abs(tree.multiply(weights, v))
    error = ratio(size(grad), size(frozen.apply(tree.multiply(tree.noise(x), x)))) + tree.epsilon(x)
    budget = lax.stop_gradient(problem.derivative).plain()
    loosest = jnp.fmin(_INEXACTNESS_MARGIN * error, _LOOSEST_RTOL)
    inverse = _LooseningInverse(cg_for(frozen), budget, problem.check, loosest_rtol=loosest)
    return tree.multiply(weights, inverse(scaled(system, weights), tree.multiply(weights, c)))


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
