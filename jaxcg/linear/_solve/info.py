"""What a linear solve reports."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxcg.core.info import Info, Status, at_element
from jaxcg.core.struct import PyTree, exportable, pytree

_SYMMETRY = "Check that `A` is symmetric (both triangles stored)"
_OTHERWISE = "If it is not, use `jaxcg.gmres` or `jaxcg.bicgstab`, or `mask` for the rows of a boundary."
_NOT_SYMMETRIC = (
    "`A` is not symmetric (Hermitian), or not linear, so CG cannot solve this system. Use `jaxcg.gmres` or "
    "`jaxcg.bicgstab`. If only one triangle is stored, add the other. If rows of the identity hold boundary "
    "values, pass `mask`."
)

_REDUCED_PRECISION = (
    "If a function multiplies float32 matrices, a GPU rounds their entries to TF32 by default, and a TPU to "
    "bfloat16: solve under `jax.default_matmul_precision('highest')`. If it computes in bfloat16 or float16 "
    "itself, let it compute in float32."
)
NON_FINITE_ADVICE = (
    "Look for a NaN or an infinity in `A`, `b`, `x0` and `M`. If there is none, a product overflowed: "
    "rescale the system."
)

_ADVICE = {
    Status.MAX_ITERATIONS: (
        "Raise `maxiter`, or precondition: `M='auto'`, or an `M` that approximates the inverse of `A`, not "
        f"`A` itself. {_SYMMETRY} and linear. {_OTHERWISE}"
    ),
    Status.STAGNATED: (
        "Rounding errors keep the residual from falling further. Loosen `rtol`{precision}. "
        f"Pass `null_space` if `A` is singular. {_SYMMETRY} and linear. {_OTHERWISE}"
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "`A` has a direction of zero or negative curvature. If it is negative definite, negate `A` and `b`. "
        "If it is singular, pass `null_space`; if it is indefinite, use `jaxcg.minres`. "
        f"{_SYMMETRY}. {_OTHERWISE}"
    ),
    Status.BAD_PRECONDITIONER: (
        "`M` is not positive definite. It must be symmetric and approximate the inverse of `A`; "
        "try `M='auto'`."
    ),
    Status.NON_FINITE: f"{NON_FINITE_ADVICE} {_SYMMETRY}.",
}


@exportable
class LinearHistory(NamedTuple):
    """The residual norm at each iteration, and the iterate if `history="iterates"`."""

    residual_norm: jax.Array
    x: PyTree


@exportable
@pytree
class LinearInfo(Info):
    """How a linear solve ended.

    Attributes:
        residual_norm: `‖b - A x‖`, recomputed at the returned `x`.
        null_space_norm: The norm of the part of `b` that `null_space` removed; None without one.
        spectrum: A `Spectrum`, or None unless `spectrum=True`.
        recycler: The `Recycler` for the next solve, or None unless `deflate` was one.
        asymmetric: Whether a failed `cg` found that `A` is not symmetric. False does not prove that it is.
            None where that is not tested.
    """

    residual_norm: jax.Array
    null_space_norm: jax.Array | None = None
    spectrum: Any = None
    recycler: Any = None
    # By keyword only, so that the fields of subclasses keep their positions.
    asymmetric: jax.Array | None = dataclasses.field(default=None, kw_only=True)

    _figures: ClassVar[tuple[str, ...]] = ("residual_norm",)
    _advice_by_status: ClassVar[dict[Status, str]] = _ADVICE

    def _record(self, x: PyTree) -> LinearHistory:
        return LinearHistory(self.residual_norm, x)

    def _advice(self, status: Status, element: tuple[int, ...]) -> str:
        if (
            self.asymmetric is not None
            and status != Status.CONVERGED
            and at_element(self.asymmetric, element)
        ):
            return _NOT_SYMMETRIC
        single = self.residual_norm.dtype == np.float32
        precision = ", or use float64 with `jax.config.update('jax_enable_x64', True)`" if single else ""
        parts = [self._advice_by_status.get(status, "").format(precision=precision)]
        # Such rounding may also make a positive definite operator look indefinite.
        if single and status in (Status.STAGNATED, Status.NOT_POSITIVE_DEFINITE):
            parts.append(_REDUCED_PRECISION)
        if self.null_space_norm is not None:
            parts.append(
                f"`null_space` removed a part of `b` of norm {at_element(self.null_space_norm, element):.4g}."
            )
        if self.spectrum is not None:
            parts.append(self.spectrum._advice(status, element))
        return " ".join(filter(None, parts))
