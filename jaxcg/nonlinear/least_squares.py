"""`least_squares`: the fit of a nonlinear model."""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcg.core.arguments import as_vector, nonnegative, public_solver
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import Space
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.nonlinear import fitting
from jaxcg.nonlinear._run.driver import controls, drive
from jaxcg.nonlinear._run.objective import Bound
from jaxcg.nonlinear._run.residuals import Residual, check_residuals
from jaxcg.nonlinear._steps.truncated_newton import check_inner
from jaxcg.nonlinear.fitting import LeastSquaresInfo
from jaxcg.nonlinear.levenberg_marquardt import LevenbergMarquardt
from jaxcg.preconditioners._resolve import fitted

# From a poor start, a fit of three unknowns can take thousands of steps along one valley.
DEFAULT_MAXITER = 10_000


@public_solver
def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    gtol: Scalar | None = None,
    maxiter: int | jax.Array | None = None,
    has_aux: bool = False,
    M: Any = None,
    inner_rtol: Scalar | None = None,
    inner_maxiter: int | jax.Array | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LeastSquaresInfo]:
    """Find a local minimum of `‖residual(x, *args)‖²/2`, by Levenberg-Marquardt with CG inside.

    The Jacobian `J` is never formed, and the units of the unknowns and of the residuals do not matter.
    Derivatives of `x`, `info.value` and `info.aux` in `args` and in whatever `residual` closes over follow
    from `Jᴴ r = 0`, to any order.

    Args:
        residual: Returns an array or any pytree, real or complex.
        x0: The start: an array or any pytree. Integers become the default float.
        args: Further arguments of `residual`, of any type. What is not a tuple is a single argument.
        gtol: An absolute tolerance on `max|Jᴴ r|`. By default each entry must be negligible beside its column
            of `J`, and the run goes on until the unknowns stop changing.
        maxiter: The cap on steps, 10,000 by default.
        has_aux: Whether `residual` returns `(residuals, aux)`. `info.aux` is then the aux at `x`.
        M: An approximate inverse of `Jᴴ J`, to use in CG in place of the scaling of the columns.
        inner_rtol: The relative tolerance of CG: by default rounding for up to 100 unknowns, and 0.01 for
            more.
        inner_maxiter: Its cap. About ten times the size by default.
        history: True to record values and gradient norms in `info.history`; `"iterates"` adds `x`.
        progress: Whether to show a progress bar.
        callback: Called on the host as `callback(x, info)` after each step.
        check: Whether to raise if the fit, or the solve of a derivative, fails.
        axis_name: The `shard_map` axis or axes that the residuals or the unknowns span.
        derivative_rtol: The tolerance of a derivative's solve: 1e-10 in float64, else that of `cg`.
        derivative_maxiter: Its cap. Ten times the size by default, whatever `maxiter` is.

    Returns:
        The best point found, with the structure, dtypes and sharding of `x0`, and a `LeastSquaresInfo`.

    Examples:
        >>> t = jnp.arange(5.0)
        >>> residual = lambda p, y: p["size"] * jnp.exp(-p["rate"] * t) - y
        >>> p, info = jaxcg.least_squares(residual, {"size": 1.0, "rate": 1.0}, (300 * 0.5**t,))
        >>> print(f"{p['size']:.1f} {p['rate']:.3f}", info.converged)
        300.0 0.693 True

    Reference:
        Transtrum and Sethna, "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
        minimization" (2012).
    """
    if callable(x0) and not callable(residual):
        raise TypeError("`residual` and `x0` are swapped. Call `least_squares(residual, x0)`.")
    x0 = as_vector(x0, "x0")
    bound = Bound.of(residual, x0, args, has_aux, "residual")
    check_residuals(bound.output, has_aux)
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    problem = fitting.Problem(
        Residual(bound, Space(axis_name=axis_name), fitted(M, x0, "x0")),
        LevenbergMarquardt(*check_inner(inner_rtol, inner_maxiter)),
        nonnegative(gtol, "gtol"),
        **controls(x0, maxiter, (history, progress, callback), (derivative_rtol, derivative_maxiter)),
    )
    return drive(fitting.solution, problem, check)
