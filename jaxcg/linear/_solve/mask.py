"""A solve in which some unknowns are held at their values in `x0`, and their equations are dropped.

Let `F` set the held entries to zero, and let `h` be the held part of `x0`. The solve is then one for
`F A F y = F (b - A h)`, preconditioned by `F M F`, and `x = y + h`. Every vector of that solve is zero in the
held entries, so it does not notice that `F A F` is singular. Neither do its derivatives.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.staging import Opaque
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.system import Map, System


def free_part(mask: PyTree, v: PyTree) -> PyTree:
    """Return `F v`. A `v` with a further, first axis is a stack of vectors."""
    if mask is None or v is None:
        return v
    return jax.tree.map(lambda free, a: jnp.where(lax.broadcast_to_rank(free, a.ndim), a, 0), mask, v)


def on_free_unknowns(problem: Problem) -> Problem:
    """Return the problem for `y`."""
    if problem.mask is None:
        return problem
    return restricted(problem, problem.mask, _held_part(problem), problem.system.apply)


def restricted(problem: Problem, mask: PyTree, held: PyTree, apply: Map) -> Problem:
    """Return the problem for `y`, given `h`, which is None for zero, and the product with the matrix."""
    b, watch = problem.b if held is None else tree.sub(problem.b, apply(held)), problem.watch
    if held is not None and (callback := watch.callback) is not None:
        show = lambda y, info, held: callback.value(tree.add(y, held), info)
        watch = dataclasses.replace(watch, callback=Opaque(show), operands=(lax.stop_gradient(held),))
    b, x0 = free_part(mask, b), free_part(mask, problem.x0)
    return dataclasses.replace(
        problem, system=_masked(problem.system, mask), b=b, x0=x0, mask=None, watch=watch
    )


def with_held_values(problem: Problem, y: PyTree, info: LinearInfo) -> tuple[PyTree, LinearInfo]:
    """Return `x` for the `y` of the original `problem`, and the report with iterates to match."""
    y, held = free_part(problem.mask, y), _held_part(problem)
    if held is None:
        return y, info
    if problem.watch.iterates:
        iterates = jax.vmap(tree.add, (0, None))(info.history.x, lax.stop_gradient(held))
        info = dataclasses.replace(info, history=info.history._replace(x=iterates))
    return tree.add(y, held), info


def _held_part(problem: Problem) -> PyTree:
    if problem.mask is None:
        return None
    return free_part(jax.tree.map(jnp.logical_not, problem.mask), problem.x0)


def _masked(system: System, mask: PyTree) -> System:
    M = None if system.M is None else _Masked(system.M, mask)
    low_precision = None if system.low_precision is None else _masked(system.low_precision, mask)
    A = _Masked(system.A, mask)
    return dataclasses.replace(system, A=A, M=M, low_precision=low_precision, boundary=None)


@pytree
class _Masked:
    """`F A F`, with those properties of `A` that the solvers ask about."""

    inner: Map
    mask: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        return free_part(self.mask, self.inner(free_part(self.mask, v)))

    def __getattr__(self, name: str) -> Any:
        if name not in ("_entrywise", "_single_device", "_self_adjoint"):
            raise AttributeError(name)
        return getattr(self.inner, name)
