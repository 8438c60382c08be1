"""A polynomial in the operator, after diagonal scaling."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import as_vector, count, takes_host_values
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import accepts_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.function import Traced
from jaxcg.preconditioners._shared.base import (
    Preconditioner,
    example_vector,
    is_function,
    over_columns,
    stage_for,
    value_dtype,
)
from jaxcg.preconditioners._shared.lanczos import extremes
from jaxcg.preconditioners.jacobi import Jacobi, jacobi


class _State(NamedTuple):
    x: PyTree
    step: PyTree
    rho: jax.Array


@pytree
class Chebyshev(Preconditioner):
    """A fixed number of steps of Chebyshev's iteration, for eigenvalues between `lower` and `upper`."""

    operator: Operator
    scaling: Jacobi
    lower: jax.Array
    upper: jax.Array
    degree: int = static()

    @property
    def description(self) -> str:
        return f"chebyshev (degree {self.degree})"

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        return _apply(self, jax.tree.map(jnp.asarray, v))

    def refresh(self, A: Any) -> "Chebyshev":
        op = as_operator(A)
        like = example_vector(self.operator, None) if isinstance(self.operator, Traced) else None
        return _build(op, self.scaling.refresh(op, like), like, self.degree)

    def _iterate(self, b: PyTree) -> PyTree:
        centre, radius = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2

        def iteration(state: _State, _: None) -> tuple[_State, None]:
            x, step, previous = state
            z = self.scaling(tree.sub(b, tree.cast(self.operator(x), b)))
            rho = 1 / (2 * centre / radius - previous)
            step = tree.axpy(rho * previous, step, tree.scale(2 * rho / radius, z))
            return _State(tree.add(x, step), step, rho), None

        # Unrolled, the products would fuse, and each would compute the one before it again for every entry.
        first = tree.scale(1 / centre, self.scaling(b))
        b = tree.cast(b, first)
        return lax.scan(iteration, _State(first, first, radius / centre), length=self.degree)[0].x


@compiled
def _apply(M: Chebyshev, v: PyTree) -> PyTree:
    if not isinstance(M.operator, Traced):
        dtype = value_dtype(M.operator)
        return M._iterate(jax.tree.map(lambda a: a.astype(tree.promote(a.dtype, dtype)), v))
    # A traced function takes only the types that it was traced with, also for what it closes over.
    fun = M.operator.fun
    constants = tuple(
        a if a.dtype == t.dtype else a.astype(t.dtype)
        for a, t in zip(fun.constants, fun.constant_types, strict=True)
    )
    M = dataclasses.replace(M, operator=Traced(dataclasses.replace(fun, constants=constants)))
    return over_columns(M._iterate, v, fun.inputs[0])


@takes_host_values
def chebyshev(
    A: Any, degree: int = 4, *, diagonal: PyTree | None = None, like: PyTree | None = None
) -> Chebyshev:
    """Return `M = p(D⁻¹ A) D⁻¹`, for the diagonal `D` and a polynomial with `λ p(λ) ≈ 1` on the spectrum.

    It needs products only, and no inner product, so it suits accelerators and sharded vectors. It cuts the
    iterations, and with them the reductions, by up to `degree + 1`, but not the products.

    Args:
        A: A matrix, concrete or traced, or a function.
        degree: The products with `A` in each application. It must be even: `p` is then positive everywhere,
            even if the spectrum was estimated badly.
        diagonal: The diagonal of `A`. By default it is read or estimated, as by `jacobi`.
        like: An example vector, for a function.

    Examples:
        >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
        >>> print(jnp.round(jaxcg.preconditioners.chebyshev(A) @ jnp.array([5.0, 4.0]), 2))
        [1. 1.]

    Reference:
        Saad (2003), Iterative Methods for Sparse Linear Systems, section 12.3.
    """
    degree = count(degree, "degree")
    if degree % 2:
        raise ValueError(f"`degree` must be even, to keep `M` positive definite. Use {degree + 1}.")
    op = as_operator(A)
    if like is None and diagonal is not None and is_function(op) and not isinstance(op, Traced):
        like = as_vector(diagonal, "diagonal")
    return _build(op, jacobi(op, diagonal=diagonal, like=like), like, degree)


def _build(op: Operator, scaling: Jacobi, like: PyTree | None, degree: int) -> Chebyshev:
    op, like = stage_for(op, like) if is_function(op) else (op._for_vectors(scaling.inverse, "A"), None)
    op = lax.stop_gradient(op) if tree.is_traced(op) else op
    lower, upper = _bounds(op, scaling.inverse, like, degree=degree)
    return Chebyshev(op, scaling, lower, upper, degree)


@compiled
def _bounds(op: Operator, inverse: PyTree, like: PyTree, degree: int) -> tuple[jax.Array, jax.Array]:
    if like is None:
        like = jnp.zeros_like(inverse, dtype=op._result_type(inverse).dtype)
    weigh = lambda v: tree.multiply(inverse, v)
    lower, upper = extremes(op, weigh, jax.tree.map(jnp.reciprocal, inverse), like)
    # The interval leaves out the lowest eigenvalues, which CG deals with. Including them would bring `λ p(λ)`
    # near zero at many points.
    return jnp.clip(lower, upper / (3 * (degree + 1) ** 2), 0.9 * upper), upper
