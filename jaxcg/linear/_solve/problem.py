"""What goes into the shared solve, and what comes out of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxcg.core import control_flow, tree
from jaxcg.core.controls import Controlled
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Recurrence
from jaxcg.linear._solve.row_scaling import RowScaling
from jaxcg.linear._solve.system import Inputs, System, promoted


class Iterated(NamedTuple):
    """Where the iterations of one cycle ended."""

    state: Any  # the recurrence's last
    reached_ratio: jax.Array  # the norm of its residual, over that of its first
    log: Any
    monitors: dict[str, Any]


# `run(recurrence, system, limit)` iterates on one cycle's residual, at most `limit` times.
Run = Callable[[Recurrence, System, jax.Array], Iterated]


class Outcome(NamedTuple):
    """All that a solve found out, besides `x`.

    Attributes:
        info: The report for the caller.
        accurate: Whether a derivative may rest on `x`: see `convergence.Verdict`.
        monitors: Those of the problem, after the last iteration.
        for_derivative: If the problem `continues`, the more accurate `x` and its own outcome.
    """

    info: LinearInfo
    accurate: jax.Array
    monitors: dict[str, Any]
    for_derivative: Any = None


@pytree
class Problem(Controlled):
    """`A x = b`, and the recurrence to solve it with.

    Attributes:
        mask: Booleans that are false where an unknown is held at its value in `x0`; or None. See `mask.py`.
        monitors: Pytrees that follow the iterations, by `updated(state, iteration, scale)`.
        rows: The scaling of the rows of `A`, if it is known already.
        storage: The dtypes that the leaves of `x` will be rounded to, if not those of `b`.
        transposable: Whether the solve must be one linear operation on `b`, which JAX can transpose.
        continues: Whether to solve on after the caller's `x` is found, to the tolerance of a derivative.
    """

    recurrence: Recurrence
    system: System
    b: PyTree
    x0: PyTree = None
    mask: PyTree = dataclasses.field(default=None, kw_only=True)
    monitors: dict[str, Any] = dataclasses.field(default_factory=dict)
    rows: RowScaling | None = None
    storage: tuple[np.dtype, ...] = static(default=())
    transposable: bool = static(default=False)
    continues: bool = static(default=False)

    # Whether the operator is self-adjoint by construction, so that this need not be tested.
    self_adjoint: ClassVar[bool] = False
    # Whether a failed solve spends a product to find out if the operator is not.
    tests_symmetry: ClassVar[bool] = False

    @classmethod
    def of(
        cls, recurrence: Recurrence, system: System, inputs: Inputs, x0: PyTree, options: dict[str, Any]
    ) -> Self:
        """Return the problem of a public call. `options` come from `controls`."""
        return cls(
            recurrence,
            system,
            inputs.b,
            inputs.start(x0),
            mask=inputs.mask,
            transposable=tree.is_traced(inputs.b),
            **options,
        )

    def typed(self) -> tuple[Self, PyTree]:
        """Return the problem in the dtypes to compute in, and a vector in those of the solution."""
        like = promoted(self.system.A, self.b)
        b = control_flow.vary_like(tree.widen(like), like)
        x0 = None if self.x0 is None else tree.cast(self.x0, b)
        return dataclasses.replace(self, b=b, x0=x0, storage=tree.dtypes(like)), like

    def with_rows(self, for_derivative: bool = False) -> Self:
        """Return the problem with `rows`, if its own test weighs the rows or that of its derivative does."""
        wanted = self.budget.weighs_rows or (for_derivative and self.derivative.weighs_rows)
        if self.rows is not None or not wanted or self.system.space.inner is not None:
            return self
        return dataclasses.replace(
            self, rows=RowScaling.of(self.system, self.b, self.recurrence.definite, self.recurrence.symmetric)
        )

    def residual(self, x: PyTree, b_factor: Scalar = 1) -> PyTree:
        """Return `b_factor b - A x`."""
        return self.system.project(tree.sub(tree.scale(b_factor, self.b), self.system.apply(x)))

    def iterate(self, run: Run, system: System, limit: jax.Array) -> Iterated:
        """Do the iterations of one cycle, on this problem's `system` as the cycle has scaled it."""
        return run(self.recurrence, system, limit)

    def has_derivative(self, outcome: Outcome) -> jax.Array:
        """Tell whether a derivative in `A` may be taken at the `x` that was found."""
        return outcome.accurate

    def finish(self, x: PyTree, outcome: Outcome) -> tuple[PyTree, Outcome]:
        """Amend the result of `refine`, before it is checked."""
        return x, outcome
