"""A linear system as the solvers see it, and how the caller's arguments become one."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import as_vector, same_shape, unmasked
from jaxcg.core.modes import failure
from jaxcg.core.prefixes import spread
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, restage, stage
from jaxcg.core.stand_ins import is_callers_class, on_stand_ins, replace_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.boundary import Boundary
from jaxcg.operators.function import Function, Traced, accepting_float32
from jaxcg.preconditioners._resolve import as_preconditioner, fitted

Map = Callable[[PyTree], PyTree]


@pytree
class System:
    """An operator, its preconditioner and their inner product.

    Attributes:
        A: An operator, or any callable pytree such as `jax.tree_util.Partial`.
        M: Likewise, an approximate inverse of `A`; or None.
        space: The inner product in which both are self-adjoint.
        null: An orthonormal basis of the directions that are projected out, or None.
        low_precision: The same system for vectors of a lower precision, if the iterations run on those.
        working_dtype: That precision.
        is_scaled: Whether `M` is the Jacobi scaling that the shared solve adds, and not the caller's.
        scales_rows_only: Whether that scaling stands for `M A`, and not for `√M A √M`.
        is_complex_linear: Whether `A (i v) = i A v`, which allows complex coefficients. None if not asked.
        boundary: The form of `A`, if solves are to make use of it. See `identity_rows.py`.
    """

    A: Map
    M: Map | None = None
    space: Space = Space()
    null: PyTree = None
    low_precision: "System | None" = None
    working_dtype: Any = static(default=None)
    is_scaled: bool = static(default=False)
    scales_rows_only: bool = static(default=False)
    is_complex_linear: Any = None
    boundary: Boundary = static(default=None)

    def apply(self, v: PyTree) -> PyTree:
        """Return `A v` in the dtypes of `v`."""
        return tree.cast(self.A(v), v)

    def precondition(self, r: PyTree) -> PyTree:
        """Return `M r` in the dtypes of `r`."""
        return r if self.M is None else self.project(tree.cast(self.M(r), r))

    def residual_dot(self, r: PyTree, s: PyTree) -> jax.Array:
        """Return the inner product by which residuals are measured."""
        return self.space.dot(r, self._weighted(s))

    def _weighted(self, s: PyTree) -> PyTree:
        """With Jacobi scaling, return `M s`; or `M² s`, if only the rows are scaled."""
        if not self.is_scaled:
            return s
        return self.precondition(self.precondition(s) if self.scales_rows_only else s)

    def with_scalars(self, like: PyTree) -> "System":
        """Return the system with complex coefficients, if all leaves are complex and `A` allows them.

        A function such as `v ↦ v + conj(v) / 2` does not. Its complex entries count as pairs of real ones.
        """
        if not (jax.tree.leaves(like) and basis.is_complex(like)):
            return self
        is_matrix = getattr(self.A, "shape", None) is not None
        return dataclasses.replace(self, is_complex_linear=is_matrix or self._commutes_with_i(like))

    def scalar_dtype(self, like: PyTree) -> np.dtype:
        """Return the dtype of `scalar_product`."""
        real = tree.scalar_dtype(like)
        return real if self.is_complex_linear is None else tree.promote(real, np.complex64)

    def scalar_product(
        self, r: PyTree, s: PyTree, real_part: Callable[..., jax.Array] = Space.dot
    ) -> jax.Array:
        """Return `residual_dot(r, s)`, with its imaginary part if the coefficients may be complex.

        If `r` is a stack of vectors, pass `basis.dots` as `real_part`.
        """
        s = self._weighted(s)
        real = real_part(self.space, r, s)
        if self.is_complex_linear is None:
            return real
        return jax.lax.complex(
            real, jnp.where(self.is_complex_linear, -real_part(self.space, r, basis.times_i(s)), 0)
        )

    @property
    def rr_equals_rz(self) -> bool:
        """Whether `residual_dot(r, r)` is `⟨r, M r⟩`, so that a recurrence needs one reduction for both."""
        return self.M is None or self.is_scaled

    @property
    def has_costly_M(self) -> bool:
        """Whether `M` costs far more than a reduction, and is never sharded."""
        return getattr(self.M, "_single_device", False)

    def quick_to_compile(self) -> "System":
        """Return the system with `Space.quick_to_compile`, for work outside a long loop."""
        return dataclasses.replace(self, space=self.space.quick_to_compile())

    def project(self, v: PyTree) -> PyTree:
        """Remove the null space from `v`."""
        if self.null is None:
            return v
        return tree.sub(v, basis.combine(self.null, basis.dots(self.space, self.null, v)))

    def typical_eigenvalue(self, like: PyTree) -> jax.Array:
        """Return a value from within the spectrum of `M A`."""
        r = self.project(tree.noise(like))
        z = self.precondition(r)
        z = tree.scale(1 / (size := self.space.norm(z)), z)
        return size * self.space.dot(z, self.apply(z)) / self.space.dot(r, z)

    def with_null_space(self, vectors: PyTree, like: PyTree) -> "System":
        """Return the system with the span of the stacked `vectors` as its null space."""
        if vectors is None:
            return self
        null = tree.cast(vectors, like)
        if basis.is_complex(like):
            null = basis.join(null, tree.scale(self._commutes_with_i(like), basis.times_i(null)))
        return dataclasses.replace(self, null=basis.orthonormalise(self.space, null)[0])

    def for_iterating(self) -> "System":
        """Return the system for vectors of the working precision, with its stored arrays lowered as well."""
        if self.low_precision is None:
            return self
        low_precision = dataclasses.replace(
            self.low_precision, null=self.null, working_dtype=self.working_dtype
        )
        return lower(low_precision, self.working_dtype)

    def _commutes_with_i(self, like: PyTree) -> jax.Array:
        # A matrix does. The Hessian of a real function does not, and `i v` is no null vector of it.
        system, v = jax.lax.stop_gradient(self), control_flow.vary_like(tree.noise(like), like)
        turned = basis.times_i(system.apply(v))
        gap = system.space.norm(tree.sub(system.apply(basis.times_i(v)), turned))
        return gap <= tree.epsilon(v) ** 0.5 * system.space.norm(turned)


def lower(v: PyTree, dtype: Any) -> PyTree:
    """Round floating-point leaves to the precision of `dtype`. Traced functions keep their own types."""
    leaf = lambda a: a if isinstance(a, Staged) else tree.lower(a, dtype)
    return v if dtype is None else jax.tree.map(leaf, v, is_leaf=lambda a: isinstance(a, Staged))


Inner = Callable[[PyTree, PyTree], jax.Array]


class Inputs:
    """The operator and the right-hand side of a call, which say how to read its other arguments.

    With a matrix, a list is an array, and a vector of any shape is flattened for the solve. With a
    function, everything is a pytree. Nothing here computes in the common case, so eager calls stay quick.
    """

    mask: PyTree = None

    def __init__(self, A: Any, b: PyTree, name: str = "b", operator_name: str = "A") -> None:
        self.A, self._name, self._operator_name = as_operator(A, name=operator_name), name, operator_name
        self._given_shape: tuple[int, ...] | None = None
        if self.A.shape is None:
            self.b = as_vector(b, name)
            return
        rows, columns = self.A.shape
        if rows != columns:
            raise ValueError(
                f"`{operator_name}` must be square, but is {rows} × {columns}. "
                "Use `jaxcg.cgls` for least squares."
            )
        self.b = as_array(b, name)
        if self.b.ndim != 1 and self.b.size == rows:
            self._given_shape, self.b = self.b.shape, self.b.reshape(rows)
        if self.b.ndim not in (1, 2) or self.b.shape[0] != rows:
            raise ValueError(
                f"`{name}` must have {rows} rows, as `{operator_name}` has, but has shape {self.b.shape}."
            )
        self.b = self.A._placed(self.b)

    def masked(self, mask: Any, x0: PyTree) -> "Inputs":
        """Read `mask`, which may be None, as booleans with the structure and the shapes of `b`."""
        if mask is None:
            return self
        if x0 is not None:
            # The held values are data, as `b` is, so complex ones make the solution complex.
            promote = lambda a, held: a + 0j if jnp.iscomplexobj(held) and not jnp.iscomplexobj(a) else a
            self.b = jax.tree.map(promote, self.b, self.start(x0))
        given = self.b if self._given_shape is None else jax.ShapeDtypeStruct(self._given_shape, bool)
        if self.A.shape is not None and self.b.ndim == 2 and np.ndim(mask) == 1:
            # With a matrix, the unknowns are the rows of `b`.
            mask = (jnp if tree.is_traced(mask) else np).reshape(mask, (-1, 1))
        leaves = spread(mask, given, "mask", self._name)
        if any(a is None or jnp.result_type(a) != np.bool_ for a in leaves):
            raise TypeError("`mask` must hold booleans, which are true where an unknown may move.")
        leaves = list(map(_broadcast, leaves, jax.tree.leaves(given)))
        self.mask = jax.tree.unflatten(jax.tree.structure(self.b), leaves)
        if self._given_shape is not None:
            self.mask = self.mask.reshape(self.b.shape)
        return self

    def start(self, x0: PyTree) -> PyTree:
        """Read `x0`, which may be None."""
        return None if x0 is None else self.vector(x0, "x0")

    def vector(self, v: PyTree, name: str) -> PyTree:
        """Read an argument that is shaped like `b`."""
        if self.A.shape is None:
            v = as_vector(v, name)
        elif (v := as_array(v, name)).shape != self.b.shape and v.size == self.b.size == self.A.shape[0]:
            v = v.reshape(self.b.shape)
        same_shape(v, name, self.b, self._name)
        return self.A._placed(v)

    def vectors(self, vs: Any, name: str) -> PyTree:
        """Read a sequence of vectors, and return them stacked; None if there are none."""
        cure = f"`{name}` is a sequence of vectors: write `[v]` for one, and `V.T` for the columns of `V`."
        is_sequence = isinstance(vs, list | tuple)
        if not (vs is None or is_sequence or (not is_callers_class(vs) and np.ndim(vs) > 0)):
            raise TypeError(cure)
        if vs is None or (len(vs) if is_sequence else np.shape(vs)[0]) == 0:
            return None
        try:
            if is_sequence:
                return basis.stack([self.vector(v, f"{name}[{i}]") for i, v in enumerate(vs)])
            return as_vector(vs, name).reshape(np.shape(vs)[0], *self.vector(vs[0], f"{name}[0]").shape)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error} {cure}") from None

    def flattened(self, stacked: PyTree) -> PyTree:
        """Read vectors that an earlier solve returned, stacked along a first axis. This undoes `restore`."""
        stacked = replace_classes(stacked)
        return stacked if self._given_shape is None else stacked.reshape(len(stacked), *self.b.shape)

    def restore(self, x: PyTree, leading: int = 0) -> PyTree:
        """Give a result, after its `leading` axes, the shape that `b` came in."""
        return x if self._given_shape is None else x.reshape(x.shape[:leading] + self._given_shape)

    def system(
        self,
        M: Any = None,
        inner: Inner | None = None,
        axis_name: Hashable | None = None,
        working_dtype: Any = None,
        symmetric: bool = True,
    ) -> System:
        """Trace the caller's functions, for a method that may or may not need them to be `symmetric`.

        This promotes `b` if `A` is a function that needs it.
        """
        if inner is not None and self.mask is not None:
            raise ValueError(
                "`mask` cannot go with `inner`. If `inner(u, v)` is `uᵀ W v`, leave it out, and solve "
                "`W A x = W b`, which is symmetric."
            )
        A = self.A._for_vectors(self.b, self._operator_name)
        like = self.b
        if A is not self.A or inner is not None or not (M is None or _is_stored(M)):
            like = tree.widen(promoted(A, self.b, self._name, self._operator_name))
        if A is not self.A and _types(like) != _types(self.b):
            self.b = promoted(A, self.b, self._name, self._operator_name)
            A = accepting_float32(self.A, self.b)._for_vectors(like, self._operator_name)
        matrix = self.A if self.A.shape else A
        preconditioner = None if M is None else as_preconditioner(M, matrix, like, self.mask, symmetric)
        if self._given_shape is not None and isinstance(preconditioner, Function):
            preconditioner = self._flattened_function(preconditioner, like)
        preconditioner = accepting_float32(preconditioner, self.b)
        inner = on_stand_ins(inner, vectors=2)
        product = None if inner is None else _traced_inner(inner, like)
        fitting = (
            None if preconditioner is None else fitted(preconditioner, like, self._name, symmetric=symmetric)
        )
        system = System(A, fitting, Space(product, axis_name))
        if working_dtype is None:
            return system
        low = lower(like, working_dtype)

        def lowered(given: Any, traced: Any) -> Any:
            if not isinstance(given, Function):
                return traced
            return Traced(restage(on_stand_ins(given), traced.fun, low))

        if inner is not None and product is not None:
            product = restage(inner, product, low, low)
        low_precision = System(
            lowered(self.A, A), lowered(preconditioner, fitting), Space(product, axis_name)
        )
        return dataclasses.replace(system, low_precision=low_precision, working_dtype=working_dtype)

    def _flattened_function(self, M: Function, like: jax.Array) -> Function:
        """Return `M` for flat vectors. It may be written for those, or for the shape that `b` came in."""
        if not failure(lambda v: same_shape(M(v), "M(b)", v, "b"), like):
            return M

        def flat(v: jax.Array) -> jax.Array:
            same_shape(z := M(self.restore(v)), f"M({self._name})", self.restore(v), self._name)
            return z.reshape(v.shape)

        return Function.of(flat)


def as_array(v: Any, name: str) -> jax.Array:
    """Read an argument that goes with a matrix."""
    if isinstance(v, dict) or (not isinstance(v, list | tuple) and is_callers_class(v)):
        raise TypeError(
            f"`{name}` must be an array to go with a matrix. For a pytree, pass a function in its place."
        )
    if isinstance(v, list | tuple):
        v = jnp.asarray(v) if tree.is_traced(v) else unmasked(v, name)
    return as_vector(v, name)


def promoted(A: Any, b: PyTree, name: str = "b", operator_name: str = "A") -> PyTree:
    """Return `b` in the type of the solution: each leaf promoted with that of `A(b)`."""
    image = A._result_type(b)
    same_shape(image, f"{operator_name}({name})", b, name)
    if isinstance(A, Traced) and tree.dtypes(b) != tree.dtypes(A.fun.inputs) == tree.dtypes(tree.widen(b)):
        return b  # `A` was traced again in float32, to compute in, after half-precision `b` was promoted.

    def leaf(a: jax.Array, other: Any) -> jax.Array:
        return a if a.dtype == other.dtype else a.astype(tree.promote(a.dtype, other.dtype))

    return control_flow.vary_like(jax.tree.map(leaf, b, image), image)


def _broadcast(mask: Any, like: Any) -> Any:
    """A concrete mask stays concrete while an outer `jit` traces, so that `M` can be built for it."""
    if isinstance(mask, jax.Array) and mask.shape == like.shape:
        return mask
    return (jnp if tree.is_traced(mask) else np).broadcast_to(mask, like.shape)


def _types(v: PyTree) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(v)]


def _is_stored(M: Any) -> bool:
    return isinstance(M, Operator) and not isinstance(M, Function)


def _traced_inner(inner: Inner, like: PyTree) -> Staged:
    product = stage(inner, like, like, name="inner")
    if getattr(product.output, "shape", None) != ():
        raise ValueError(f"`inner` must return a scalar, but returns {product.output}. Sum over all entries.")
    return product
