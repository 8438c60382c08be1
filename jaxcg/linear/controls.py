"""The options that all linear solvers share."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxcg.core import tree
from jaxcg.core.loop import Callback, HistoryOption, Watch
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve.implicit import DerivativeBudget
from jaxcg.linear._solve.refinement import Options
from jaxcg.linear.verdict import Budget, default_maxiter


@pytree
class Controlled:
    """The base of each solver's problem. `controls` gives its fields."""

    _: dataclasses.KW_ONLY
    budget: Budget
    derivative: DerivativeBudget
    watch: Watch
    # Whether `x` may be less accurate than its derivative has to be.
    may_stop_short: bool = static()
    # The dtypes that the leaves of `x` will be rounded to.
    storage: tuple[np.dtype, ...] = static(default=())

    def returning(self, like: PyTree, check: bool, **changes: Any) -> Self:
        """Return the problem for a solution typed like `like`, with `changes` to its own fields."""
        derivative = dataclasses.replace(self.derivative, check=check)
        return dataclasses.replace(self, derivative=derivative, storage=tree.dtypes(like), **changes)


def controls(
    size: int,
    stopping: tuple[Any, Any, Any],
    watching: tuple[HistoryOption, bool, Callback | None] = (False, False, None),
    differentiating: tuple[Any, Any] = (None, None),
    options: Options = Options(),
) -> dict[str, Any]:
    """Check the options, and return them as the fields of a `Controlled`.

    They come in the order of `cg`: `(rtol, atol, maxiter)`, `(history, progress, callback)` and
    `(derivative_rtol, derivative_maxiter)`.
    """
    budget = Budget.of(*stopping)
    return {
        "budget": budget,
        "derivative": DerivativeBudget.of(*differentiating, budget.rtol, options),
        "watch": Watch.of(*watching, default_maxiter(size) if budget.maxiter is None else budget.maxiter),
        "may_stop_short": any(
            given is not None for given in (budget.atol, budget.maxiter, differentiating[0])
        ),
    }
