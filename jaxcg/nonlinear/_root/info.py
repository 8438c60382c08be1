"""What `root` reports."""

import jax
import numpy as np

from jaxcg.core.info import Info, Status
from jaxcg.core.struct import PyTree, exportable, pytree
from jaxcg.linear._solve.info import LinearHistory

_ADVICE = {
    Status.MAX_ITERATIONS: (
        "Raise `maxiter`, start nearer a root, or pass an `M` that approximates the inverse of the Jacobian."
    ),
    Status.STAGNATED: (
        "No step lowers the residual any further. If it is near its rounding error, loosen `rtol` or leave "
        "it unset{precision}. Otherwise `x` is near a local minimum of the residual, which is no root, or "
        "the linear solves fail: start elsewhere, or pass `M`. Check that a root exists, and that `fun` is "
        "smooth."
    ),
    Status.NON_FINITE: (
        "`fun`, its Jacobian or `M` is not finite. Check `x0` and `args`, and look for a `sqrt`, `log`, "
        "`norm`, division or power at zero."
    ),
}


@exportable
@pytree
class RootInfo(Info):
    """How `root` ended. `iterations` counts the Newton steps.

    Attributes:
        residual_norm: `‖fun(x, *args)‖` at the returned `x`.
        aux: The function's second output there, or None.
        function_evaluations: Evaluations of `fun`, besides a linearisation and one for the test in each step.
        inner_iterations: The iterations of all linear solves; 0 if the Jacobian was formed.
    """

    residual_norm: jax.Array
    aux: PyTree
    function_evaluations: jax.Array
    inner_iterations: jax.Array

    _figures = ("residual_norm",)

    def _record(self, x: PyTree) -> LinearHistory:
        return LinearHistory(self.residual_norm, x)

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        precision = ", or use float64 (`jax_enable_x64`)" if self.residual_norm.dtype == np.float32 else ""
        return _ADVICE.get(status, "").format(precision=precision)
