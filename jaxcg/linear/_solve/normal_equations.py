"""From the arguments of `cgls` to its normal equations, scaled so that squaring cannot overflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, same_shape
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.staging import UntraceableError
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear._solve.system import Map, System, as_array, promoted
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.function import Function, Traced, accepting_float32
from jaxcg.operators.jacobian import adjoint_of, probe
from jaxcg.operators.sparse import Sparse
from jaxcg.preconditioners._resolve import as_preconditioner, fitted


@pytree
class Normal:
    """`(Aᴴ A + damp²) / unit²`, for a power of two `scale` near the size of `A`.

    Attributes:
        A: The rectangular operator.
        adjoint: `Aᴴ`, where it is stored. Otherwise JAX transposes `A`.
        like: A vector of unknowns.
    """

    A: Map
    adjoint: Map | None
    damp: jax.Array
    scale: jax.Array
    like: PyTree

    @classmethod
    def of(cls, A: Map, adjoint: Map | None, damp: Scalar, x: PyTree, b: PyTree, space: Space) -> "Normal":
        """Measure `A`, for unknowns such as `x` and data such as `b`."""
        damp = jnp.asarray(damp).astype(tree.scalar_dtype(x))
        plain = lax.stop_gradient(cls(A, adjoint, damp, jnp.ones_like(damp), x))
        size = space.max_abs(plain.backward(probe(lax.stop_gradient(b))))
        return cls(A, adjoint, damp, power_of_two(jnp.maximum(size, plain.damp)), plain.like)

    def __call__(self, v: PyTree) -> PyTree:
        return tree.axpy(self.shift, v, self.backward(self.forward(v)))

    @property
    def shift(self) -> jax.Array:
        """The scaled `damp²`."""
        return (self.damp / self.scale) ** 2

    def forward(self, v: PyTree) -> PyTree:
        """Return `A v / scale`."""
        return tree.scale(1 / self.scale, tree.widen(self.A(v)))

    def backward(self, w: PyTree) -> PyTree:
        """Return `Aᴴ w / scale`."""
        if self.adjoint is not None:
            return tree.scale(1 / self.scale, tree.cast(self.adjoint(w), self.like))
        image = lambda v: tree.cast(self.A(v), w)
        return tree.scale(1 / self.scale, adjoint_of(image, self.like)(w))

    def residual(self, b: PyTree, x: PyTree) -> PyTree:
        """Return the scaled `Aᴴ (b - A x) - damp² x`. Subtracting first keeps what squaring would lose."""
        misfit = tree.axpy(-1.0, self.forward(x), tree.scale(1 / self.scale, b))
        return tree.axpy(-self.shift, x, self.backward(misfit))

    def system(self, M: Map | None, space: Space) -> System:
        """Return the system, for an `M` that approximates the inverse of the unscaled operator."""
        return System(self, None if M is None else _Rescaled(M, self.scale), space)


@pytree
class Dual:
    """`(A W Aᴴ + damp²) / unit²`, which is regular for a wide `A` of full rank, where `Normal` is not.

    `W` is the preconditioner if there is no damping, since it then decides which solution CG finds.
    """

    normal: Normal
    M: Map | None

    def __call__(self, y: PyTree) -> PyTree:
        return tree.axpy(self.normal.shift, y, tree.cast(self.normal.forward(self.unknowns(y)), y))

    def unknowns(self, y: PyTree) -> PyTree:
        """Return `W Aᴴ y / scale`."""
        x = self.normal.backward(y)
        return x if self.M is None else tree.where(self.normal.damp > 0, x, tree.cast(self.M(x), x))


@pytree
class _Rescaled:
    M: Map
    scale: jax.Array

    def __call__(self, r: PyTree) -> PyTree:
        return tree.scale(self.scale, self.M(tree.scale(self.scale, r)))


class Rectangular(NamedTuple):
    """The arguments, ready to enter `jit`. `unknowns` has the shapes of the solution."""

    A: Operator
    adjoint: Operator | None
    M: Operator | None
    b: PyTree
    x0: PyTree
    unknowns: PyTree


def read(A: Any, b: PyTree, x0: PyTree, M: Any, damp: Scalar) -> Rectangular:
    """Check the arguments against each other, and trace those that are functions."""
    A = as_operator(A)
    A, b, x0, unknowns = _with_function(A, b, x0) if A.shape is None else _with_matrix(A, b, x0)
    # The transpose of a gather is a scatter, which is several times slower than a second layout.
    stored = isinstance(A, Sparse) and not tree.is_traced(A)
    adjoint = as_operator(A.to_scipy().conj().T.tocsr()) if stored else None  # type: ignore[attr-defined]
    if M is not None:
        like = tree.widen(zero_unknowns(A, b, x0))
        damp = jnp.asarray(damp).astype(tree.scalar_dtype(like))
        normal = Normal(A, adjoint, damp, jnp.ones_like(damp), like)
        M = as_preconditioner(M, Function.of(lambda v: normal(replace_classes(v))), like)
        M = None if M is None else fitted(M, like, "x")
    return Rectangular(A, adjoint, M, b, x0, unknowns)


def zero_unknowns(A: Operator, b: PyTree, x0: PyTree) -> PyTree:
    """Return zero, in the type of the solution."""
    if A.shape is None:
        return tree.zeros_like(promoted(A, b) if x0 is None else x0)
    like = jax.ShapeDtypeStruct((A.shape[1], *b.shape[1:]), b.dtype)
    dtype = tree.promote(b.dtype, jax.eval_shape(lambda A, v: A(v), A, like).dtype)
    return jnp.zeros(like.shape, dtype) if x0 is None else jnp.zeros_like(x0, dtype)


def _with_matrix(A: Operator, b: PyTree, x0: PyTree) -> tuple[Operator, PyTree, PyTree, PyTree]:
    (rows, columns), b = A.shape, as_array(b, "b")  # type: ignore[misc]
    b = b.reshape(1) if b.ndim == 0 else b
    if b.ndim > 2 or b.shape[0] != rows:
        raise ValueError(f"`b` must have {rows} rows, as `A` has, but has shape {b.shape}.")
    shape = (columns, *b.shape[1:])
    x0 = None if x0 is None else as_array(x0, "x0")
    if x0 is not None and x0.shape != shape:
        raise ValueError(f"`x0` must have shape {shape}, a row for each column of `A`, but has {x0.shape}.")
    unknowns = jax.ShapeDtypeStruct(shape, b.dtype) if x0 is None else x0
    return A._for_vectors(jax.ShapeDtypeStruct(shape, b.dtype), "A"), b, x0, unknowns


def _with_function(A: Operator, b: PyTree, x0: PyTree) -> tuple[Operator, PyTree, PyTree, PyTree]:
    b = as_vector(b, "b")
    if x0 is None and isinstance(A, Traced):
        x0 = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), A.fun.inputs[0])
    if x0 is not None:
        x0 = as_vector(x0, "x0")
        A = accepting_float32(A, x0)._for_vectors(tree.widen(x0), "A")
        same_shape(A._result_type(tree.widen(x0)), "A(x0)", b, "b")
        return A, b, x0, x0
    try:
        b = promoted(A._for_vectors(b, "A"), b)
    except UntraceableError:
        raise
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(
            "`A` is a function that does not map vectors like `b` to vectors like `b`, so the shape of the "
            "unknowns is not known. Pass zeros of that shape as `x0`."
        ) from error
    return accepting_float32(A, b)._for_vectors(tree.widen(b), "A"), b, None, b
