"""Nonlinear conjugate gradients (Nocedal and Wright, *Numerical Optimization*, section 5.2).

This is the classic method. With `memory`, as in the default `"cg"`, the step is that of `cg_memory.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import LARGEST_COUNT, at_most, choose, count
from jaxcg.core.info import Status
from jaxcg.core.space import power_of_two
from jaxcg.core.staging import Staged, stage
from jaxcg.core.stand_ins import on_stand_ins
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search import LineSearch, Probing
from jaxcg.nonlinear import cg_memory
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.nonlinear._steps.betas import BETAS, Products
from jaxcg.nonlinear._steps.descent import SearchingMethod, SearchState, descend
from jaxcg.nonlinear.method import Method, Move

Rule = str | int | None
_RULES = ("auto", "periodic", "powell", "beale")

# Dai and Kou's restart: a line within this deviation is quadratic, this many in a row mark a quadratic
# region, and elsewhere a cycle lasts this many times the number of unknowns.
_QUADRATIC, _LINES_IN_A_ROW, _CYCLE = 1e-4, 3, 6
# With rounding, an ill-conditioned quadratic takes many times n steps. A restart would discard that progress,
# so on a quadratic a cycle is this many times n long.
_QUADRATIC_CYCLE = 50
# Powell's tests (1977): the most that successive gradients may be aligned, and by which the slope of a
# three-term direction may differ from that of steepest descent.
_ALIGNED, _SLOPE_CHANGE = 0.1, 0.2


class Cycle(NamedTuple):
    """The steps since the last restart, and how many of the latest were along quadratic lines."""

    length: jax.Array
    quadratic: jax.Array

    def extended(self, restarted: jax.Array, deviation: jax.Array) -> "Cycle":
        """Count one step."""
        length, quadratic = (jnp.where(restarted, 1, count + 1) for count in self)
        return Cycle(length, jnp.where(deviation < _QUADRATIC, quadratic, 0))


class CGState(NamedTuple):
    """The last step. Gradients and directions are divided by `unit`, so that their squares stay in range."""

    d: PyTree
    y: PyTree
    unit: jax.Array
    gg: jax.Array
    dy: jax.Array
    dd: jax.Array
    step: jax.Array
    anchor: Any  # For Beale: the `d` and `y/⟨d, y⟩` of the last restart.
    fresh: jax.Array  # Whether there is no previous step, as at the start.
    cycle: Cycle
    trail: SearchState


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
            keeps 5, or up to 11 for a small problem, and without `M` scales the unknowns where the steps show
            that to help: that is the method `"cg"`.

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
    restart: Rule = static(default="auto")
    memory: int | str | None = static(default=0)
    # A function given as `beta`, once traced.
    _formula: Staged | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.beta):
            choose(self.beta, BETAS, "beta")
        if not (
            self.restart is None or self.restart in _RULES or (type(self.restart) is int and self.restart > 0)
        ):
            names = ", ".join(map(repr, _RULES))
            raise ValueError(
                f"`restart` must be None, a number of steps or one of {names}, but is {self.restart!r}."
            )
        if self.memory != "auto":
            count(self.memory, "memory")
        if self.memory and (callable(self.beta) or self.restart in ("powell", "beale")):
            raise ValueError(
                "`memory` changes the inner product at each step, which a function `beta` and the restarts "
                "'powell' and 'beale' cannot follow. Use a named `beta` with `restart='auto'`, or `memory=0`."
            )

    def _takes_bounds(self) -> bool:
        return bool(self.memory)

    def _bind(self, args: tuple[Any, ...], parameters: Parameters | None = None) -> Method:
        if not callable(self.beta) or parameters is None or parameters.packing is None:
            return self
        beta = on_stand_ins(self.beta, vectors=3)
        return dataclasses.replace(self, beta=lambda *vectors: beta(*map(parameters.unpack, vectors)))

    def _prepare(self, objective: Objective, x: PyTree) -> Method:
        super()._prepare(objective, x)
        if not callable(self.beta):
            return self
        formula = stage(on_stand_ins(self.beta, vectors=3), x, x, x, name="beta")
        if getattr(formula.output, "shape", None) != ():
            raise TypeError(f"`beta(g, g_old, d_old)` must return a scalar, but returns {formula.output}.")
        return dataclasses.replace(self, beta="dk", _formula=formula)

    def _init(self, objective: Objective, x: PyTree) -> Any:
        if self.memory:
            return cg_memory.init(x, self.memory, objective.space.dimension(x))
        zeros, one = tree.zeros_like(x), jnp.ones((), tree.scalar_dtype(x))
        anchor = (zeros, zeros) if self.restart == "beale" else None
        return CGState(
            zeros,
            zeros,
            one,
            one,
            one,
            one,
            one,
            anchor,
            jnp.array(True),
            Cycle(jnp.int32(0), jnp.int32(0)),
            SearchState.start(x),
        )

    def _step(self, objective: Objective, point: Point, last: Any) -> Move:
        if self.memory:
            name, scales = str(self.beta).lower(), self.memory == "auto" and objective.M is None
            return cg_memory.step(name, self.line_search, self.restart, scales, objective, point, last)
        g = _Gradient.of(objective, point.grad, last)
        beta = self._beta(point.grad, g, last)
        restart = _restart_is_due(self.restart, last.cycle, g.products, objective.space.dimension(point.x))
        terms, anchor = [_Term(beta * g.ratio, last.d, g.gd)], last.anchor
        if str(self.beta).lower() == "memoryless-bfgs":
            terms.append(_Term(g.products.gd / g.products.dy * g.ratio, g.My, g.products.gy / g.ratio))
        if anchor is not None:
            term, anchor, restart = _beale_term(objective, g, last, beta, restart)
            terms.append(term)
        d, slope, steepest = _direction(g, terms, last.fresh | (restart if anchor is None else False))

        # The first guess assumes the curvature that the last search found.
        p = g.products
        dd = jnp.where(steepest, p.gg, p.gg + beta * (beta * p.dd - 2 * p.gd))
        guess = jnp.where(last.fresh, 0, (-slope / dd) * (last.dd / last.dy) * last.step / g.ratio)
        found = descend(objective, self.line_search, point, d, last.trail, guess, g.unit * slope)
        state = CGState(
            d=d,
            y=tree.scale(1 / g.unit, tree.sub(found.point.grad, point.grad)),
            unit=g.unit,
            gg=p.gg,
            dy=(found.slopes[1] - found.slopes[0]) / g.unit,
            dd=dd,
            step=found.step,
            anchor=tree.where(steepest, tree.zeros_like(anchor), anchor),
            fresh=found.status != Status.CONVERGED,
            cycle=last.cycle.extended(steepest | restart, found.search.deviation),
            trail=found.search,
        )
        # The first guess came from the last search, and may be poor. So a failure ends the run only directly
        # after a restart.
        return Move(found.point, state, found.counts, found.failure(last_resort=last.fresh))

    def _beta(self, grad: PyTree, g: "_Gradient", last: CGState) -> jax.Array:
        if self._formula is None:
            return BETAS[str(self.beta).lower()](g.products)
        beta = self._formula(grad, tree.axpy(-last.unit, last.y, grad), tree.scale(last.unit, last.d))
        return jnp.real(beta).astype(last.unit.dtype)


class _Gradient(NamedTuple):
    """The gradient over its `unit`, and its products with the last step, whose unit was `ratio` as large."""

    g: PyTree
    z: PyTree  # M g
    My: PyTree
    gd: jax.Array  # with `d` in its own unit
    products: Products
    unit: jax.Array
    ratio: jax.Array

    @classmethod
    def of(cls, objective: Objective, grad: PyTree, last: CGState) -> "_Gradient":
        dot, unit = objective.space.dot, power_of_two(objective.space.max_abs(grad))
        # XLA merges successive divisions, and the product of two units may overflow. So multiply.
        r, g = last.unit * (1 / unit), tree.scale(1 / unit, grad)
        z, My, gd = objective.precondition(g), objective.precondition(last.y), dot(g, last.d)
        old = dict(yy=r * r * dot(last.y, My), dy=r * r * last.dy, dd=r * r * last.dd, old=r * r * last.gg)
        return cls(g, z, My, gd, Products(gg=dot(g, z), gy=r * dot(z, last.y), gd=r * gd, **old), unit, r)


class _Term(NamedTuple):
    """A part `factor * vector` of the direction. `slope` is the vector's product with the gradient."""

    factor: jax.Array
    vector: PyTree
    slope: jax.Array


def _direction(g: _Gradient, terms: list[_Term], restart: jax.Array) -> tuple[PyTree, jax.Array, jax.Array]:
    """Return `-M g + Σ terms`, its slope, and whether the terms were left out: also if they lead uphill."""
    d, gg = tree.negate(g.z), g.products.gg
    slope = sum((term.factor * term.slope for term in terms), -gg)
    steepest = restart | ~((slope < -(tree.epsilon(d) ** 0.5) * gg) & jnp.isfinite(slope))
    for term in terms:
        d = tree.axpy(jnp.where(steepest, 0, term.factor), term.vector, d)
    return d, jnp.where(steepest, -gg, slope), steepest


def _beale_term(
    objective: Objective, g: _Gradient, last: CGState, beta: jax.Array, due: jax.Array
) -> tuple[_Term, Any, jax.Array]:
    """Return the term for conjugacy to the last restart's direction, the anchor, and whether that is new."""
    (d, w), p = last.anchor, g.products
    gamma, gd = objective.space.dot(g.z, w), objective.space.dot(g.g, d)
    restart = due | ~(jnp.abs(beta * p.gd / p.gg + gamma * gd / p.gg) <= _SLOPE_CHANGE)
    latest = last.d, tree.scale(jnp.where(last.dy > 0, 1 / last.dy, 0), last.y)
    return _Term(jnp.where(restart, 0, gamma), d, gd), tree.where(restart, latest, last.anchor), restart


def _restart_is_due(rule: Rule, cycle: Cycle, p: Products, n: int) -> jax.Array:
    after = lambda steps: cycle.length >= at_most(steps, LARGEST_COUNT)
    if rule is None:
        return jnp.array(False)
    if rule == "auto":
        # CG ends in n steps on a quadratic only if it starts there downhill, so restart on entering one.
        entered = (cycle.quadratic >= _LINES_IN_A_ROW) | after(_CYCLE * n)
        return jnp.where(cycle.quadratic < cycle.length, entered, after(_QUADRATIC_CYCLE * n))
    if isinstance(rule, int):
        return after(rule)
    aligned = jnp.abs(p.gg - p.gy) >= _ALIGNED * p.gg
    return {"periodic": after(n), "powell": aligned, "beale": aligned | after(n)}[rule]
