"""`sparsity`, and a function's matrix as a stored operator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector
from jaxcg.core.jaxprs import outside_any_trace
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree
from jaxcg.operators.base import Operator
from jaxcg.operators.function import Traced
from jaxcg.operators.probing.colouring import Colouring, ones_on, row_numbers
from jaxcg.operators.probing.detection import NotSparseError, Prober
from jaxcg.operators.probing.flat import Flat
from jaxcg.operators.sparse.build import build
from jaxcg.operators.sparse.formats import entries_of


def flat_map(op: Operator, like: PyTree | None) -> Flat:
    """Trace `op` for vectors such as `like`, with its matrix products at full precision."""
    if like is not None:
        like = as_vector(like, "like")
    elif isinstance(op, Traced):
        like = op.fun.inputs[0]
    elif op.shape is not None:
        like = as_vector(np.zeros(op.shape[1]), "like")
    else:
        raise TypeError("A function `A` does not tell the shape of its vectors. Pass an example as `like=b`.")
    with jax.default_matmul_precision("highest"):
        return Flat.of(op._for_vectors(like, "A"), like)


def pattern_of(op: Operator, like: PyTree | None) -> Any:
    """Return the pattern of a stored matrix, or find that of any other operator."""
    if hasattr(op, "pattern"):
        return ones_on(op.pattern().to_scipy(np.ones(len(op.pattern().indices))))
    # Outside `jit`, this gives the values of what is being differentiated.
    A = without_tangents(flat_map(op, like))
    if tree.is_traced(A):
        raise TypeError(
            "`sparsity` needs the values that `A` closes over, but they are traced. Call it outside `jit` "
            "and `vmap`, and pass the pattern to `as_operator(A, sparsity=...)` inside."
        )
    try:
        with outside_any_trace(), jax.transfer_guard("allow"):
            return ones_on(Prober(A).matrix())
    except NotSparseError as error:
        raise NotSparseError(f"`sparsity` found no pattern for `A`: {error}.") from None


def without_tangents(v: PyTree) -> PyTree:
    """Return `v` without its derivatives. What is concrete stays so, also while `jit` is tracing."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if tree.is_traced(a) else a, v)


def read_pattern(sparsity: Any, shape: tuple[int, int]) -> Any:
    """Check the caller's pattern. Its stored entries count, even those that are zero."""
    import scipy.sparse

    if isinstance(sparsity, Operator):
        sparsity = pattern_of(sparsity, None)
    entries = entries_of(sparsity, "sparsity")
    if tree.is_traced(sparsity if entries is None else entries.structure):
        raise TypeError(
            "`sparsity` must be concrete. Close over it, and do not pass it to `jit` as an argument."
        )
    if entries is not None:
        rows, columns, inside = entries.positions()
        sparsity = scipy.sparse.coo_array((inside[inside], (rows[inside], columns[inside])), entries.shape)
    if np.shape(sparsity) != shape:
        raise ValueError(
            f"`sparsity` must be a matrix of shape {shape}, in the order of `ravel_pytree`, but has shape "
            f"{np.shape(sparsity)}. `jaxcg.sparsity(A, like)` returns one."
        )
    return ones_on(sparsity if entries is not None else np.asarray(sparsity) != 0)


def stored(op: Operator, like: PyTree | None, sparsity: Any, name: str, backend: str | None) -> Operator:
    """Return the entries of `op` on a pattern, as a sparse operator."""
    A = flat_map(op, like)
    image = jax.eval_shape(A.__call__, A.input)
    pattern = read_pattern(sparsity, (image.size, A.input.size))
    colouring = Colouring.of(pattern, getattr(op, "hermitian", False) and not (pattern != pattern.T).nnz)
    data, is_right = _checked_entries(A, colouring, row_numbers(pattern), pattern.indices)
    if not tree.is_traced(is_right) and not is_right:
        raise ValueError(
            f"`{name}` has entries outside `sparsity`, or is not linear. Find the pattern at a point where "
            "no entry happens to be zero."
        )
    entries = entries_of(pattern, "sparsity")
    assert entries is not None
    return build(entries._replace(data=data), name, backend)


@compiled
def _checked_entries(A: Flat, colouring: Colouring, rows: Any, columns: Any) -> tuple[Any, Any]:
    """Return the entries, and whether they give the product with a random vector. If not, they are NaN."""
    v = tree.noise(jnp.zeros(A.input.shape, A.input.dtype))
    v = v + 1j * tree.noise(v, seed=1) if jnp.iscomplexobj(v) else v
    y = lax.stop_gradient(A(v))
    data = colouring.entries(A, y.dtype)
    terms = lax.stop_gradient(data) * v[columns].astype(y.dtype)
    product, size = (jax.ops.segment_sum(a, rows, len(y)) for a in (terms, abs(terms)))
    # Half of the digits may be lost to rounding. An FFT, for example, also spreads its errors to all rows.
    epsilon = tree.epsilon((A.inputs, y))
    is_right = ~jnp.any(abs(y - product) > epsilon**0.5 * size + epsilon**0.75 * size.max())
    return data * jnp.where(is_right, 1, jnp.nan).astype(data.dtype), is_right
