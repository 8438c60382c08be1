"""`minimize` with the signature and results of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from jaxcg.compat.scipy.bounds import limits_of
from jaxcg.compat.scipy.functions import Functions
from jaxcg.compat.scipy.options import BOUNDED, Settings, known_options, method_name
from jaxcg.compat.scipy.stepping import Ending, Iterate, Outcome, iterate
from jaxcg.core.arguments import unmasked

_SECOND_ORDER = ("newton-cg", "trust-ncg")
_UNUSED = ("Hessian information (hess)", "Hessian-vector product information (hessp)")
_TNC_STATUS = {Ending.MAXITER: 3, Ending.MAXFUN: 3, Ending.STUCK: 4, Ending.UNBOUNDED: 4, Ending.NAN: 4}
_REPORTED = {
    "nit": "Iterations",
    "nfev": "Function evaluations",
    "njev": "Gradient evaluations",
    "nhev": "Hessian evaluations",
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., object] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, within any `bounds`, in place of `scipy.optimize.minimize`.

    The functions are called with float64 NumPy arrays, in the caller's thread and JAX configuration, and need
    not be traceable. For an objective written in JAX, `jaxcg.minimize` compiles the whole run and is much
    faster.

    Args:
        fun: The objective.
        x0: The start: a real scalar or vector.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
        method: `"CG"`, `"BFGS"` (the default), `"Newton-CG"` or `"trust-ncg"`; with bounds, `"L-BFGS-B"` (the
            default) or `"TNC"`.
        jac: The gradient as a function; True if `fun` returns it too; or `"2-point"`, `"3-point"` or `"cs"`.
            Without it, JAX differentiates a `fun` that is written in JAX, and any other gets differences.
        hess: A function that returns a dense or sparse matrix or a `LinearOperator`; the name of a
            difference scheme; or a `scipy.optimize.HessianUpdateStrategy`.
        hessp: `hessp(x, p, *args)`, which serves if `hess` is not given.
        bounds: A `scipy.optimize.Bounds`, or a `(min, max)` pair for each unknown, with None for no bound.
        constraints: Refused unless empty.
        tol: The default of the option `gtol`; for Newton-CG, of `xtol`.
        callback: `callback(x)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        options: Those that SciPy documents for the method, with its defaults.

    Returns:
        A `scipy.optimize.OptimizeResult`, with the fields that SciPy gives for the method.

    Examples:
        >>> from scipy.optimize import rosen, rosen_der
        >>> from jaxcg.compat.scipy import minimize
        >>> result = minimize(rosen, [-1.2, 1.0], method="CG", jac=rosen_der, tol=1e-10)
        >>> print(result.x.round(8), result.success)
        [1. 1.] True
    """
    if callable(method):
        return scipy.optimize.minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    method = "L-BFGS-B" if method is None and bounds is not None else method
    x0, name = _start(x0), method_name(method)
    _refuse_constraints(name, bounds, constraints)
    limits = limits_of(bounds, x0.size) if name in BOUNDED else None
    x0 = x0 if limits is None else np.clip(x0, *limits)
    options = known_options(name, options, tol)
    settings = Settings.of(name, options, x0.size)
    if name not in _SECOND_ORDER:
        for given, what in zip((hess, hessp), _UNUSED, strict=True):
            if given is not None:
                warnings.warn(f"Method {method or 'BFGS'} does not use {what}.", RuntimeWarning, stacklevel=2)
        hess = hessp = None
    observer = _Observer(callback, [x0.copy()] if options.get("return_all") else None)

    args = args if isinstance(args, tuple) else (args,)
    functions = Functions(fun, x0, args, jac, hess, hessp, name, options, limits)
    result = _result(name, iterate(settings, functions, x0, limits, observer), functions)
    if observer.iterates is not None:
        result.allvecs = observer.iterates
    if options.get("disp"):
        _display(result, RuntimeWarning if name == "trust-ncg" else OptimizeWarning)
    return result


def method(name: str = "CG") -> Callable[..., OptimizeResult]:
    """Return a `method` for `scipy.optimize.minimize` itself, and so for code that calls it.

    Args:
        name: One that `minimize` takes.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> print(minimize(rosen, [-1.2, 1.0], method=jaxcg.compat.scipy.method("CG")).x.round(3))
        [1. 1.]
    """
    method_name(name)
    return functools.partial(_as_method, name)


def _as_method(name: str, fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> OptimizeResult:
    # SciPy passes its own arguments and the method's options together, as keywords.
    keys = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    arguments = {key: options.pop(key) for key in keys if key in options}
    return minimize(fun, x0, args, name, **arguments, options=options)


def _refuse_constraints(name: str, bounds: Any, constraints: Any) -> None:
    if not (constraints is None or (isinstance(constraints, list | tuple | dict) and not constraints)):
        raise ValueError(
            "`constraints` cannot be honoured: jaxcg has only `bounds`. Change variables so that no others "
            "are needed, or use `scipy.optimize.minimize`."
        )
    if bounds is not None and name not in BOUNDED:
        raise ValueError(f"Method {name!r} cannot honour `bounds`. Use 'L-BFGS-B' or 'TNC'.")


def _start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(unmasked(x0, "x0"))
    if x0.ndim != 1:
        raise ValueError(f"'x0' must only have one dimension. It has shape {x0.shape}: flatten it.")
    if not x0.size:
        raise ValueError("`x0` is empty. Pass at least one unknown.")
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real. `jaxcg.minimize` takes complex variables.")
    return x0.astype(float)


class _Observer:
    """Keeps the iterates if there is a list for them, and calls `callback` in the way that it expects."""

    def __init__(self, callback: Callable[..., object] | None, iterates: list[np.ndarray] | None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function, but is {callback!r}.")
        self._callback, self.iterates = callback, iterates
        self._takes_result = callback is not None and _parameters(callback) == {"intermediate_result"}

    def __call__(self, state: Iterate) -> bool:
        if self.iterates is not None:
            self.iterates.append(np.array(state.x))
        if self._callback is None:
            return False
        try:
            if self._takes_result:
                self._callback(
                    intermediate_result=OptimizeResult(x=np.array(state.x), fun=np.float64(state.value))
                )
            else:
                self._callback(np.array(state.x))
        except StopIteration:
            return True
        return False


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()


def _result(name: str, run: Outcome, functions: Functions) -> OptimizeResult:
    state, (status, message) = run.state, run.ending.value
    result = OptimizeResult(
        x=np.array(state.x),
        fun=np.float64(state.value),
        jac=np.array(state.grad),
        nit=run.iterations,
        status=status,
        success=status == 0,
        message=message,
    )
    if name == "bfgs":
        result.hess_inv = np.array(state.H)
    if name == "l-bfgs-b":
        result.hess_inv = _inverse_hessian(run.recent)
    if name == "tnc":
        result.status = _TNC_STATUS.get(run.ending, result.status)
    if name == "trust-ncg" and functions.has_hessian:
        result.hess = functions.hessian(result.x.copy())
    result.update(functions.counts())
    if name not in _SECOND_ORDER:
        del result["nhev"]
    return result


def _inverse_hessian(states: list[Iterate]) -> LbfgsInvHessProduct:
    s, y = (np.diff(path, axis=0) for path in ([a.x for a in states], [a.grad for a in states]))
    curved = np.sum(s * y, axis=1) > 0
    return LbfgsInvHessProduct(s[curved], y[curved])


def _display(result: OptimizeResult, category: type[Warning]) -> None:
    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, category, stacklevel=3)
    lines = [f"Current function value: {result.fun:f}"]
    lines += [f"{label}: {result[key]}" for key, label in _REPORTED.items() if key in result]
    print("\n".join(" " * 9 + line for line in lines))
