"""What the solvers for a matrix without symmetry share, besides the shared solve."""

from typing import Any, ClassVar

from jaxcg.core.info import Status
from jaxcg.core.struct import exportable, pytree
from jaxcg.linear._solve.info import NON_FINITE_ADVICE, LinearInfo
from jaxcg.linear._solve.recurrence import Recurrence


class GeneralRecurrence(Recurrence):
    """A method for any regular `A`, preconditioned on the right. So its residual is that of `A x = b`."""

    may_be_scaled, definite, symmetric = True, False, False

    def describe(self, info: LinearInfo, memory: Any) -> "GeneralInfo":
        return GeneralInfo(**vars(info))


@exportable
@pytree
class GeneralInfo(LinearInfo):
    """How `bicgstab` or `gmres` ended."""

    _advice_by_status: ClassVar[dict[Status, str]] = {
        Status.MAX_ITERATIONS: (
            "Raise `maxiter`, or pass an `M` that approximates the inverse of `A`. "
            "Check that `A` is linear, and not singular."
        ),
        Status.STAGNATED: (
            "The residual has stopped falling. If it is near its rounding error, loosen `rtol`{precision}. "
            "Otherwise pass a better `M`, or use `jaxcg.gmres` with a larger `restart`. If `A` is singular "
            "and `b` is not in its range, use `jaxcg.cgls` for least squares."
        ),
        Status.BREAKDOWN: (
            "BiCGStab divided by zero or diverged, also after new starts. That happens if `A` or `M` is "
            "singular, or if the eigenvalues lie near the imaginary axis. Use `jaxcg.gmres`."
        ),
        Status.NON_FINITE: NON_FINITE_ADVICE,
    }
