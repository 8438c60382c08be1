"""Whatever the caller has, as an operator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, unmasked
from jaxcg.core.struct import PyTree
from jaxcg.operators.base import Operator
from jaxcg.operators.boundary import boundary_of_dense
from jaxcg.operators.dense import Dense
from jaxcg.operators.function import Function
from jaxcg.operators.host import Host
from jaxcg.operators.probing.stored import pattern_of, stored
from jaxcg.operators.sparse.build import build
from jaxcg.operators.sparse.formats import entries_of, is_instance


def as_operator(
    A: Any, like: PyTree | None = None, sparsity: Any = None, *, name: str = "A", backend: str | None = None
) -> Operator:
    """Return `A` as an operator: a linear map that is a pytree, and so can be an argument of `jit`.

    A sparse matrix is copied into the layout that suits its pattern. The solvers do this themselves, but
    converting once spares each call the copy. Convert outside `jit` where you can: a BCOO or BCSR with traced
    indices has no known pattern, and is multiplied entry by entry, several times more slowly.

    Args:
        A: A dense matrix (array, `np.matrix` or nested lists), a SciPy sparse matrix of any format, a BCOO,
            a BCSR, a linear function, or an operator. A SciPy `LinearOperator` or a PyAMG solver is applied
            on the host, through a callback.
        like: An example vector, for a function with a `sparsity`.
        sparsity: The pattern of a function: what `jaxcg.sparsity` returns, any sparse matrix, or an array of
            booleans. The result is then the stored matrix, which acts on flat vectors in the order of
            `ravel_pytree`. Its entries are read in a few products, also under `jit`, and are differentiable.
            If the function has entries outside the pattern, that is an error; under `jit`, all are NaN.
        name: What to call `A` in an error message.
        backend: The kind of device that a sparse layout is to suit: `"cpu"`, `"gpu"` or `"tpu"`. By default,
            that which holds `A`, or else the default device. Any layout works anywhere.

    Examples:
        >>> import scipy.sparse
        >>> op = jaxcg.as_operator(scipy.sparse.csr_array([[4, 1], [0, 3]]))
        >>> print(op @ jnp.ones(2), op.diagonal())
        [5. 3.] [4. 3.]
        >>> print(op.with_values(jnp.array([1.0, 2.0, 3.0])) @ jnp.ones(2))
        [3. 3.]
    """
    if sparsity is not None:
        with jax.transfer_guard_host_to_device("allow"):
            return stored(as_operator(A, name=name), like, sparsity, name, backend)
    if isinstance(A, Operator):
        return A
    if not isinstance(A, jax.Array | np.ndarray):
        if (entries := entries_of(A, name)) is not None:
            return build(entries, name, backend)
        if is_instance(A, "scipy.sparse.linalg", "LinearOperator") or is_instance(
            A, "pyamg", "MultilevelSolver"
        ):
            return Host.of(A)
        if callable(A):
            return Function.of(A)
    return Dense(matrix := _as_matrix(A, name), boundary_of_dense(matrix))


def sparsity(A: Any, like: PyTree | None = None) -> Any:
    """Return the pattern of a linear function or an operator, as a SciPy CSR array of booleans.

    It is found from a few hundred products, whatever the function is made of. Rows and columns are in the
    order of `jax.flatten_util.ravel_pytree`. A few of them may be dense. If the whole function is, that
    raises a `ValueError`.

    Only entries that are not zero can be seen. So for a Jacobian or a Hessian, choose a point at which none
    vanishes by chance: a random one, and not zero.

    Args:
        A: A linear function of one pytree, or anything else that `as_operator` takes. It must be concrete.
        like: An example vector, for a function.

    Examples:
        >>> print(jaxcg.sparsity(jnp.diff, like=jnp.zeros(3)).toarray().astype(int))
        [[1 1 0]
         [0 1 1]]

    Reference:
        Curtis, Powell and Reid (1974), for reading entries from a few products.
    """
    return pattern_of(as_operator(A), like)


def _as_matrix(A: Any, name: str) -> jax.Array:
    if not isinstance(A, jax.Array):
        try:
            A = jnp.asarray(A) if isinstance(A, list | tuple) and tree.is_traced(A) else unmasked(A, name)
        except ValueError as error:
            raise ValueError(f"`{name}` must be a matrix, but its rows differ in length.") from error
        if not (jnp.issubdtype(A.dtype, np.number) or A.dtype == bool):
            raise TypeError(
                f"`{name}` must be a dense or sparse matrix of numbers, or a function. Check the argument "
                "order; to use another library's operator, pass the function that applies it."
            )
    matrix = as_vector(A, name)
    if matrix.ndim not in (0, 2):
        raise ValueError(
            f"`{name}` must be a matrix or a function, but has shape {matrix.shape}. Check the argument "
            "order, and use `jax.vmap` for a batch of matrices."
        )
    return matrix if matrix.ndim else matrix.reshape(1, 1)
