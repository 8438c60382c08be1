"""The normal equations of a damped least-squares problem, scaled so that squaring cannot overflow."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.space import Space, power_of_two
from jaxcg.core.struct import PyTree, Scalar, pytree
from jaxcg.linear._solve.system import Map, System
from jaxcg.operators.jacobian import adjoint_of, probe


@pytree
class Normal:
    """`(Aᴴ A + damp²) / unit²`, for a power of two `unit` near the size of `A`.

    Attributes:
        A: The rectangular operator.
        adjoint: `Aᴴ`, where it is stored. Otherwise JAX transposes `A`.
        like: A vector of unknowns.
    """

    A: Map
    adjoint: Map | None
    damp: jax.Array
    unit: jax.Array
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
        return (self.damp / self.unit) ** 2

    def forward(self, v: PyTree) -> PyTree:
        """Return `A v / unit`."""
        return tree.scale(1 / self.unit, tree.widen(self.A(v)))

    def backward(self, w: PyTree) -> PyTree:
        """Return `Aᴴ w / unit`."""
        if self.adjoint is not None:
            return tree.scale(1 / self.unit, tree.cast(self.adjoint(w), self.like))
        image = lambda v: tree.cast(self.A(v), w)
        return tree.scale(1 / self.unit, adjoint_of(image, self.like)(w))

    def residual(self, b: PyTree, x: PyTree) -> PyTree:
        """Return the scaled `Aᴴ (b - A x) - damp² x`. Subtracting first keeps what squaring would lose."""
        misfit = tree.axpy(-1.0, self.forward(x), tree.scale(1 / self.unit, b))
        return tree.axpy(-self.shift, x, self.backward(misfit))

    def system(self, M: Map | None, space: Space) -> System:
        """Return the system, for an `M` that approximates the inverse of the unscaled operator."""
        return System(self, None if M is None else _Rescaled(M, self.unit), space)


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
        """Return `W Aᴴ y / unit`."""
        x = self.normal.backward(y)
        return x if self.M is None else tree.where(self.normal.damp > 0, x, tree.cast(self.M(x), x))


@pytree
class _Rescaled:
    M: Map
    unit: jax.Array

    def __call__(self, r: PyTree) -> PyTree:
        return tree.scale(self.unit, self.M(tree.scale(self.unit, r)))
