"""Truncated Newton with a line search (Nocedal and Wright, *Numerical Optimization*, section 7.1)."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search import LineSearch, Wolfe
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import SearchState, check_search, descend
from jaxcg.nonlinear._steps.truncated_newton import Memory, TruncatedNewton
from jaxcg.nonlinear.method import Method, Move


class NewtonCGState(NamedTuple):
    memory: Memory
    trail: SearchState


@pytree
class NewtonCG(TruncatedNewton):
    """Solve `H p = -grad` roughly by CG, and search along `p`.

    The Hessian is linearised once for each step and never formed. A direction of negative curvature ends the
    solve, and is added to the step as if its curvature were positive. A saddle is left along one.

    Args:
        line_search: Any of `jaxcg.line_search`. It tries the unit step first.
        inner_rtol: A fixed relative tolerance for CG. By default it tightens as the gradient falls, which
            keeps the convergence superlinear.
        inner_maxiter: The cap on products for one step. Ten times the size by default.
        hvp: `hvp(x, v, *args)`, to use in place of JAX's Hessian-vector product.
        preconditioner: `preconditioner(x, *args)` returns an approximate inverse of the Hessian at `x`: a
            matrix, a function, or an operator such as `M.refresh(...)`. For a fixed one, use `minimize`'s
            `M`.

    Examples:
        >>> method = jaxcg.NewtonCG(preconditioner=lambda x: lambda r: r / jnp.exp(x))
        >>> x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.arange(3.0), method=method)
        >>> print(x.round(3))
        [0.693 0.693 0.693]

    Reference:
        Eisenstat and Walker, "Choosing the forcing terms in an inexact Newton method" (1996).
    """

    line_search: LineSearch = Wolfe()

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        check_search(self.line_search)
        return super()._prepare(objective, x)

    def _init(self, objective: Objective, x: PyTree) -> NewtonCGState:
        return NewtonCGState(Memory.start(x), SearchState.start(x))

    def _step(self, objective: Objective, point: Point, inner: NewtonCGState) -> Move:
        step, memory = self._propose(objective, point, inner.memory, jnp.inf)
        slope = objective.space.dot(point.grad, step.x)
        # The slope at a saddle is 0. The search is given a share of the model's decrease instead.
        slope = slope - jnp.where(memory.saddle, tree.epsilon(point.x) ** 0.5 * step.decrease, 0)
        # After a failure, assume the largest rounding error in the values, so that the search judges by
        # slopes.
        last = tree.where(memory.careful, inner.trail.supposing(memory.magnitude), inner.trail)
        found = descend(objective, self.line_search, point, step.x, last, slope=slope)
        move = Move(found.point, NewtonCGState(memory, found.search), found.counts, found.failure())
        return self._conclude(objective, point, move, step)
