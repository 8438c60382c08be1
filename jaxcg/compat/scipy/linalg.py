"""`cg` with the signature and results of `scipy.sparse.linalg.cg`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxcg.compat import relay
from jaxcg.compat.signs import made_positive
from jaxcg.core.controls import DEFAULT_RTOL, Budget
from jaxcg.core.info import Status
from jaxcg.core.loop import Watch
from jaxcg.core.staging import Opaque
from jaxcg.core.struct import pytree, static
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.refinement import Problem, refine
from jaxcg.linear._solve.system import System
from jaxcg.linear.cg import cg_for
from jaxcg.operators import Operator, as_operator
from jaxcg.preconditioners._resolve import as_preconditioner


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = DEFAULT_RTOL,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[np.ndarray], object] | None = None,
) -> tuple[np.ndarray, int]:
    """Solve `A x = b` for a Hermitian, definite `A`, in place of `scipy.sparse.linalg.cg`.

    It computes in the precision of `A` and `b`, whatever `jax_enable_x64` says.

    Args:
        A: A dense or sparse matrix, a `LinearOperator`, or a jaxcg operator.
        b: The right-hand side, of shape `(n,)` or `(n, 1)`.
        x0: The start, or `"Mb"` for `M @ b`.
        rtol: The solve converges when `‖b - A x‖ <= max(rtol ‖b‖, atol)` for the recomputed residual. If it
            is left out, it gives way where rounding forbids 1e-5, as in `jaxcg.cg`.
        atol: The absolute tolerance.
        maxiter: The cap on iterations. Ten times the size by default.
        M: An approximate inverse of `A`, in any form that `A` may take; or a name, such as `"auto"`.
        callback: Called as `callback(x)` after each iteration.

    Returns:
        `x` as a NumPy array; and 0 if it converged, or else the number of iterations, at least 1.

    Examples:
        >>> from jaxcg.compat.scipy import cg
        >>> x, info = cg(np.array([[4, 1], [1, 3]]), [1, 2], rtol=1e-12)
        >>> print(11 * x, x.dtype, info)
        [1. 7.] float64 0
    """
    if atol is None or isinstance(atol, str):
        raise ValueError(f"`atol` must be a real, non-negative number, but is {atol!r}. Leave it out for 0.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of `x`, but is {callback!r}.")
    budget = Budget.of(None if rtol is DEFAULT_RTOL else rtol, atol, maxiter).plain()
    if M is None and hasattr(A, "psolve"):
        M = LinearOperator(A.shape, A.psolve, dtype=A.dtype)
    A, b = _matrix(A, "A"), np.asarray(b)
    M = M if M is None or isinstance(M, str) else _matrix(M, "M")
    n = _order(A, M, b)
    dtype = np.result_type(_inexact(getattr(A, "dtype", b.dtype)), _inexact(b.dtype))
    b = _vector(b, "b", n, dtype)
    if isinstance(x0, str) and x0 != "Mb":
        raise ValueError(f"`x0` must be a vector or 'Mb', but is {x0!r}.")
    x0 = x0 if x0 is None or isinstance(x0, str) else _vector(x0, "x0", n, dtype)
    if not b.any():
        return b, 0

    functions: dict[str, Any] = {"callback": callback}
    functions.update(A=functools.partial(_product, A, "A"), M=functools.partial(_product, M, "M"))
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        system = _system(A, M, b)
        if isinstance(x0, str):
            x0 = np.asarray(relay.run(System.precondition, functions, system, b))
        start = jax.device_put((b, x0 if x0 is not None and x0.any() else None))
        watch = Watch() if callback is None else Watch(callback=Opaque(_notify))
        arguments = system, *start, budget, watch
        x, info = relay.run(_solve, functions, *arguments)
        if int(info.status) in _WRONG_SIGNS and int(info.iterations) == 0:
            x, info = relay.run(_solve_with_signs, functions, *arguments)
        return np.array(x), 0 if info.converged else max(int(info.iterations), 1)


_WRONG_SIGNS = (Status.NOT_POSITIVE_DEFINITE, Status.BAD_PRECONDITIONER)


@pytree
class _Relayed:
    """The caller's `LinearOperator`."""

    name: str = static()

    # Each application is costly, so the solver should spare the last one.
    _single_device = True

    def __call__(self, v: jax.Array) -> jax.Array:
        return relay.ask(self.name, v, v)


def _solve(
    system: System, b: jax.Array, x0: Any, budget: Budget, watch: Watch
) -> tuple[jax.Array, LinearInfo]:
    x, outcome = refine(
        Problem(cg_for(system), system, b, x0, budget=budget, watch=watch), batched_in_turn=False
    )
    return x, outcome.info


def _solve_with_signs(system: System, b: jax.Array, *rest: Any) -> tuple[jax.Array, LinearInfo]:
    return _solve(*made_positive(system, b), *rest)


def _notify(x: np.ndarray, info: LinearInfo) -> None:
    relay.answer("callback", x)


def _product(operator: LinearOperator, name: str, v: np.ndarray) -> np.ndarray:
    product = np.asarray(operator.matvec(v))
    if np.iscomplexobj(product) and not np.iscomplexobj(v):
        raise TypeError(f"`{name}` returned complex values in a real system. Give `A` `dtype=complex`.")
    # A copy, since the operator may return the same buffer each time.
    return np.array(product, v.dtype).reshape(v.shape)


def _matrix(A: Any, name: str) -> Any:
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return aslinearoperator(A)
    if isinstance(A, list | tuple | np.ndarray | jax.Array):
        return np.atleast_2d(np.asarray(A))
    if not (hasattr(A, "shape") or isinstance(A, Operator)):
        raise TypeError(
            f"`{name}` must be a matrix or a `LinearOperator`, but is a {type(A).__name__}. Wrap a function "
            "in `scipy.sparse.linalg.LinearOperator`, or give a JAX function to `jaxcg.cg`."
        )
    return A


def _order(A: Any, M: Any, b: np.ndarray) -> int:
    shape = A.shape or (b.size, b.size)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"`A`: expected square matrix, but got shape {shape}. See `jaxcg.cgls`.")
    if getattr(M, "shape", None) not in (None, shape):
        raise ValueError(f"`M`: matrix and preconditioner have different shapes, {shape} and {M.shape}.")
    return shape[0]


def _inexact(dtype: Any) -> np.dtype:
    """Keep single and double precision, and take anything else as double."""
    dtype = np.dtype(dtype)
    return dtype if dtype.char in "fdFD" else np.dtype(complex if dtype.kind == "c" else float)


def _vector(v: Any, name: str, n: int, dtype: np.dtype) -> np.ndarray:
    v = np.asarray(v)
    if v.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"The shapes of A {(n, n)} and {name} {v.shape} are incompatible: `{name}` must be one vector."
        )
    return v.astype(dtype).ravel()


def _system(A: Any, M: Any, b: np.ndarray) -> System:
    def convert(matrix: Any, name: str) -> Any:
        if isinstance(matrix, LinearOperator):
            return _Relayed(name)
        if isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix):
            # Once, not in each product. A real matrix stays real.
            matrix = matrix.astype(b.dtype if np.iscomplexobj(matrix) else b.real.dtype, copy=False)
        return as_operator(matrix, name=name)._for_vectors(b, name)

    operator = convert(A, "A")
    if not isinstance(M, str):
        return System(operator, None if M is None else convert(M, "M"))
    if isinstance(A, LinearOperator):
        raise TypeError(
            f"`M={M!r}` is built from a matrix, but `A` is a `LinearOperator`. Pass `M` as one too."
        )
    return System(operator, as_preconditioner(M, operator, jax.device_put(b)))
