"""Limited-memory BFGS (Nocedal and Wright, *Numerical Optimization*, section 7.2).

The update is in the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and
their use in limited memory methods" (1994). It takes two reductions where the two-loop recursion takes two
for each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import positive_count
from jaxcg.core.info import Status
from jaxcg.core.space import Space, over_power_of_two, power_of_two
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.line_search import LineSearch, StrongWolfe
from jaxcg.nonlinear._run.box import either, without
from jaxcg.nonlinear._run.conjugate_axes import times
from jaxcg.nonlinear._run.objective import Objective, Point
from jaxcg.nonlinear._steps.descent import Descent, SearchingMethod, SearchState, descend
from jaxcg.nonlinear.method import Move

# A pair is made conjugate to the last only if the squared mismatch of their cross products is below this (a
# tenth, in cosines),
_ASYMMETRY = 1e-2
# and at least this fraction of its curvature remains, so that float32 keeps three digits of it.
_INDEPENDENCE = 1e-4
# A scaling that changes at each step spoils conjugacy, and pays only if it leaves this share of the misfit.
_BETTER_FIT = 0.1


class Pairs(NamedTuple):
    """A ring of steps `s` and changes `y` of the gradient. Each vector is scaled to entries near 1."""

    S: PyTree
    Y: PyTree
    # The inverse of the matrix of ⟨s_i, y_j⟩ for i no newer than j. An empty slot has a zero row and column.
    inverse: jax.Array
    sy: jax.Array  # ⟨s_i, y_i⟩
    s_unit: jax.Array  # The scale that was taken out of each `s`,
    y_unit: jax.Array  # and of each `y`.
    gamma: jax.Array  # The multiple of `M` that stands for the inverse Hessian elsewhere.
    last: jax.Array  # The newest slot.

    @classmethod
    def empty(cls, x: PyTree, memory: int) -> "Pairs":
        """Return room for `memory` steps."""
        zeros = jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (memory,)), x)
        square, ones = (
            jnp.zeros((memory, memory), tree.scalar_dtype(x)),
            jnp.ones(memory, tree.scalar_dtype(x)),
        )
        return cls(zeros, zeros, square, ones, ones, ones, jnp.zeros((), square.dtype), jnp.int32(0))

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.sy.size

    @property
    def blank(self) -> jax.Array:
        """Whether nothing is remembered."""
        return self.gamma == 0

    def last_step(self) -> tuple[PyTree, jax.Array]:
        """Return the newest `s` and its `⟨s, y⟩`, at their true scales."""
        sy, s_unit, y_unit = self._newest((self.sy, self.s_unit, self.y_unit))
        return tree.scale(s_unit, self._newest_vector(self.S)), s_unit * y_unit * sy

    def forget(self, condition: jax.Array) -> "Pairs":
        """Drop every step if `condition` holds."""
        inverse, gamma = (jnp.where(condition, 0, a) for a in (self.inverse, self.gamma))
        return self._replace(inverse=inverse, gamma=gamma)

    def direction(self, objective: Objective, point: Point, diagonal: PyTree = None) -> PyTree:
        """Return `-H grad`; with nothing remembered, a multiple of `-M grad` with entries near 1.

        With bounds this is Bertsekas's two-metric projection (1982): `H` acts on the free variables, and one
        that a gradient step would take to its bound takes that step.
        """
        grad, box = objective.projected(point).grad, objective.box
        gamma = over_power_of_two(objective.space.max_abs(grad))
        if box is None:
            return tree.negate(self.apply(objective, grad, gamma, diagonal))
        plain = tree.scale(-self.gamma, grad if diagonal is None else tree.multiply(diagonal, grad))
        near = either(box.binding(point.x, point.grad), box.binding(tree.add(point.x, plain), point.grad))
        free = without(near, self.apply(objective, without(near, grad), gamma, diagonal))
        return tree.sub(tree.sub(plain, without(near, plain)), free)

    def apply(self, objective: Objective, v: PyTree, gamma: jax.Array, diagonal: PyTree = None) -> PyTree:
        """Return `H v`. With nothing remembered, that is `gamma M v`. A `diagonal` stands in for `M`."""
        space, gamma = objective.space, jnp.where(self.blank, gamma, self.gamma)
        u = times(self.inverse, basis.dots(space, self.S, v))
        z = tree.sub(v, basis.combine(self.Y, u))
        z = tree.scale(gamma, objective.precondition(z) if diagonal is None else tree.multiply(diagonal, z))
        w = times(self.inverse.T, u / self.y_unit * self.s_unit * self.sy - basis.dots(space, self.Y, z))
        return tree.add(z, basis.combine(self.S, w))

    def diagonal(self, space: Space) -> PyTree:
        """Return the diagonal `D` that fits `s = γ D y` best, if that is far better than `I`; or ones.

        The misfit is `Σ ‖D^(-1/2) s - D^(1/2) y‖² / (2 ⟨s, y⟩)`, which `D = √(Σ s² / Σ y²)` minimises.
        """
        used = jnp.any(self.inverse != 0, axis=1)
        ratios = self.s_unit / self.y_unit / jnp.where(self.blank, 1, self.gamma)

        def root(stack: PyTree, weights: jax.Array) -> PyTree:
            weights = jnp.where(used, weights / self.sy, 0)
            term = lambda a, j: jnp.where(used[j], weights[j].astype(a.real.dtype) * jnp.abs(a[j]) ** 2, 0)
            # Written out, the sum is one pass over the ring.
            return jax.tree.map(
                lambda a: jnp.sqrt(sum(term(a, j) for j in range(self.size))), tree.widen(stack)
            )

        s, y, count = root(self.S, ratios), root(self.Y, 1 / ratios), jnp.sum(used, dtype=ratios.dtype)
        D = jax.tree.map(lambda a, b: jnp.where((a / b > 0) & (a / b < jnp.inf), a / b, 1), s, y)
        sy, ss, yy = space.dots((s, y), (s, s), (y, y))
        misfit, plain = sy - count, jnp.sqrt(ss) * jnp.sqrt(yy) - count
        # γ was chosen for the newest `y`, and should suit it still.
        newest = tree.widen(self._newest_vector(self.Y))
        factor = space.dot(newest, newest) / space.dot(newest, tree.multiply(D, newest))
        fits = (count > 1) & (misfit < _BETTER_FIT * plain) & (factor > 0) & (factor < jnp.inf)
        return jax.tree.map(lambda d: jnp.where(fits, factor.astype(d.dtype) * d, 1), D)

    def remember(
        self, objective: Objective, step: jax.Array, d: PyTree, y: PyTree, conjugate: bool = False
    ) -> "Pairs":
        """Replace the oldest step by `step * d`. One without positive curvature leaves its slot empty."""
        space, slot = objective.space, jnp.where(self.last + 1 < self.size, self.last + 1, 0)
        d_unit, y_unit = map(power_of_two, space.maxima(d, y))
        s, y, s_unit = (
            tree.scale(over_power_of_two(d_unit), d),
            tree.scale(over_power_of_two(y_unit), y),
            step * d_unit,
        )
        if conjugate:
            s, y = self._conjugated(objective, s, y, s_unit / y_unit)
        S, Y = basis.put((self.S, self.Y), slot, (s, y))

        new = jnp.arange(self.size, dtype=jnp.int32) == slot
        products = basis.dots(space, S, y)
        sy = jnp.sum(jnp.where(new, products, 0))
        gamma = s_unit / y_unit * (sy / space.dot(y, objective.precondition(y)))
        # Bordering a triangular matrix borders its inverse, and the oldest row and column just drop out.
        kept = jnp.where(new[:, None] | new[None, :], 0, self.inverse)
        column = jnp.where(new, 1, -times(kept, products)) / sy
        usable = (sy > 0) & (gamma > 0) & (gamma < jnp.inf)
        return Pairs(
            S,
            Y,
            inverse=jnp.where(new[None, :] & usable, column[:, None], kept),
            sy=jnp.where(new & usable, sy, self.sy),
            s_unit=jnp.where(new & usable, s_unit, self.s_unit),
            y_unit=jnp.where(new & usable, y_unit, self.y_unit),
            gamma=jnp.where(usable, gamma, self.gamma),
            last=jnp.where(usable, slot, self.last),
        )

    def _newest(self, stacks: PyTree) -> PyTree:
        pick = lambda a: lax.dynamic_index_in_dim(a, self.last, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(pick, stacks)

    def _newest_vector(self, stack: PyTree) -> PyTree:
        # XLA would fuse a slice of the ring into the update that overwrites it, and then copy the whole ring.
        return basis.combine(stack, jnp.arange(self.size, dtype=jnp.int32) == self.last)

    def _conjugated(
        self, objective: Objective, s: PyTree, y: PyTree, ratio: jax.Array
    ) -> tuple[PyTree, PyTree]:
        """Take the newest pair's share out of `(s, y)`, if one symmetric matrix fits both."""
        dot = objective.space.dot
        s_old, y_old = self._newest_vector(self.S), self._newest_vector(self.Y)
        sy_old, s_unit, y_unit = self._newest((self.sy, self.s_unit, self.y_unit))
        rho, sy = ratio / (s_unit / y_unit), dot(s, y)
        u, v = dot(s, y_old), dot(s_old, y) / rho
        symmetric = rho * (u - v) ** 2 < _ASYMMETRY * sy * sy_old
        independent = rho * u * v < (1 - _INDEPENDENCE) * sy * sy_old
        fits = ~self.blank & symmetric & independent
        return (
            tree.axpy(jnp.where(fits, -u / sy_old, 0), s_old, s),
            tree.axpy(jnp.where(fits, -rho * u / sy_old, 0), y_old, y),
        )


class LBFGSState(NamedTuple):
    pairs: Pairs
    trail: SearchState


@pytree
class LBFGS(SearchingMethod):
    """Search along `-H grad`, where `H` is `γ M` with the BFGS updates of the last `memory` steps.

    Args:
        memory: The number of steps to keep. Each takes two vectors.
        line_search: Any of `jaxcg.line_search`. It tries the unit step first.

    Examples:
        >>> fun = lambda x: jnp.sum(jnp.cosh(x - 2))
        >>> print(jaxcg.minimize(fun, jnp.zeros(2), method=jaxcg.LBFGS(memory=5))[0].round(3))
        [2. 2.]

    Reference:
        Liu and Nocedal, "On the limited memory BFGS method for large scale optimization" (1989).
    """

    memory: int = static(default=10)
    line_search: LineSearch = StrongWolfe(c2=0.9)

    def __post_init__(self) -> None:
        positive_count(self.memory, "memory")

    def _takes_bounds(self) -> bool:
        return True

    def _init(self, objective: Objective, x: PyTree) -> LBFGSState:
        return LBFGSState(Pairs.empty(x, int(self.memory)), SearchState.start(x))

    def _step(self, objective: Objective, point: Point, inner: LBFGSState) -> Move:
        d = inner.pairs.direction(objective, point)
        found, pairs = search_and_update(objective, self.line_search, point, d, inner.pairs, inner.trail)
        return Move(
            found.point, LBFGSState(pairs, found.search), found.counts, found.failure(inner.pairs.blank)
        )


def search_and_update(
    objective: Objective,
    search: LineSearch,
    point: Point,
    d: PyTree,
    pairs: Pairs,
    last: SearchState,
    trusted: Any = False,
    conjugate: bool = False,
) -> tuple[Descent, Pairs]:
    """Search along `d` from the unit step, and remember that step; or forget all, if the search fails."""
    found = descend(objective, search, point, d, last, jnp.where(pairs.blank, 0, 1), trusted=trusted)
    step, y = found.step, tree.sub(found.point.grad, point.grad)
    if (box := objective.box) is not None:
        # The pairs are to describe the Hessian of the variables that move.
        step, d = jnp.ones_like(step), tree.sub(found.point.x, point.x)
        y = without(
            jax.tree.map(lambda side, a: (side != 0) & (a == 0), box.active(point.x, point.grad), d), y
        )
    pairs = pairs.remember(objective, step, d, y, conjugate)
    return found, pairs.forget(found.status != Status.CONVERGED)
