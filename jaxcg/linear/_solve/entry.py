"""The function that a plain solver compiles: from a checked problem to `x` and its report."""

import dataclasses

from jaxcg.core import tree
from jaxcg.core.struct import PyTree
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.many_leaves import packed_solution
from jaxcg.linear._solve.mask import on_free_unknowns, with_held_values
from jaxcg.linear._solve.problem import Problem


def solution_and_report(problem: Problem) -> tuple[PyTree, LinearInfo]:
    """Return the solution in the caller's dtypes, with its derivatives, and how the solve ended."""
    problem, like = problem.typed()
    if not problem.recurrence.symmetric:
        problem = dataclasses.replace(problem, system=problem.system.with_scalars(problem.b))
    x, outcome = packed_solution(on_free_unknowns(problem))
    x, info = with_held_values(problem, x, outcome.info)
    return tree.cast(x, like), info
