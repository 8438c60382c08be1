"""Give an iterative solver the derivative of its answer, in place of that of its iterations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcg.core import tree
from jaxcg.core.struct import PyTree

Problem = TypeVar("Problem")
Report = TypeVar("Report")


def implicit(
    solve: Callable[[Problem], tuple[PyTree, Report]],
    tangent: Callable[[Problem, Problem, PyTree, Report], PyTree],
) -> Callable[[Problem], tuple[PyTree, Report]]:
    """Return `solve` with `tangent(problem, change, x, report)` as the derivative of `x`, to any order.

    `change` is the tangent of `problem`, for use with `directional` and `perturbed`. Nothing in `report` has
    a derivative. Neither function may close over a traced value: it belongs in `problem`.
    """
    solver = jax.custom_jvp(solve)

    def rule(primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
        x, report = solver(*primals)
        dx = tangent(*primals, *tangents, x, report)
        return (x, report), (dx, zero_from_primal(report, symbolic_zeros=True))

    solver.defjvp(rule, symbolic_zeros=True)
    return solver


def perturbed(change: PyTree) -> bool:
    """Tell whether any part of a tangent is not known to be zero."""
    return any(map(_moves, jax.tree.leaves(change)))


def directional(fun: Callable[[Problem], PyTree], at: Problem, change: Problem) -> PyTree:
    """Return the derivative of `fun` along `change`. Only leaves that move must be differentiable."""
    partial, x, dx = perturbed_part(fun, at, change)
    return jax.jvp(partial, (x,), (dx,))[1] if x else tree.zeros_like(fun(at))


def perturbed_part(fun: Callable[[Problem], PyTree], at: Problem, change: Problem) -> tuple[Any, Any, Any]:
    """Return `fun` as a function of the leaves that `change` moves, those leaves, and their tangents."""
    structure: Any
    leaves, structure = jax.tree.flatten(at)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(change)) if _moves(t)}
    partial = lambda moved: fun(structure.unflatten(moved.get(i, a) for i, a in enumerate(leaves)))
    return partial, {i: leaves[i] for i in moving}, moving


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
