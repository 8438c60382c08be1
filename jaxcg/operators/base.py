"""The interface of a linear operator."""

import functools
import importlib
from typing import Any, ClassVar

import jax

from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import on_stand_ins, replace_classes, restore_classes
from jaxcg.core.struct import PyTree, pytree, static


class Operator:
    """A linear map that is a pytree: its arrays are leaves, and its structure is static.

    Apply it as `op(v)` or `op @ v`. A matrix takes an array of shape `(n,)` or `(n, k)` of any dtype, and
    returns the promoted dtype.

    `A + B`, `A - B`, `2 * A`, `A @ B`, `A.T` and `A.shifted(s)` are operators too. Except for a product,
    stored matrices give a stored matrix.
    """

    # Makes NumPy leave `array @ op` to us, instead of treating the operator as a scalar.
    __array_ufunc__: ClassVar[None] = None

    # True for a preconditioner that is costly and never sharded. CG then spends a third reduction in each
    # iteration to save one application at the end.
    _single_device: ClassVar[bool] = False
    # True for a diagonal one, which CG applies twice rather than store the result.
    _entrywise: ClassVar[bool] = False

    # False for a subclass of the caller's, whose `__call__` may read anything: see `staging.jit_for`.
    _reusable: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._reusable = cls._reusable and cls.__module__.startswith("jaxcg.")

    @property
    def shape(self) -> tuple[int, int] | None:
        """The numbers of rows and columns of a matrix; None for a map between pytrees."""
        return None

    def __call__(self, v: PyTree) -> PyTree:
        raise NotImplementedError

    def __matmul__(self, v: PyTree) -> PyTree:
        return _algebra().product(self, v) if isinstance(v, Operator) else self(v)

    def __add__(self, other: Any) -> "Operator":
        return _algebra().added(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, factor: Any) -> "Operator":
        return _algebra().multiple(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    @property
    def T(self) -> "Operator":
        """The transpose, without conjugation."""
        return _algebra().transposed(self)

    def shifted(self, shift: Any) -> "Operator":
        """Return `A + shift I`, for a scalar that may be traced."""
        return _algebra().shifted(self, shift)

    def __repr__(self) -> str:
        try:
            return f"<{self._summary()}>"
        except (AttributeError, TypeError):  # JAX may have put placeholders in place of the arrays.
            return f"<{type(self).__name__}>"

    def _summary(self) -> str:
        size = "" if self.shape is None else f" of {self.shape[0]:,} × {self.shape[1]:,}"
        return f"{type(self).__name__.lstrip('_')} operator{size}"

    def diagonal(self) -> PyTree:
        """Return the diagonal, shaped like a vector."""
        raise TypeError(
            f"A {type(self).__name__} has no stored diagonal. `preconditioners.jacobi` can estimate one."
        )

    def with_values(self, data: jax.Array) -> "Operator":
        """Return the operator with the same sparsity and new entries, in the order of `A.data`."""
        raise TypeError(f"A {type(self).__name__} has no stored entries. `with_values` needs a matrix.")

    def _for_vectors(self, like: PyTree, name: str) -> "Operator":
        """Return an equal operator that can be an argument of `jit`, for vectors such as `like`."""
        if self._reusable:
            return self
        has_diagonal = type(self).diagonal is not Operator.diagonal
        return (_CallersMatrix if has_diagonal else CallersOperator)(replace_classes(self), self.shape)

    def _placed(self, v: jax.Array) -> jax.Array:
        """Return the vector `v` on the devices of this matrix."""
        return v

    def _result_type(self, like: PyTree) -> Any:
        """Return the shapes and dtypes of `self(like)`."""
        return jax.eval_shape(functools.partial(_apply, self), like)


def _algebra() -> Any:
    """Return the module that combines operators. It needs all their classes, which need this module."""
    return importlib.import_module("jaxcg.operators.algebra")


@pytree
class CallersOperator(Operator):
    """An operator of a subclass that the caller wrote, which is rebuilt only to be applied.

    It is a pytree class of the caller's like any other, and expects vectors in such classes too.
    """

    stand_in: PyTree
    matrix_shape: tuple[int, int] | None = static()

    _reusable = False

    @property
    def shape(self) -> tuple[int, int] | None:
        return self.matrix_shape

    def __call__(self, v: PyTree) -> PyTree:
        return on_stand_ins(restore_classes(self.stand_in))(v)

    def _for_vectors(self, like: PyTree, name: str) -> Operator:
        return self


@pytree
class _CallersMatrix(CallersOperator):
    """The same for a subclass that has a diagonal, which solvers and preconditioners then use."""

    def diagonal(self) -> PyTree:
        return replace_classes(restore_classes(self.stand_in).diagonal())


@compiled
def _apply(op: Operator, v: PyTree) -> PyTree:
    return op(v)
