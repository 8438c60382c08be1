"""`cg` with the signature and results of `scipy.sparse.linalg.cg`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxcg.compat.scipy.host_cg import HostSystem, solve
from jaxcg.core.arguments import unmasked
from jaxcg.core.controls import DEFAULT_RTOL, Budget
from jaxcg.core.info import Status
from jaxcg.core.staging import compiled
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.refinement import refine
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

    It computes in the precision of `A` and `b`, whatever `jax_enable_x64` says. With matrices the solve is
    compiled; with a `LinearOperator` or a `callback` it runs in NumPy, in the caller's thread.

    Args:
        A: A dense or sparse matrix, a `LinearOperator`, or a jaxcg operator.
        b: The right-hand side, of shape `(n,)` or `(n, 1)`.
        x0: The start, or `"Mb"` for `M @ b`.
        rtol: The solve converges when `‖b - A x‖ <= max(rtol ‖b‖, atol)` for the recomputed residual. The
            default is 1e-5, and is relaxed if the precision cannot reach that, as in `jaxcg.cg`.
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
    A, b = _matrix(A, "A"), unmasked(b, "b")
    M = M if M is None or isinstance(M, str) else _matrix(M, "M")
    n = _order(A, M, b)
    dtype = np.result_type(_inexact(getattr(A, "dtype", b.dtype)), _inexact(b.dtype))
    b = _vector(b, "b", n, dtype)
    if isinstance(x0, str) and x0 != "Mb":
        raise ValueError(f"`x0` must be a vector or 'Mb', but is {x0!r}.")
    x0 = x0 if x0 is None or isinstance(x0, str) else _vector(x0, "x0", n, dtype)
    if not b.any():
        return b, 0

    if isinstance(M, str):
        M = _named(M, A, b)
    if isinstance(x0, str):
        x0 = b if M is None else _on_host(M, "M", b)(b).copy()
    x0 = x0 if x0 is not None and x0.any() else None
    found = None
    if callback is None and not any(isinstance(a, LinearOperator) for a in (A, M)):
        found = _compiled_solve(A, M, b, x0, budget)
    if found is None:
        system = HostSystem(_on_host(A, "A", b), None if M is None else _on_host(M, "M", b))
        found = solve(system, b, x0, budget, callback)
    x, converged, iterations = found
    return x, 0 if converged else max(iterations, 1)


def _compiled_solve(
    A: Any, M: Any, b: np.ndarray, x0: Any, budget: Budget
) -> tuple[np.ndarray, bool, int] | None:
    """Return the result of `jaxcg.cg`, or None if it gave up on a system where SciPy might go on."""
    with _own_configuration():
        system = System(_operator(A, "A", b), None if M is None else _operator(M, "M", b))
        x, status, iterations, accurate = map(np.array, _solve(system, b, x0, budget))
    # SciPy's complex inner product tolerates a matrix that is not quite Hermitian, and our real one does not.
    final = accurate or (status == Status.MAX_ITERATIONS and b.dtype.kind != "c")
    return (x, status == Status.CONVERGED, int(iterations)) if final else None


@compiled
def _solve(system: System, b: Any, x0: Any, budget: Budget) -> tuple[jax.Array, ...]:
    x, outcome = refine(Problem(cg_for(system), system, b, x0, budget=budget), batched_in_turn=False)
    return x, outcome.info.status, outcome.info.iterations, outcome.accurate


@contextlib.contextmanager
def _own_configuration() -> Iterator[None]:
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        yield


def _on_host(operator: Any, name: str, b: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with a NumPy vector. Its result may be a buffer that the next one overwrites."""
    if isinstance(operator, np.ndarray) or scipy.sparse.issparse(operator):
        matvec = _typed(operator, b).dot
    elif isinstance(operator, LinearOperator):
        matvec = lambda v: operator.matvec(v.copy())
    else:
        with _own_configuration():
            matvec = _own_configuration()(functools.partial(_times, _operator(operator, name, b)))

    def product(v: np.ndarray) -> np.ndarray:
        image = np.asarray(matvec(v))
        if image.dtype == b.dtype:
            return image
        if image.dtype.kind == "c" != b.dtype.kind:
            raise TypeError(f"`{name}` returned complex values in a real system. Give `A` `dtype=complex`.")
        return image.astype(b.dtype)

    return product


def _times(operator: Operator, v: np.ndarray) -> np.ndarray:
    return np.asarray(_apply(operator, v))


@compiled
def _apply(operator: Operator, v: Any) -> jax.Array:
    return operator(v)


def _matrix(A: Any, name: str) -> Any:
    if hasattr(A, "aspreconditioner"):  # A solver of PyAMG's.
        return A.aspreconditioner()
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return aslinearoperator(A)
    if isinstance(A, list | tuple | np.ndarray | jax.Array):
        return np.atleast_2d(unmasked(A, name))
    if not (hasattr(A, "shape") or isinstance(A, Operator)):
        raise TypeError(
            f"`{name}` must be a matrix or a `LinearOperator`, but is a {type(A).__name__}. Wrap a function "
            "in `scipy.sparse.linalg.LinearOperator`, or give a JAX function to `jaxcg.cg`."
        )
    return A


def _order(A: Any, M: Any, b: np.ndarray) -> int:
    shape = A.shape or (b.size, b.size)
    if len(shape) != 2:
        raise ValueError(
            f"`A`: expected 2-D, but got shape {shape}. For a batch, use `jax.vmap` of `jaxcg.cg`."
        )
    if shape[0] != shape[1]:
        raise ValueError(f"`A`: expected square matrix, but got shape {shape}. See `jaxcg.cgls`.")
    if getattr(M, "shape", None) not in (None, shape):
        raise ValueError(f"`M`: matrix and preconditioner have different shapes, {shape} and {M.shape}.")
    return shape[0]


def _inexact(dtype: Any) -> np.dtype:
    """Keep single and double precision, and take anything else as double."""
    dtype = np.dtype(dtype)
    return dtype if dtype.char in "fdFD" else np.dtype(complex if dtype.kind == "c" else float)


def _vector(v: Any, name: str, n: int, dtype: np.dtype) -> np.ndarray:
    v = unmasked(v, name)
    if v.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"The shapes of A {(n, n)} and {name} {v.shape} are incompatible: `{name}` must be one vector."
        )
    return v.astype(dtype).ravel()


def _typed(matrix: Any, b: np.ndarray) -> Any:
    """Convert once, not in each product. A real matrix stays real."""
    return matrix.astype(b.dtype if np.iscomplexobj(matrix) else b.real.dtype, copy=False)


def _operator(matrix: Any, name: str, b: np.ndarray) -> Operator:
    if isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix):
        matrix = _typed(matrix, b)
    return as_operator(matrix, name=name)._for_vectors(b, name)


def _named(name: str, A: Any, b: np.ndarray) -> Operator | None:
    if isinstance(A, LinearOperator):
        raise TypeError(
            f"`M={name!r}` is built from a matrix, but `A` is a `LinearOperator`. Pass `M` as one too."
        )
    with _own_configuration():
        return as_preconditioner(name, _operator(A, "A", b), jax.device_put(b))
