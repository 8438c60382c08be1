"""The way from the arguments of `minres`, `gmres` or `bicgstab` to `x` and its report."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

from jaxcg.core import tree
from jaxcg.core.controls import controls, launch
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.identity_rows import with_boundary
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_leaves import packed_solution
from jaxcg.linear._solve.mask import on_free_unknowns, with_held_values
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.recurrence import Recurrence
from jaxcg.linear._solve.system import Inputs, System


def solve_with(
    recurrence_for: Callable[[System, PyTree], Recurrence],
    inputs: Inputs,
    x0: PyTree,
    M: Any,
    axis_name: Hashable | None,
    check: bool,
    options: tuple[Any, ...],
    symmetric: bool,
) -> tuple[PyTree, LinearInfo]:
    """Check the caller's arguments, and run the compiled solve.

    `recurrence_for(system, b)` returns the method. `options` are the arguments of `controls` after the size.
    `symmetric` tells whether the method needs an `M` that is.
    """
    system = inputs.system(M, None, axis_name, symmetric=symmetric)
    checked = controls(system.space.size(inputs.b), *options)
    problem = Problem.of(recurrence_for(system, inputs.b), system, inputs, x0, checked)
    x, info = launch(solution_and_report, problem, check=check)
    return inputs.restore(x), info


def solution_and_report(problem: Problem) -> tuple[PyTree, LinearInfo]:
    """Return the solution in the caller's dtypes, with its derivatives, and how the solve ended."""
    problem, like = problem.typed()
    if not problem.recurrence.symmetric:
        problem = dataclasses.replace(problem, system=problem.system.with_scalars(problem.b))
    x, outcome = packed_solution(on_free_unknowns(with_boundary(problem)))
    x, info = with_held_values(problem, x, outcome.info)
    return tree.cast(x, like), info
