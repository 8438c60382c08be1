"""What a minimiser reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.info import Info, Status, at_element
from jaxcg.core.struct import PyTree, exportable, pytree

_INFEASIBLE = "A lower bound is above its upper one, or one is NaN. Pass `bounds=(lower, upper)`."
_GUARD = (
    "Look for a `sqrt`, `log`, `norm`, division or power at zero. Guard its argument as well as its result, "
    "as in `jnp.where(t > 0, jnp.where(t > 0, t, 1) ** p, 0)`: one `where` leaves the gradient NaN."
)
_NAN_AT_TRIALS = (
    "The gradient or the value was NaN or infinite at trial points close to `x`, which is the best point "
    f"found. {_GUARD} If the function is undefined there, pass `bounds`."
)


@exportable
class History(NamedTuple):
    """One entry for the start and one for each iteration. `x` is None unless `history="iterates"`."""

    value: jax.Array
    grad_norm: jax.Array
    x: PyTree


@exportable
@pytree
class MinimizeInfo(Info):
    """How a minimisation ended.

    Attributes:
        value: The objective at the returned point. It is differentiable.
        grad_norm: The largest magnitude in the projected gradient there, which is compared with `tolerance`.
        aux: The objective's second output there, or None.
        value_evaluations: Evaluations of the value alone.
        gradient_evaluations: Evaluations of the value with the gradient.
        hvp_evaluations: Hessian-vector products.
        active: Like `x`: -1 on a lower bound, 1 on an upper one, and 0 elsewhere. None without `bounds`.
    """

    value: jax.Array
    grad_norm: jax.Array
    aux: PyTree
    value_evaluations: jax.Array
    gradient_evaluations: jax.Array
    hvp_evaluations: jax.Array
    active: PyTree = None

    _figures = ("value", "grad_norm")

    def _record(self, x: PyTree) -> History:
        return History(self.value, self.grad_norm, x)

    def _has_point(self) -> jax.Array:
        """Tell whether the run found any point at which the function is defined."""
        is_finite = jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)
        return (self.status != Status.INFEASIBLE) & ((self.status != Status.NON_FINITE) | is_finite)

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        is_finite = all(np.isfinite(at_element(figure, element)) for figure in (self.value, self.grad_norm))
        return _NAN_AT_TRIALS if status == Status.NON_FINITE and is_finite else self._advice_at_x(status)

    def _advice_at_x(self, status: Status) -> str:
        widen = ", or use float64 (`jax_enable_x64`)" if self.grad_norm.dtype == np.float32 else ""
        rounding = f"raise `gtol` or leave it unset, rescale the variables to similar sizes{widen}"
        return {
            Status.MAX_ITERATIONS: "Raise `maxiter`, rescale the variables to similar sizes, or pass `M`.",
            Status.STAGNATED: f"Rounding or a kink prevents further progress: {rounding}.",
            Status.LINE_SEARCH_FAILED: (
                "No step downhill lowered the objective. Check the gradient (`jax.test_util.check_grads`), "
                f"and that `fun` is smooth and deterministic. If the gradient is already small, {rounding}."
            ),
            Status.UNBOUNDED: "The objective falls without limit. Check its sign, or add a penalty.",
            Status.NON_FINITE: f"The value or the gradient is not finite. Check `x0` and `args`. {_GUARD}",
            Status.INFEASIBLE: _INFEASIBLE,
            Status.BAD_PRECONDITIONER: "`M` must be positive definite, and near the inverse of the Hessian.",
        }.get(status, "")


_FIT_ADVICE = {
    Status.INFEASIBLE: _INFEASIBLE,
    Status.MAX_ITERATIONS: "Raise `maxiter`, or start nearer the fit.",
    Status.STAGNATED: (
        "No step lowers the residuals, though the gradient is above the tolerance. Start elsewhere if an "
        "unknown has run off to where it has no effect. Otherwise loosen `gtol` or leave it unset, check "
        "that `residual` is smooth, and check its gradient (`jax.test_util.check_grads`)."
    ),
    Status.NON_FINITE: f"The residuals or their gradient are not finite. Check `x0` and the data. {_GUARD}",
}


@exportable
@pytree
class LeastSquaresInfo(MinimizeInfo):
    """How a fit ended. `value` is `‖r‖²/2`, and `hvp_evaluations` counts the products with `Jᴴ J`."""

    def _advice_at_x(self, status: Status) -> str:
        return _FIT_ADVICE.get(status, "")
