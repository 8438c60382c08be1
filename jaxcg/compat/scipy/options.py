"""SciPy's methods and options, as our methods and the tests that end them."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxcg.core.arguments import nonnegative, positive_count
from jaxcg.line_search import StrongWolfe
from jaxcg.nonlinear.baselines.bfgs import BFGS
from jaxcg.nonlinear.lbfgs import LBFGS
from jaxcg.nonlinear.method import Method
from jaxcg.nonlinear.minimize import METHODS
from jaxcg.nonlinear.newton_cg import NewtonCG
from jaxcg.nonlinear.trust_region import TrustRegionCG

_COMMON = {"maxiter", "disp", "return_all", "workers"}
_FIRST_ORDER = _COMMON | {"gtol", "norm", "eps", "finite_diff_rel_step", "c1", "c2"}
_WITH_BOUNDS = _COMMON | {"gtol", "ftol", "maxfun", "eps", "finite_diff_rel_step"}
# These tune the inner workings of SciPy's TNC, and have no effect here.
_OF_TNC = {"scale", "offset", "maxCGit", "eta", "stepmx", "accuracy", "minfev", "rescale", "mesg_num"}
BOUNDED = ("l-bfgs-b", "tnc")
_KNOWN = {
    "l-bfgs-b": _WITH_BOUNDS | {"maxcor", "maxls", "iprint"},
    "tnc": _WITH_BOUNDS | _OF_TNC | {"xtol"},
    "cg": _FIRST_ORDER,
    "bfgs": _FIRST_ORDER | {"xrtol", "hess_inv0"},
    "newton-cg": _COMMON | {"xtol", "eps", "c1", "c2"},
    # SciPy takes the last two from every trust-region method, and this one does not use them.
    "trust-ncg": _COMMON
    | {"gtol", "initial_trust_radius", "max_trust_radius", "eta", "inexact", "subproblem_maxiter"},
}
_SET_BY_TOL = {"newton-cg": ("xtol",), "l-bfgs-b": ("ftol", "gtol"), "tnc": ("xtol", "ftol", "gtol")}
# The default cap of L-BFGS-B, on iterations and on evaluations.
_MOST_CALLS = 15_000


class Settings(NamedTuple):
    """What a call asks for, with SciPy's defaults filled in."""

    name: str
    method: Method
    maxiter: float
    gtol: float
    norm: float
    xtol: float | None  # on the mean change in an entry
    xrtol: float
    hess_inv0: np.ndarray | None
    ftol: float = 0.0  # on the relative change in the value
    maxfun: float = math.inf

    @classmethod
    def of(cls, name: str, options: Mapping[str, Any], n: int) -> "Settings":
        """Check `options` for the method `name`, which has been through `method_name`."""
        if name in BOUNDED:
            return cls._bounded(name, options, n)
        trust, newton = name == "trust-ncg", name == "newton-cg"
        maxiter = options.get("maxiter")
        return cls(
            name,
            _trust_region(options) if trust else _searching(name, options),
            maxiter=200 * n if maxiter is None else float(maxiter),
            gtol=0.0 if newton else _tolerance(options, "gtol", 1e-4 if trust else 1e-5),
            norm=2 if trust else options.get("norm", math.inf),
            xtol=_tolerance(options, "xtol", 1e-5) if newton else None,
            xrtol=_tolerance(options, "xrtol", 0.0),
            hess_inv0=_inverse_hessian(options.get("hess_inv0"), n),
        )

    @classmethod
    def _bounded(cls, name: str, options: Mapping[str, Any], n: int) -> "Settings":
        # For TNC, a negative number or None stands for the default.
        unset = lambda key, value: (
            value is None or (name == "tnc" and key in _SET_BY_TOL["tnc"] and value < 0)
        )
        given = {key: value for key, value in options.items() if not unset(key, value)}
        search = StrongWolfe(c2=0.9, max_steps=positive_count(given.get("maxls", 40), "maxls"))
        tnc = name == "tnc"
        return cls(
            name,
            LBFGS(positive_count(given.get("maxcor", 10), "maxcor"), search),
            maxiter=float(given.get("maxiter", _MOST_CALLS)),
            gtol=_tolerance(given, "gtol", 1e-6 if tnc else 1e-5),
            norm=math.inf,
            xtol=None,
            xrtol=_tolerance(given, "xtol", np.finfo(float).eps ** 0.5 if tnc else 0.0),
            hess_inv0=None,
            ftol=_tolerance(given, "ftol", 0.0 if tnc else 1e7 * np.finfo(float).eps),
            maxfun=float(given.get("maxfun", _MOST_CALLS)),
        )


def method_name(method: Any) -> str:
    """Return the name in lower case, or refuse it."""
    name = "bfgs" if method is None else method.lower() if isinstance(method, str) else None
    if name not in _KNOWN:
        raise ValueError(
            f"Unknown solver {method!r}: `method` must be 'CG', 'BFGS', 'L-BFGS-B', 'TNC', 'Newton-CG' or "
            "'trust-ncg'. `jaxcg.minimize` has more methods."
        )
    return name


def known_options(name: str, options: Mapping[str, Any] | None, tol: Any) -> dict[str, Any]:
    """Return the options that the method has, `tol` among them, and warn of the rest."""
    given = dict(options or {})
    if tol is not None:
        for key in _SET_BY_TOL.get(name, ("gtol",)):
            given.setdefault(key, nonnegative(tol, "tol"))
    if unknown := [str(key) for key in given if key not in _KNOWN[name]]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    return {key: value for key, value in given.items() if key in _KNOWN[name]}


def _tolerance(options: Mapping[str, Any], key: str, default: float) -> float:
    value = nonnegative(options.get(key), key)
    return default if value is None else value


def _searching(name: str, options: Mapping[str, Any]) -> Method:
    c1, c2 = float(options.get("c1", 1e-4)), float(options.get("c2", 0.4 if name == "cg" else 0.9))
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 < c2 < 1, but are {c1} and {c2}.")
    method: Any = {"cg": METHODS["cg"], "bfgs": BFGS(), "newton-cg": NewtonCG()}[name]
    # The default search of "cg" assumes an exact gradient, and finite differences are too noisy for it.
    return dataclasses.replace(method, line_search=StrongWolfe(c1, c2))


def _trust_region(options: Mapping[str, Any]) -> Method:
    initial, largest = options.get("initial_trust_radius", 1.0), options.get("max_trust_radius", 1000.0)
    if not 0 < initial < largest:
        raise ValueError(
            "The radii must satisfy 0 < `initial_trust_radius` < `max_trust_radius`, "
            f"but are {initial} and {largest}."
        )
    if not 0 <= (eta := options.get("eta", 0.15)) < 0.25:
        raise ValueError(f"`eta` must be at least 0 and below 0.25, but is {eta}.")
    return TrustRegionCG(initial_radius=float(initial), max_radius=float(largest), eta=float(eta))


def _inverse_hessian(H: Any, n: int) -> np.ndarray | None:
    if H is None:
        return None
    H = np.array(H, float)
    if H.shape != (n, n):
        raise ValueError(f"`hess_inv0` must have shape {(n, n)}, but has {H.shape}.")
    # That of an earlier result is symmetric only up to rounding.
    symmetric = np.isfinite(H).all() and np.abs(H - H.T).max() <= 1e-8 * np.abs(H).max()
    if not (symmetric and np.linalg.eigvalsh(H)[0] > 0):
        raise ValueError(
            "'hess_inv0' matrix isn't positive definite. Leave it out, or pass a symmetric one that is."
        )
    return (H + H.T) / 2
