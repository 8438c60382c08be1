"""Three orders in which to do the work of a CG iteration. In exact arithmetic their iterates are equal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcg.core import tree
from jaxcg.core.space import power_of_two
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear import recurrence
from jaxcg.linear._solve.system import System
from jaxcg.linear.recurrence import State


class Variant(NamedTuple):
    """A recurrence. Its loop carries the shared `State`, and whatever else it needs."""

    start: Callable[[System, PyTree], tuple[State, Any]]
    step: Callable[[System, State, Any, Scalar], tuple[State, Any]]


def choose_variant(system: System, single_reduction: bool) -> Variant:
    """Return the variant that suits `system`."""
    if single_reduction:
        return _PREDICTING
    return LAZY if getattr(system.M, "_single_device", False) else _PLAIN


# ⟨r, r⟩ and ⟨r, z⟩ are taken together, so there are two reductions.
_PLAIN = Variant(
    lambda system, r: (recurrence.start(system, r), None),
    lambda system, state, _, flat: (recurrence.step(system, state, flat), None),
)


def _lazy_step(system: System, state: State, _: None, flat: Scalar) -> tuple[State, None]:
    """Three reductions, but `M` is compiled once, and applied only if the residual still needs it."""
    state = recurrence.redirect(system, recurrence.precondition(system, state))
    return recurrence.minimise_along(system, state, flat), None


LAZY = Variant(lambda system, r: (recurrence.blank(system, r), None), _lazy_step)


class _Ahead(NamedTuple):
    """The next direction, `s = A p`, and what the ⟨r, z⟩ after that step can be predicted from."""

    p: PyTree
    pp: jax.Array
    beta: jax.Array
    s: PyTree
    Ms: PyTree
    ps: jax.Array
    rMs: jax.Array
    sMs: jax.Array  # over `unit`: it holds `A` twice, and could overflow
    unit: jax.Array


def _look_ahead(system: System, state: State, unit: jax.Array | None = None) -> tuple[State, _Ahead]:
    dot, turned = system.space.dot, recurrence.redirect(system, state)
    z = system.precondition(state.r) if state.z is None else state.z
    s = system.project(system.apply(turned.p))
    Ms = system.precondition(s)
    if unit is None:
        unit = power_of_two(recurrence.ratio(system.space.max_abs(Ms), system.space.max_abs(turned.p)))
    products = dot(turned.p, s), dot(state.r, Ms), dot(tree.scale(1 / unit, s), Ms)
    ahead = _Ahead(turned.p, turned.pp, turned.beta, s, Ms, *products, unit)
    return state._replace(rz=dot(state.r, z)), ahead


def _predict_and_recompute(system: System, state: State, ahead: _Ahead, flat: Scalar) -> tuple[State, _Ahead]:
    """One reduction (Chen and Carson, 2020): beta comes from a prediction, which is then replaced."""
    state = recurrence.assess(state._replace(p=ahead.p, pp=ahead.pp, beta=ahead.beta), ahead.ps, flat)
    alpha = recurrence.step_length(state)
    state = recurrence.advance(system, state, alpha, ahead.s)
    z = None if state.z is None else tree.axpy(-alpha, ahead.Ms, state.z)
    rz = abs(state.rz - 2 * alpha * ahead.rMs + (alpha * ahead.unit) * (alpha * ahead.sMs))
    return _look_ahead(system, state._replace(z=z, rz=rz, rz_old=state.rz), ahead.unit)


def _start_predicting(system: System, r: PyTree) -> tuple[State, _Ahead]:
    state = recurrence.start(system, r)
    # If XLA sees that the first beta is 0 ⟨r, z⟩, it squares ⟨r, z⟩ on its own, which may overflow.
    return _look_ahead(system, state._replace(rz_old=jax.lax.optimization_barrier(state.rz_old)))


_PREDICTING = Variant(_start_predicting, _predict_and_recompute)
