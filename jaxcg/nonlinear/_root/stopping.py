"""The default test of `root`, which compares each equation with its own terms.

The terms of equation `i` have the size `Tᵢ = Σⱼ |Jᵢⱼ| |xⱼ|`. That does not change with the units of any
unknown, and it changes with those of the equation as `Fᵢ` does. A point is a root if both of these hold:

1. The last Newton step `s` was small: `Σⱼ |Jᵢⱼ| |sⱼ|` is a small share of `Tᵢ` in each equation. Near a local
   minimum of the residual the Newton step is long, so that is never taken for a root.
2. `|Fᵢ|` is a negligible share of `Tᵢ`. If rounding errors are larger than that, because `F` has large terms
   that do not depend on `x`, it is enough that no part of the Newton step lowers the residual.

An unknown that goes to zero has no size of its own. It is compared with the largest value that it has had.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import basis, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._root.model import Model

# The negligible share of the terms: that of `least_squares`, or this many epsilons for the sum of a row.
_NEGLIGIBLE, _EPSILONS = 1e-12, 8
# The share of a small step is the cube root of epsilon, so that the next would be near rounding; but no more
# than this.
_LARGEST_SMALL_STEP = 1e-3


class Tolerances(NamedTuple):
    """The limits of the test.

    Attributes:
        residual: The share of `T` that is negligible.
        step: The share of `T` up to which a step is small.
        of_largest: The share of its largest value that stands in for the size of an unknown near zero.
    """

    residual: float
    step: float
    of_largest: float

    @classmethod
    def of(cls, epsilon: float) -> "Tolerances":
        residual = max(_NEGLIGIBLE, _EPSILONS * epsilon)
        step = max(min(epsilon ** (1 / 3), _LARGEST_SMALL_STEP), residual)
        # A step within the rounding error of the largest value then counts as small.
        return cls(residual, step, _EPSILONS * epsilon / step)


class Attempt(NamedTuple):
    """One Newton step, as the test sees it.

    Attributes:
        x: The point that it started from, with its residual `F`.
        largest: The largest magnitude that each unknown has had.
        F_after: The residual after the step that was taken; or if the search `failed`, after its first trial.
        nonlinearity: By how much the residual of the first trial differed from that of the linear model.
    """

    x: PyTree
    F: PyTree
    largest: PyTree
    F_after: PyTree
    nonlinearity: PyTree
    failed: jax.Array


class Verdict(NamedTuple):
    """What the test found.

    Attributes:
        is_root: Whether the point after the step is one; or if the search failed, the point before it.
        was_root: Whether the point before the step was one. The step is then not small, and is undone.
        is_within_rounding: Whether the norm of `F_after` is so small that it cannot judge the step.
        tolerance: The norm of the residuals that were allowed.
    """

    is_root: jax.Array
    was_root: jax.Array
    is_within_rounding: jax.Array
    tolerance: jax.Array


def judge(model: Model, space: Space, tolerances: Tolerances, attempt: Attempt, is_solved: Any) -> Verdict:
    """Apply the test. `is_solved` tells whether the Newton step solves the linear model."""

    def size(x: jax.Array, largest: jax.Array) -> jax.Array:
        stand_in = tolerances.of_largest * largest
        needs_stand_in = attempt.failed | (abs(x) <= tolerances.residual * stand_in)
        return (abs(x) + jnp.where(needs_stand_in, stand_in, 0)).astype(x.dtype)

    def within(v: PyTree, bound: PyTree) -> jax.Array:
        exceeds = jax.tree.map(lambda a, b: (~((abs(a) <= b) & (b < jnp.inf))).astype(b.dtype), v, bound)
        return space.max_abs(exceeds) == 0

    both = model.terms(basis.stack([jax.tree.map(size, attempt.x, attempt.largest), model.newton]))
    terms, step_terms = basis.pick(both, 0), basis.pick(both, 1)

    # Where a solution decays to zero, an iterative solver cannot resolve it relative to its own size. An
    # equation there behaves linearly, so it is held to the solver's accuracy, and not to its own terms.
    def relaxed(T: jax.Array, T_step: jax.Array, floor: jax.Array, nonlinearity: jax.Array) -> jax.Array:
        return jnp.where(abs(nonlinearity) <= tolerances.step * (T + T_step), jnp.maximum(T, floor), T)

    sizes = jax.tree.map(relaxed, terms, step_terms, model.error_floor(terms), attempt.nonlinearity)
    allowed = tree.scale(tolerances.residual, sizes)
    step_is_small = within(step_terms, tree.scale(tolerances.step, sizes))
    passes = jnp.where(
        attempt.failed, is_solved | within(attempt.F, allowed), within(attempt.F_after, allowed)
    )
    # With an exact Jacobian, a negligible residual is proof enough. It may be singular, and its step long.
    was_root = ~step_is_small & within(attempt.F, allowed) if model.is_exact else jnp.bool_(False)
    weighted = lambda v: space.norm(tree.multiply(model.weights, v))
    is_within_rounding = weighted(attempt.F_after) <= tolerances.residual * weighted(terms)
    return Verdict(step_is_small & passes, was_root, is_within_rounding, space.norm(allowed))
