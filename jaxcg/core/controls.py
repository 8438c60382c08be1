"""The options that all solvers share, and the entry into compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import LARGEST_COUNT, at_most, count, nonnegative
from jaxcg.core.info import Info, enforce
from jaxcg.core.loop import Callback, HistoryOption, Watch
from jaxcg.core.staging import jit_for
from jaxcg.core.struct import PyTree, Scalar, pytree, static

InfoT = TypeVar("InfoT", bound=Info)

# That of SciPy and of `jax.scipy`.
DEFAULT_RTOL = 1e-5


@pytree
class Budget:
    """When a solve may stop. None stands for the default."""

    rtol: Scalar | None = None
    atol: Scalar | None = None
    maxiter: jax.Array | int | None = None
    # Whether an explicit `rtol`, like the default, is relaxed if the precision cannot reach it.
    lenient: bool = static(default=False)
    # Whether weighted residuals are tested too. They are if the caller gave no `rtol`.
    weighs_rows: bool = static(default=False)

    @classmethod
    def of(cls, rtol: Any, atol: Any, maxiter: Any) -> "Budget":
        """Check the public options."""
        atol = nonnegative(atol, "atol")
        atol = atol if tree.is_traced(atol) else atol or None
        return cls(nonnegative(rtol, "rtol"), atol, count(maxiter, "maxiter"), weighs_rows=rtol is None)

    def requested(self, b_norm: jax.Array) -> jax.Array:
        """Return the absolute tolerance that was asked for."""
        rtol = DEFAULT_RTOL if self.rtol is None else self.rtol
        atol = 0.0 if self.atol is None else self.atol
        return jnp.maximum(jnp.asarray(rtol, b_norm.dtype) * b_norm, jnp.asarray(atol, b_norm.dtype))

    def limit(self, size: int) -> jax.Array:
        """Return the cap on iterations for a system of this size."""
        cap = jnp.asarray(default_maxiter(size) if self.maxiter is None else self.maxiter)
        # A traced count has not been capped yet, and would wrap around.
        is_too_wide = jnp.issubdtype(cap.dtype, jnp.integer) and jnp.iinfo(cap.dtype).max > LARGEST_COUNT
        return (jnp.minimum(cap, LARGEST_COUNT) if is_too_wide else cap).astype(jnp.int32)

    def plain(self) -> "Budget":
        """Return the budget with the test in the plain norm alone, as other libraries have it."""
        return dataclasses.replace(self, weighs_rows=False)


def default_maxiter(size: int) -> int:
    """Return ten times the size, as SciPy does, as far as an int32 counts."""
    return at_most(10 * size, LARGEST_COUNT)


@pytree
class Controlled:
    """The base of each solver's problem. `controls` gives its fields."""

    _: dataclasses.KW_ONLY
    budget: Budget = Budget()
    derivative: Budget = Budget(lenient=True)
    watch: Watch = Watch()
    # Whether `x` may be less accurate than its derivative has to be.
    may_stop_short: bool = static(default=False)
    # Whether compiled code must `enforce` the result and its derivatives.
    check: bool = static(default=False)


def controls(
    size: int,
    rtol: Any,
    atol: Any,
    maxiter: Any,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    derivative_rtol: Any = None,
    derivative_maxiter: Any = None,
) -> dict[str, Any]:
    """Check the public options, in the order of `cg`, and return them as the fields of a `Controlled`."""
    budget = Budget.of(rtol, atol, maxiter)
    tangent_rtol = nonnegative(derivative_rtol, "derivative_rtol")
    if tangent_rtol is None and (rtol := budget.rtol) is not None:
        # A derivative takes the solve's `rtol`, or the default if that is 0.
        tangent_rtol = jnp.where(rtol > 0, rtol, DEFAULT_RTOL) if tree.is_traced(rtol) else rtol or None
    derivative = Budget(
        rtol=tangent_rtol,
        maxiter=count(derivative_maxiter, "derivative_maxiter"),
        lenient=True,
        weighs_rows=tangent_rtol is None,
    )
    cap = default_maxiter(size) if budget.maxiter is None else budget.maxiter
    return {
        "budget": budget,
        "derivative": derivative,
        "watch": Watch.of(history, progress, callback, cap),
        "may_stop_short": any(given is not None for given in (budget.atol, budget.maxiter, derivative_rtol)),
    }


def launch(
    solver: Callable[..., tuple[PyTree, InfoT]],
    problem: Controlled,
    *args: PyTree,
    check: bool,
    **static: Any,
) -> tuple[PyTree, InfoT]:
    """Compile and call `solver(problem, *args, **static)`, which is a module-level function.

    With concrete arguments there is no derivative, and the check is cheaper and clearer on the host.
    """
    if inside := bool(check) and tree.is_traced((problem, args)):
        problem = dataclasses.replace(problem, check=True)
    leaves, structure = jax.tree.flatten((problem, *args))
    x, info = jit_for(solver, structure, **static)(*leaves)
    return enforce(x, info) if check and not inside else (x, info)


# A Hessian with fewer rows gets the iterations of one with this many: rounding delays CG at any size.
SMALL_SIZE = 100
