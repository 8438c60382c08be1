"""The caller's `fun`, `jac`, `hess` and `hessp`, called and counted as SciPy does it."""

import math
import multiprocessing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import HessianUpdateStrategy

from jaxcg.compat.scipy.differences import SCHEMES, Differences
from jaxcg.core.arguments import require_function
from jaxcg.core.staging import compiled
from jaxcg.core.struct import pytree
from jaxcg.nonlinear._run.objective import Objective

DIFFERENCES = tuple(SCHEMES)


class Functions:
    """Evaluates and counts as SciPy does.

    A function is first called with a NumPy array. Only if it answers with a JAX array, and there is no `jac`,
    is it traced for exact derivatives: tracing would skip the side effects of a NumPy function.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Any,
        name: str,
        options: Mapping[str, Any],
        limits: Any,
    ) -> None:
        _check_forms(fun, jac, hess, hessp)
        self._args, self._map = args, options.get("workers")
        self._counts = {"nfev": 0, "njev": 0, "nhev": 0}
        paired, self._fun = jac is True, _Remembered(_WithArguments(fun, args))
        first = _first(self._fun(x0), paired)
        self.precision = _precision(first)
        if not jac and isinstance(first, jax.Array) and (traced := _Traced.of(fun, x0, args)):
            self._fun, paired, hessp = _Remembered(traced.evaluate), True, hessp or traced.product
        self._paired, jac = paired, (lambda x, *_: self._fun(x)[1]) if paired else jac

        if name in ("newton-cg", "trust-ncg") and not callable(jac):
            raise ValueError(f"Jacobian is required for method {name!r}. Pass `jac`, or write `fun` in JAX.")
        if name == "trust-ncg" and hess is None and hessp is None:
            raise ValueError(
                "Either the Hessian or the Hessian-vector product is required for method 'trust-ncg'. "
                "Pass `hess` or `hessp`; `hess='2-point'` takes differences of `jac`."
            )
        # The default step of 1.5e-8 would vanish in a float32 value, and pass for a zero gradient.
        double = self.precision <= np.finfo(float).eps
        step = options.get("eps", np.finfo(float).eps ** 0.5 if double else None)
        relative_step = options.get("finite_diff_rel_step")
        if name == "newton-cg" and hess is None and hessp is None:
            hess, relative_step = "2-point", step
        self._jac: Any = jac or "2-point"
        self._hess, self._hessp, self.has_hessian = hess, hessp if hess is None else None, callable(hess)
        self._differences = Differences(
            self._jac, self.precision, None if jac else step, relative_step, limits
        )
        self._value, self._gradient = _Remembered(self._new_value), _Remembered(self._new_gradient)
        self.hessian = _Remembered(self._new_hessian)
        self._last_gradient: tuple[np.ndarray, np.ndarray] | None = None
        if isinstance(hess, HessianUpdateStrategy):
            hess.initialize(x0.size, "hess")

    def counts(self) -> dict[str, int]:
        """Return the evaluations so far, under SciPy's names."""
        return dict(self._counts)

    def value(self, x: np.ndarray) -> np.ndarray:
        """Return the objective."""
        return self._value(x)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective and its gradient. Where the objective is not finite, `jac` is not called."""
        value = self._value(x)
        return value, self._gradient(x) if math.isfinite(value) else x * np.nan

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the Hessian at `x` times `v`."""
        if self._hessp is not None:
            self._counts["nhev"] += 1
            return _real(self._hessp(x.copy(), v.copy(), *self._args), "hessp", x.shape)
        if isinstance(self._hess, str):
            gradients = lambda points: map(self._call_jac, points)
            differences = self._differences._replace(scheme=self._hess)
            return differences.directional(gradients, x, self._gradient(x), v)
        return _real((self.hessian(x) if self.has_hessian else self._hess).dot(v.copy()), "hess", x.shape)

    def _new_value(self, x: np.ndarray) -> np.ndarray:
        self._counts["nfev"] += 1
        value = _first(self._fun(x), self._paired)
        if np.size(value) != 1:
            raise ValueError(
                f"The user-provided objective function must return a scalar value, but `fun` returns shape "
                f"{np.shape(value)}."
            )
        return _real(value, "fun", ())

    def _new_gradient(self, x: np.ndarray) -> np.ndarray:
        if callable(self._jac):
            grad = _real(self._call_jac(x.copy()), "jac", x.shape)
        else:
            self._counts["njev"] += 1
            grad = self._differences.gradient(self._values, x, self._value(x))
        if isinstance(self._hess, HessianUpdateStrategy) and self._last_gradient is not None:
            self._hess.update(x - self._last_gradient[0], grad - self._last_gradient[1])
        self._last_gradient = x, grad
        return grad

    def _new_hessian(self, x: np.ndarray) -> Any:
        self._counts["nhev"] += 1
        H = self._hess(x, *self._args)
        H = H if hasattr(H, "tocsr") or hasattr(H, "matvec") else np.atleast_2d(np.asarray(H))
        if H.shape != x.shape * 2:
            raise ValueError(f"`hess` must return shape {x.shape * 2}, but returns {H.shape}.")
        return H

    def _call_jac(self, x: np.ndarray) -> np.ndarray:
        self._counts["njev"] += 1
        return np.asarray(self._jac(x, *self._args))

    def _values(self, points: Iterable[np.ndarray]) -> list[Any]:
        if isinstance(self._map, int) and self._map != 1:
            with multiprocessing.Pool(None if self._map == -1 else self._map) as pool:
                values = pool.map(self._fun.fun, points)
        else:
            values = list((self._map if callable(self._map) else map)(self._fun.fun, points))
        self._counts["nfev"] += len(values)
        return [np.reshape(value, ()) for value in values]


class _WithArguments(NamedTuple):
    """`fun(x, *args)` as a function of `x` that can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.fun(x, *self.args)


class _Remembered:
    """A function that keeps its last result: a refused step returns to the same point."""

    def __init__(self, fun: Any) -> None:
        self.fun = fun
        self._key: bytes | None = None

    def __call__(self, x: np.ndarray) -> Any:
        if (key := x.tobytes()) != self._key:
            self._result, self._key = self.fun(x.copy()), key
        return self._result


def _first(result: Any, paired: bool) -> Any:
    """Return the value, from a result of `fun` that holds the gradient too if `paired`."""
    if paired and not (isinstance(result, tuple | list) and len(result) >= 2):
        raise TypeError("With `jac=True`, `fun` must return the pair `(value, gradient)`.")
    if (value := result[0] if paired else result) is None:
        raise ValueError("`fun` must return a scalar, but returns None. Is its `return` missing?")
    return value


@pytree
class _Traced:
    """The derivatives of a function that is written in JAX."""

    objective: Objective

    @classmethod
    def of(cls, fun: Callable[..., Any], x: np.ndarray, args: tuple[Any, ...]) -> "_Traced | None":
        try:
            traced = cls(Objective.of(fun, jax.device_put(x), args))
            jax.eval_shape(traced.evaluate, x)
        except Exception:  # It has just run on an array, so whatever it raises now is a refusal of tracers.
            return None
        return traced

    def evaluate(self, x: np.ndarray, *args: Any) -> tuple[jax.Array, jax.Array]:
        return jax.device_get(_evaluate(self.objective, jax.device_put(x)))

    def product(self, x: np.ndarray, v: np.ndarray, *args: Any) -> jax.Array:
        return jax.device_get(_product(self.objective, *jax.device_put((x, v))))


@compiled
def _evaluate(objective: Objective, x: Any) -> tuple[jax.Array, jax.Array]:
    point = objective.evaluate(x)
    return point.value, point.grad


@compiled
def _product(objective: Objective, x: Any, v: Any) -> jax.Array:
    return objective.hessian(x)(v)


def _check_forms(fun: Any, jac: Any, hess: Any, hessp: Any) -> None:
    by_differences = lambda form: isinstance(form, str) and form in DIFFERENCES
    require_function(fun, "fun")
    if not (jac is None or isinstance(jac, bool) or callable(jac) or by_differences(jac)):
        raise ValueError(f"`jac` must be a function, a bool or one of {DIFFERENCES}, but is {jac!r}.")
    if not (
        hess is None or callable(hess) or by_differences(hess) or isinstance(hess, HessianUpdateStrategy)
    ):
        raise ValueError(
            f"`hess` must be a function, a `HessianUpdateStrategy` or one of {DIFFERENCES}. "
            "For a constant matrix, write `lambda x, *args: H`."
        )
    if not (hessp is None or callable(hessp)):
        raise ValueError(f"`hessp` must be a function of `(x, p, *args)`, but is {hessp!r}.")


def _precision(value: Any) -> float:
    dtype = getattr(value, "dtype", None)
    rounded = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, np.floating) and dtype.itemsize < 8
    return float(jnp.finfo(dtype if rounded else np.float64).eps)


def _real(result: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a float64 copy: the function may return the same buffer each time."""
    result = np.asarray(result)
    if result.size != math.prod(shape) or result.dtype.kind == "c" or result.flat[0] is None:
        raise ValueError(
            f"`{name}` must return reals of shape {shape}, but returns {result.dtype} of {result.shape}."
        )
    return result.astype(float).reshape(shape)
