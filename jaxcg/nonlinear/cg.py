"""Nonlinear conjugate gradients (Nocedal and Wright, *Numerical Optimization*, section 5.2)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import choose, count
from jaxcg.core.space import power_of_two
from jaxcg.core.staging import Staged, stage
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search import LineSearch, Probing
from jaxcg.nonlinear import cg_memory, restarts
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.betas import BETAS, Products
from jaxcg.nonlinear._steps.descent import SearchingMethod, Trail, descend
from jaxcg.nonlinear.baselines._flatten import dimension
from jaxcg.nonlinear.method import Method, Move
from jaxcg.nonlinear.restarts import Cycle


class _Inner(NamedTuple):
    """The last step. Gradients and directions are divided by `unit`, so that their squares stay in range."""

    d: PyTree
    y: PyTree
    unit: jax.Array
    gg: jax.Array
    dy: jax.Array
    dd: jax.Array
    step: jax.Array
    anchor: Any  # For Beale: the `d` and `y/⟨d, y⟩` of the last restart.
    fresh: jax.Array  # Whether there is no last step to go on.
    cycle: Cycle
    trail: Trail


@pytree
class NonlinearCG(SearchingMethod):
    """Search along `d = -M g + β d_old`, where `g` is the gradient.

    Args:
        beta: `"fr"`, `"pr"`, `"pr+"`, `"hs"`, `"fr-pr"`, `"dy"`, `"hz"`, `"dk"`, `"memoryless-bfgs"`, or a
            function `beta(g, g_old, d_old)` of three pytrees.
        line_search: Any of `jaxcg.line_search`.
        restart: When to set β to 0, apart from whenever `d` is not downhill. None for never; a number of
            steps; `"periodic"` for every n; `"powell"` when `|⟨g, g_old⟩| ≥ 0.1 ⟨g, g⟩`; `"beale"` for either
            of those two, with a three-term recurrence that keeps the old direction; `"auto"` on entering a
            quadratic region, and every 6 n steps outside one or 50 n inside.
        memory: The number of past steps from which to build a preconditioner, at two vectors each. `"auto"`
            keeps 5, or up to 11 for a small problem: that is the method `"cg"`.

    Examples:
        >>> method = jaxcg.NonlinearCG(beta="pr+", line_search=jaxcg.line_search.StrongWolfe(c2=0.1))
        >>> x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(2), method=method)
        >>> print(x.round(3))
        [2. 2.]

    Reference:
        Dai and Kou, "A nonlinear conjugate gradient algorithm with an optimal property and an improved Wolfe
        line search" (2013).
    """

    beta: str | Callable[[PyTree, PyTree, PyTree], jax.Array] = static(default="dk")
    line_search: LineSearch = Probing()
    restart: restarts.Rule = static(default="auto")
    memory: int | str | None = static(default=0)
    # A function given as `beta`, once traced.
    _formula: Staged | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.beta):
            choose(self.beta, BETAS, "beta")
        restarts.check_rule(self.restart)
        if self.memory != "auto":
            count(self.memory, "memory")
        if self.memory and (callable(self.beta) or self.restart in ("powell", "beale")):
            raise ValueError(
                "`memory` changes the inner product at each step, which a function `beta` and the restarts "
                "'powell' and 'beale' cannot follow. Use a named `beta` with `restart='auto'`, or `memory=0`."
            )

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        super()._prepare(objective, x)
        if not callable(self.beta):
            return self
        formula = stage(self.beta, x, x, x, name="beta")
        if getattr(formula.output, "shape", None) != ():
            raise TypeError(f"`beta(g, g_old, d_old)` must return a scalar, but returns {formula.output}.")
        return dataclasses.replace(self, beta="dk", _formula=formula)

    def _start(self, objective: Objective, x: PyTree) -> Any:
        if self.memory:
            return cg_memory.start(x, self.memory, _unknowns(objective, x))
        zeros, one = tree.zeros_like(x), jnp.ones((), tree.scalar_dtype(x))
        anchor = (zeros, zeros) if self.restart == "beale" else None
        return _Inner(
            zeros, zeros, one, one, one, one, one, anchor, jnp.array(True), Cycle.start(), Trail.start(x)
        )

    def _move(self, objective: Objective, point: Point, inner: Any) -> Move:
        name = str(self.beta).lower()
        if self.memory:
            return cg_memory.move(name, self.line_search, self.restart, objective, point, inner)
        dot, precondition, g = objective.space.dot, objective.precondition, point.grad
        unit = power_of_two(objective.space.max_abs(g))
        # XLA merges successive divisions, and the product of two units may overflow. So multiply.
        r, scaled = inner.unit * (1 / unit), tree.scale(1 / unit, g)
        z, My, gd = precondition(scaled), precondition(inner.y), dot(scaled, inner.d)
        p = Products(
            gg=dot(scaled, z),
            gy=r * dot(z, inner.y),
            yy=r * r * dot(inner.y, My),
            gd=r * gd,
            dy=r * r * inner.dy,
            dd=r * r * inner.dd,
            old=r * r * inner.gg,
        )
        beta = BETAS[name](p) if self._formula is None else _own_beta(self._formula, g, inner)
        restart = restarts.is_due(self.restart, inner.cycle, p, _unknowns(objective, g))

        # The direction is -z plus these terms: a factor, a vector, and its product with the gradient.
        terms = [(beta * r, inner.d, gd)]
        if name == "memoryless-bfgs":
            terms.append((p.gd / p.dy * r, My, p.gy / r))
        anchor = inner.anchor
        if anchor is not None:
            term, anchor, restart = _beale(objective, z, scaled, inner, restart, beta * p.gd / p.gg, p.gg)
            terms.append(term)
        slope = sum((factor * product for factor, _, product in terms), -p.gg)
        downhill = (slope < -(tree.epsilon(g) ** 0.5) * p.gg) & jnp.isfinite(slope)
        steepest = inner.fresh | ~downhill | (restart if anchor is None else False)
        d = tree.negate(z)
        for factor, vector, _ in terms:
            d = tree.axpy(jnp.where(steepest, 0, factor), vector, d)
        if anchor is not None:
            anchor = tree.where(steepest, tree.zeros_like(anchor), anchor)
        slope = jnp.where(steepest, -p.gg, slope)
        dd = jnp.where(steepest, p.gg, p.gg + beta * (beta * p.dd - 2 * p.gd))

        # The first guess supposes the curvature of the last line.
        guess = jnp.where(inner.fresh, 0, (-slope / dd) * (inner.dd / inner.dy) * inner.step / r)
        found = descend(objective, self.line_search, point, d, inner.trail, guess, unit * slope)
        after = _Inner(
            d=d,
            y=tree.scale(1 / unit, tree.sub(found.point.grad, g)),
            unit=unit,
            gg=p.gg,
            dy=(found.slopes[1] - found.slopes[0]) / unit,
            dd=dd,
            step=found.step,
            anchor=anchor,
            fresh=found.status != Status.CONVERGED,
            cycle=inner.cycle.extended(steepest | restart, found.trail.bend),
            trail=found.trail,
        )
        # The last line may have misled the first guess, so only a fresh start can fail for good.
        return Move(found.point, after, found.counts, found.failure(last_resort=inner.fresh))


def _unknowns(objective: Objective, x: PyTree) -> int:
    shards = objective.space.size(x) / max(tree.size(x), 1)
    return int(dimension(x) * shards)


def _own_beta(formula: Staged, g: PyTree, inner: _Inner) -> jax.Array:
    beta = formula(g, tree.axpy(-inner.unit, inner.y, g), tree.scale(inner.unit, inner.d))
    return jnp.real(beta).astype(inner.unit.dtype)


def _beale(
    objective: Objective,
    z: PyTree,
    g: PyTree,
    inner: _Inner,
    due: jax.Array,
    second: jax.Array,
    gg: jax.Array,
) -> tuple[tuple[jax.Array, PyTree, jax.Array], Any, jax.Array]:
    """Return the term for conjugacy to the last restart's direction, the anchor, and whether that is new.

    `second` is the slope of the second term, over `gg`.
    """
    d, w = inner.anchor
    gamma, gd = objective.space.dot(z, w), objective.space.dot(g, d)
    # Powell's test (1977): the slope must stay within a fifth of that of steepest descent.
    restart = due | ~(jnp.abs(second + gamma * gd / gg) <= 0.2)
    latest = inner.d, tree.scale(jnp.where(inner.dy > 0, 1 / inner.dy, 0), inner.y)
    return (jnp.where(restart, 0, gamma), d, gd), tree.where(restart, latest, inner.anchor), restart
