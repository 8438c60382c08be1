"""The solve with the Hessian that the derivative of a minimiser needs: by a factorisation, or else by CG."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import SMALL_SIZE
from jaxcg.core.info import Status, as_status
from jaxcg.core.space import Space, ratio
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.convergence import EPSILONS_OF_START
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.inverse import Inverse
from jaxcg.linear._solve.problem import Outcome, Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import equilibrate, scaled
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import cg_for
from jaxcg.nonlinear._run.box import without
from jaxcg.nonlinear._run.conjugate_axes import has_few_unknowns, safe_units
from jaxcg.nonlinear._run.driver import Run
from jaxcg.nonlinear._run.factored_inverse import LARGEST_IGNORED_SHARE, FactoredInverse, Factors
from jaxcg.nonlinear._run.objective import narrowed

# A factorisation takes three products for each unknown. A derivative needs it only once, and CG cannot
# certify its answer, so the limit is higher than for the steps of a run.
_MOST_FACTORED = 128
# A curvature is not known if a relative change in `x` of this many epsilons alters it.
_EPSILONS_NEARBY = 4
# If CG fails on the share of a flat direction, it may stop at this multiple of the minimiser's error. That is
# more than a factorisation allows, since a residual adds up the shares of all such directions.
_RTOL_PER_ERROR = 1e3
# From the rounding of float64 to 1e-3, a tolerance that loosens by this factor takes eight more solves.
_LOOSENING = 30

Hessian = Callable[[PyTree], System]


def hessian_solve(
    problem: Run, hessian: Hessian, x: PyTree, grad: PyTree, units: PyTree, c: PyTree
) -> PyTree:
    """Return `H⁻¹ c` for a derivative at `x`, where `grad` should vanish. The caller's units play no part.

    `hessian(x)` gives the system. `units` are the scales of the unknowns, or None.
    """
    system, epsilon = hessian(x), tree.epsilon(problem.x0)
    space, budget = system.space, lax.stop_gradient(problem.derivative).plain()
    stored_x, (x, grad) = lax.stop_gradient(x), lax.stop_gradient(tree.widen((x, grad)))

    def in_units(system: System, units: PyTree) -> System:
        system = dataclasses.replace(system, A=narrowed(system.A, stored_x))
        return system if units is None else scaled(system, units)

    # A caller's `M` or cap on iterations is meant for CG.
    is_factored = has_few_unknowns(space, x, _MOST_FACTORED) and system.M is None and budget.maxiter is None
    if is_factored:
        units = jax.tree.map(safe_units, x) if units is None else units
    else:
        weights = equilibrate(lax.stop_gradient(in_units(system, units)).apply, x, space).weights
        units = weights if units is None else tree.multiply(units, weights)
    system = in_units(system, units)
    frozen, grad = lax.stop_gradient(system), tree.multiply(units, grad)
    x_in_units = tree.multiply(jax.tree.map(jnp.reciprocal, units), x)
    typical_grad = frozen.apply(tree.multiply(tree.noise(x), x_in_units))

    inverse: Inverse
    if is_factored:
        nearby = tree.axpy(_EPSILONS_NEARBY * epsilon, tree.multiply(tree.noise(x), stored_x), stored_x)
        H_nearby = lax.stop_gradient(in_units(hessian(nearby), units)).apply
        factors = Factors.of(frozen.apply, H_nearby, grad, typical_grad, epsilon)
        inverse = FactoredInverse(cg_for(frozen), budget, problem.check, factors=factors)
    else:
        error = ratio(space.max_abs(grad), space.max_abs(typical_grad)) + epsilon
        loosest = jnp.fmin(_RTOL_PER_ERROR * error, LARGEST_IGNORED_SHARE)
        effects = jax.tree.map(lambda a, g: abs(a) + abs(g), x_in_units, typical_grad)
        inverse = _IterativeInverse(
            cg_for(frozen), budget, problem.check, loosest_rtol=loosest, effects=effects
        )
    return tree.multiply(units, inverse(system, tree.multiply(units, tree.widen(c))))


class _Attempt(NamedTuple):
    rtol: jax.Array  # negative before the first attempt
    x: PyTree
    outcome: Outcome


class _Parts(NamedTuple):
    unsolved: PyTree  # what is left of the right-hand side
    x: PyTree
    outcome: Outcome


@pytree
class _IterativeInverse(Inverse):
    """An inverse by CG, for a Hessian that may be singular, and for unknowns of very different effects.

    Attributes:
        loosest_rtol: A failed solve is repeated with looser tolerances, up to this one.
        effects: How much each unknown contributes to the gradient, in the units of the system.
    """

    loosest_rtol: Any = None
    effects: PyTree = None

    def _refine(self, problem: Problem) -> tuple[PyTree, Outcome]:
        if self.budget.rtol is not None:
            return self._loosening(problem, self.budget.requested(jnp.ones_like(self.loosest_rtol)))

        # The weak directions of a fit have only a tiny share of the residual, so CG goes on to rounding.
        rtol = EPSILONS_OF_START * tree.epsilon(problem.b)
        space = problem.system.space

        def solve_for_largest(now: _Parts) -> _Parts:
            """A residual norm shows only the unknowns of large effect, so the others are solved later."""
            deferred = _has_smaller_effect(space, self.effects, now.unsolved, rtol / LARGEST_IGNORED_SHARE)
            part = without(deferred, now.unsolved)
            x, outcome = self._loosening(
                dataclasses.replace(problem, b=part), jnp.full_like(self.loosest_rtol, rtol)
            )
            # Running out of iterations is no failure if two thirds of the digits have been reached.
            is_small = outcome.info.residual_norm <= tree.epsilon(part) ** (2 / 3) * space.norm(part)
            ran_out = outcome.info.status == Status.MAX_ITERATIONS
            outcome = outcome._replace(accurate=outcome.accurate | (ran_out & is_small))
            return _Parts(tree.sub(now.unsolved, part), tree.add(now.x, x), outcome)

        def goes_on(now: _Parts) -> jax.Array:
            is_first = now.outcome.info.status == Status.RUNNING
            is_usable = now.outcome.accurate | self.is_capped(now.outcome.info)
            return is_first | (is_usable & (space.max_abs(now.unsolved) > 0))

        start = _Parts(problem.b, tree.zeros_like(problem.b), self._untried())
        return control_flow.while_loop(goes_on, solve_for_largest, start)[1:]

    def _loosening(self, problem: Problem, first_rtol: jax.Array) -> tuple[PyTree, Outcome]:
        maxiter = self.budget.limit(jax.core.max_dim(problem.system.space.size(problem.b), SMALL_SIZE))

        def attempt(last: _Attempt) -> _Attempt:
            looser = jnp.maximum(_LOOSENING * last.rtol, tree.epsilon(first_rtol))
            rtol = jnp.where(last.rtol < 0, first_rtol, jnp.minimum(looser, self.loosest_rtol))
            budget = dataclasses.replace(self.budget, rtol=rtol, maxiter=maxiter)
            return _Attempt(rtol, *refine(dataclasses.replace(problem, budget=budget)))

        def has_failed(last: _Attempt) -> jax.Array:
            ran_out = last.outcome.info.status == Status.MAX_ITERATIONS
            return ~last.outcome.accurate & ~ran_out & (last.rtol < self.loosest_rtol)

        start = _Attempt(-jnp.ones_like(first_rtol), problem.b, self._untried())
        return control_flow.while_loop(has_failed, attempt, start)[1:]

    def _untried(self) -> Outcome:
        zero = jnp.zeros_like(self.loosest_rtol)
        info = LinearInfo._of(
            as_status(Status.RUNNING), iterations=jnp.int32(0), tolerance=zero, residual_norm=zero
        )
        return Outcome(info, jnp.bool_(False), {})


def _has_smaller_effect(space: Space, effects: PyTree, b: PyTree, share: float) -> PyTree:
    """Tell which effects are below this `share` of the largest on the rows where `b` is not zero.

    An effect of zero gives no scale, and does not count as small.
    """
    largest = space.max_abs(jax.tree.map(lambda effect, a: jnp.where(a != 0, effect, 0), effects, b))
    limit = jnp.where(largest < jnp.inf, share * largest, 0)
    return jax.tree.map(lambda effect: (effect > 0) & (effect < limit.astype(effect.dtype)), effects)
