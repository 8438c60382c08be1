"""The default test of `root`, which compares each equation with its own terms.

The terms of equation `i` have the size `Tᵢ = Σⱼ |Jᵢⱼ| |xⱼ|`. That does not change with the units of any
unknown, and it changes with those of the equation as `Fᵢ` does. A point is a root if both of these hold:

1. The last Newton step `s` was small: `Σⱼ |Jᵢⱼ| |sⱼ|` is a small share of `Tᵢ` in each equation. Near a local
   minimum of the residual the Newton step is long, so that is never taken for a root.
2. `|Fᵢ|` is a negligible share of `Tᵢ`. If rounding errors are larger than that, because `F` has large terms
   that do not depend on `x`, it is enough that no part of the Newton step lowers the residual, though the
   equation follows the linear model over a far longer step.

An unknown that goes to zero has no size of its own. It is compared with the largest value that it has had.

Where a solution decays to zero, its terms fall below the errors of an iterative solver, or below the rounding
of a constant, as in `exp(u) - 1`. Such an equation is compared with the largest terms of the system, but only
if it too follows the linear model over that step. An equation that is merely written in small units, and
is not yet solved, does not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.core import basis, tree
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree
from jaxcg.nonlinear._root.equations import Equations
from jaxcg.nonlinear._root.model import Model

# The negligible share of the terms: that of `least_squares`, or this many epsilons for the sum of a row.
_NEGLIGIBLE, _EPSILONS = 1e-12, 8
# The share of a small step is the cube root of epsilon, so that the next would be near rounding; but no more
# than this.
_LARGEST_SMALL_STEP = 1e-3
# The longer step is this many Newton steps, and an equation may deviate from the model by this share of it.
_LONGER, _DEVIATION = 1000, 0.25
# A rounding error may be this many times as large as those that were seen.
_SAMPLE_MARGIN = 16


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
    """

    x: PyTree
    F: PyTree
    largest: PyTree
    F_after: PyTree
    failed: Array


class Verdict(NamedTuple):
    """What the test found.

    Attributes:
        is_root: Whether the point after the step is one; or if the search failed, the point before it.
        was_root: Whether the point before the step was one. The step is then not small, and is undone.
        is_within_rounding: Whether the norm of `F_after` is so small that it cannot judge the step.
        tolerance: The norm of the residuals that were allowed.
    """

    is_root: Array
    was_root: Array
    is_within_rounding: Array
    tolerance: Array


def judge(equations: Equations, model: Model, attempt: Attempt, is_solved: Any) -> Verdict:
    """Apply the test. `is_solved` tells whether the Newton step solves the linear model."""
    space, tolerances = equations.space, Tolerances.of(equations.epsilon)

    def size(x: Array, largest: Array) -> Array:
        stand_in = tolerances.of_largest * largest
        needs_stand_in = attempt.failed | (abs(x) <= tolerances.residual * stand_in)
        return (abs(x) + jnp.where(needs_stand_in, stand_in, 0)).astype(x.dtype)

    def within(v: PyTree, bound: PyTree) -> Array:
        exceeds = jax.tree.map(lambda a, b: (~((abs(a) <= b) & (b < jnp.inf))).astype(b.dtype), v, bound)
        return space.max_abs(exceeds) == 0

    both = model.terms(basis.stack([jax.tree.map(size, attempt.x, attempt.largest), model.newton]))
    terms, step_terms = basis.pick(both, 0), basis.pick(both, 1)

    s, Js = tree.scale(_LONGER, model.step(model.length))
    deviation = tree.sub(equations(tree.add(attempt.x, s)), tree.add(attempt.F, Js))
    floor, noise = (_largest_terms(space, T, model.row_weights) for T in (terms, step_terms))

    def is_linear(T_step: Array, deviation: Array, noise: Array) -> Array:
        allowed = _DEVIATION * _LONGER * T_step
        # Even the longer step may change an equation by less than the rounding error of its constants. After
        # a failed search, the largest terms of the step show how large such errors are.
        return (abs(deviation) <= allowed) | (attempt.failed & (allowed <= _SAMPLE_MARGIN * noise))

    linear, may_relax = (
        jax.tree.map(is_linear, step_terms, deviation, noise),
        attempt.failed | (not model.is_exact),
    )
    sizes = jax.tree.map(
        lambda T, floor, holds: jnp.where(holds & may_relax, jnp.maximum(T, floor), T), terms, floor, linear
    )
    allowed = tree.scale(tolerances.residual, sizes)
    step_is_small = within(step_terms, tree.scale(tolerances.step, sizes))
    # If the search failed although an equation follows the linear model, its residual is rounding error.
    unexplained = jax.tree.map(lambda F, holds: jnp.where(holds & is_solved, 0, F), attempt.F, linear)
    passes = within(tree.where(attempt.failed, unexplained, attempt.F_after), allowed)
    # With an exact Jacobian, a negligible residual is proof enough. It may be singular, and its step long.
    was_root = ~step_is_small & model.is_exact & within(attempt.F, tree.scale(tolerances.residual, terms))
    weighted = lambda v: space.norm(tree.multiply(model.weights, v))
    is_within_rounding = weighted(attempt.F_after) <= tolerances.residual * weighted(terms)
    return Verdict(step_is_small & passes, was_root, is_within_rounding, space.norm(allowed))


def _largest_terms(space: Space, terms: PyTree, row_weights: PyTree) -> PyTree:
    """Return the size of the system's largest terms, in the units of each equation.

    Comparing rows as they are is fair if the equations share their units. Comparing weighted rows is fair if
    the unknowns do. The smaller of the two results is taken.
    """
    largest, weighted = space.maxima(terms, tree.multiply(row_weights, terms))
    return jax.tree.map(
        lambda w: jnp.minimum(largest.astype(w.dtype), weighted.astype(w.dtype) / w), row_weights
    )
