"""Bounds on the unknowns, and the step that lowers a quadratic model within them.

That step is Lin and Moré's, from "Newton's method for large bound-constrained optimization problems" (1999):
solve on the variables that are free, search along the projection of the result, fix those that have reached a
bound, and solve again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.modes import Map
from jaxcg.core.space import Space
from jaxcg.core.staging import stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import System

# A step to a bound is longer by this many roundings, so that after projection it ends exactly there.
_OVERSHOOT = 4
# Each solve but the last fixes at least one variable. After this many solves, the next step goes on with the
# rest.
_MOST_SOLVES = 8
# Lin and Moré's constant for sufficient decrease.
_SUFFICIENT = 0.01
# Each trial is this much shorter than the last. After this many, the search goes to the nearest bound.
_SHRINK, _MOST_TRIALS = 4, 4


@pytree
class Box:
    """`lower <= x <= upper`. Each has the structure of `x`, with real leaves that broadcast to its leaves."""

    lower: PyTree
    upper: PyTree

    def _map(self, leaf: Callable[..., jax.Array], *vectors: PyTree) -> PyTree:
        def typed(lower: jax.Array, upper: jax.Array, a: jax.Array, *more: jax.Array) -> jax.Array:
            return leaf(lower.astype(a.real.dtype), upper.astype(a.real.dtype), a, *more)

        return jax.tree.map(typed, self.lower, self.upper, *vectors)

    def is_empty(self, space: Space) -> jax.Array:
        """Tell whether no finite point lies within."""
        leaf = lambda lo, hi: (~((lo <= hi) & (lo < jnp.inf) & (hi > -jnp.inf))).astype(np.float32)
        return space.max_abs(jax.tree.map(leaf, self.lower, self.upper)) > 0

    def project(self, x: PyTree) -> PyTree:
        """Return the nearest point within."""
        return self.at(self._map(lambda lo, hi, a: _side(a.real < lo, a.real > hi), x), x)

    def at(self, sides: PyTree, x: PyTree) -> PyTree:
        """Return `x`, with the lower bound where `sides` is -1 and the upper where it is 1."""
        leaf = lambda lo, hi, a, side: jnp.where(side == 0, a, jnp.where(side < 0, lo, hi).astype(a.dtype))
        return self._map(leaf, x, sides)

    def active(self, x: PyTree, grad: PyTree) -> PyTree:
        """Return -1 where `x` is on its lower bound, and 1 on its upper. If it is on both, `grad` decides."""
        leaf = lambda lo, hi, a, g: _side((a.real <= lo) & ((lo < hi) | (g.real >= 0)), a.real >= hi)
        return self._map(leaf, x, grad)

    def blocked(self, x: PyTree, d: PyTree) -> PyTree:
        """Tell, for each entry, whether it is on a bound that keeps it from moving along `d`."""

        def leaf(lo: jax.Array, hi: jax.Array, a: jax.Array, d: jax.Array) -> jax.Array:
            return ((a.real <= lo) & (d.real < 0)) | ((a.real >= hi) & (d.real > 0)) | (lo == hi)

        return self._map(leaf, x, d)

    def binding(self, x: PyTree, grad: PyTree) -> PyTree:
        """Tell, for each entry, whether the gradient presses it against a bound."""
        return self.blocked(x, tree.negate(grad))

    def projected(self, x: PyTree, grad: PyTree) -> PyTree:
        """Return the projected gradient, which is zero at a minimiser."""
        return without(self.binding(x, grad), grad)

    def steps_from(self, x: PyTree, unit: Any = 1) -> "Box":
        """Return the bounds on a step from `x`, in multiples of `unit`."""
        x, factor = tree.widen(x), (1 + _OVERSHOOT * tree.epsilon(tree.widen(x))) / unit
        room = self._map(lambda lo, hi, a: lo - a.real, x), self._map(lambda lo, hi, a: hi - a.real, x)
        return Box(*tree.scale(factor, room))

    def distances(self, x: PyTree, d: PyTree) -> PyTree:
        """Return, for each entry, the distance to the bound that lies along `d`."""
        return self._map(lambda lo, hi, a, d: jnp.where(d.real < 0, a.real - lo, hi - a.real), x, d)

    def difference_steps(
        self, space: Space, x: PyTree, v: PyTree, h: jax.Array
    ) -> tuple[Any, PyTree, PyTree]:
        """Return a length up to `h`, and `u` and `w` with `u - w = v` that stay within for so long."""
        ahead, behind = self.distances(tree.widen(x), v), self.distances(tree.widen(x), tree.negate(v))
        speeds = jax.tree.map(
            lambda a, f, b: jnp.where(a == 0, 0, jnp.abs(a) / jnp.maximum(f, b)), v, ahead, behind
        )
        u = without(jax.tree.map(jnp.less, ahead, behind), v)
        return jnp.minimum(h, 1 / space.max_abs(speeds)), u, tree.sub(u, v)


def _side(low: jax.Array, high: jax.Array) -> jax.Array:
    return jnp.where(low, -1, jnp.where(high, 1, 0)).astype(np.int8)


def without(fixed: PyTree, v: PyTree) -> PyTree:
    """Return `v` with zeros where `fixed` is true, or is not zero."""
    return jax.tree.map(lambda f, a: jnp.where(f.astype(bool), 0, a), fixed, v)


def either(*masks: PyTree) -> PyTree:
    """Return the union of two masks."""
    return jax.tree.map(jnp.logical_or, *masks)


@pytree
class OnFace:
    """An operator without the rows and columns that are `fixed`."""

    operator: Map
    fixed: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return without(self.fixed, self.operator(without(self.fixed, v)))


def on_face(system: System, fixed: PyTree) -> System:
    """Return the system of the free variables."""
    M = None if system.M is None else OnFace(system.M, fixed)
    return dataclasses.replace(system, A=OnFace(system.A, fixed), M=M)


class FaceStep(NamedTuple):
    """What a solve on the free variables gives. `final` forbids another if the whole step is taken."""

    step: PyTree
    report: Any
    products: Any
    final: Any = False


class BoxStep(NamedTuple):
    """A step within the box, with the last solve, and whether no further one was due."""

    step: PyTree
    grad: PyTree  # That of the model, after the step.
    fixed: PyTree
    last: FaceStep
    products: jax.Array
    solves: jax.Array
    done: jax.Array


def step_within(
    room: Box, space: Space, grad: PyTree, H: Map, solve: Callable[[PyTree, PyTree], FaceStep]
) -> BoxStep:
    """Lower `⟨grad, s⟩ + ⟨s, H s⟩/2` over `room`. `solve(fixed, grad)` does so with some variables fixed."""

    def minor_iteration(now: BoxStep) -> BoxStep:
        found = solve(now.fixed, without(now.fixed, now.grad))
        trial = _projected_search(room, space, H, now, without(now.fixed, found.step))
        done = (trial.t == 1) & (~trial.bent | found.final)
        products = now.products + found.products + trial.count
        fixed, grad = either(now.fixed, trial.reached), tree.add(now.grad, trial.Hp)
        return BoxStep(trial.step, grad, fixed, found, products, now.solves + 1, done)

    zeros, none = tree.zeros_like(grad), jnp.int32(0)
    fixed = room.binding(zeros, grad)
    nothing = control_flow.zeros_of_type(stage(lambda: tree.strong(solve(fixed, grad))).output)
    start = BoxStep(zeros, grad, fixed, nothing, none, none, jnp.bool_(False))
    return control_flow.while_loop(
        lambda now: ~now.done & (now.solves < _MOST_SOLVES), minor_iteration, start
    )


class _Trial(NamedTuple):
    t: jax.Array
    step: PyTree
    Hp: PyTree
    reached: PyTree
    bent: jax.Array  # Whether any variable has reached a bound.
    accepted: jax.Array
    count: jax.Array  # type: ignore[assignment]


def _projected_search(room: Box, space: Space, H: Map, now: BoxStep, d: PyTree) -> _Trial:
    """Shorten `d` until its projection lowers the model, which up to the nearest bound it is known to."""
    # The multiple of each entry's distance to its bound that `d` covers.
    speed = lambda a, distance: jnp.where((a != 0) & (distance < jnp.inf), jnp.abs(a) / jnp.abs(distance), 0)
    speeds = jax.tree.map(speed, d, room.distances(now.step, d))
    fastest = space.max_abs(speeds)
    nearest, margin = 1 / fastest, 1 + _OVERSHOOT * tree.epsilon(d)

    def attempt(last: _Trial) -> _Trial:
        shorter = jnp.where(last.count < _MOST_TRIALS, jnp.maximum(last.t / _SHRINK, nearest), nearest)
        t = jnp.where(last.count == 0, 1, shorter)
        reached = jax.tree.map(lambda v: (v == jnp.inf) | (v * (t * margin).astype(v.dtype) >= 1), speeds)
        sides = jax.tree.map(lambda r, a: _side(r & (a.real < 0), r), reached, d)
        step = room.at(sides, tree.axpy(t, d, now.step))
        Hp = H(p := tree.sub(step, now.step))
        slope = space.dot(now.grad, p)
        accepted = (t <= nearest) | (slope + space.dot(p, Hp) / 2 < _SUFFICIENT * jnp.minimum(slope, 0))
        return _Trial(t, step, Hp, reached, fastest * margin >= 1, accepted, last.count + 1)

    no = jnp.bool_(False)
    start = _Trial(jnp.ones_like(nearest), now.step, now.grad, now.fixed, no, no, jnp.int32(0))
    return control_flow.while_loop(lambda trial: ~trial.accepted, attempt, start)
