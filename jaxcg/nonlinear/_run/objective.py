"""The function to minimise, traced once, with its derivatives."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.modes import Map
from jaxcg.core.space import Space, ratio
from jaxcg.core.stand_ins import class_name
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Rounding
from jaxcg.nonlinear._run.box import Box
from jaxcg.nonlinear._run.function import UserFunction
from jaxcg.operators import Operator
from jaxcg.operators.jacobian import second_derivative
from jaxcg.preconditioners._resolve import fitted


class Point(NamedTuple):
    """A point with what the objective gives there. `grad` points uphill, also for complex `x`."""

    x: PyTree
    value: jax.Array
    grad: PyTree
    aux: PyTree


@pytree
class Objective:
    """A real function of a pytree, the space that it lives in, and the preconditioner.

    `fun` is any pytree that maps `x` to `(value, aux)`. Inside `shard_map`, a value that varies over
    `axis_name` is the shard's share and is summed; one that does not is already the total.
    """

    fun: Any
    space: Space
    M: Operator | None = None
    box: Box | None = None

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        x: PyTree,
        args: Any = (),
        has_aux: bool = False,
        axis_name: Hashable | None = None,
        M: Any = None,
        name: str = "fun",
        box: Box | None = None,
    ) -> "Objective":
        """Trace and check the caller's functions. `x` has been through `as_vector`."""
        function = UserFunction.of(fun, x, args, has_aux, name, axis_name)
        _check_scalar(function.output, name, has_aux)
        return cls(function, Space(axis_name=axis_name), None if M is None else fitted(M, x, "x0"), box)

    def value(self, x: PyTree) -> jax.Array:
        """Return the value alone, at the nearest point in the box."""
        return self.outputs(self.feasible(x))[0]

    def feasible(self, x: PyTree) -> PyTree:
        """Return the nearest point in the box."""
        return x if self.box is None else self.box.project(x)

    def projected(self, point: Point) -> Point:
        """Return `point` with the projected gradient, by which convergence is judged."""
        return point if self.box is None else point._replace(grad=self.box.projected(point.x, point.grad))

    def evaluate(self, x: PyTree) -> Point:
        """Return the value, the gradient and the aux, at the nearest point in the box."""
        return self._evaluate(self.feasible(x))

    def _evaluate(self, x: PyTree) -> Point:
        (value, aux), grad = jax.value_and_grad(self.outputs, has_aux=True)(x)
        return Point(x, value, tree.conj(grad), aux)

    def gradient(self, x: PyTree) -> PyTree:
        """Return the gradient alone, at a point in the box."""
        return self._evaluate(x).grad

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """Return `v ↦ H v` for a step, if need be by differences. Setting it up costs one gradient."""
        if (product := second_derivative(self.gradient, x)) is not None:
            return product
        differences = self.differences(x, self.gradient(x), tree.zeros_like(x))
        return lambda v: tree.cast(differences(v), v)

    def differences(self, x: PyTree, grad: PyTree, x0: PyTree) -> Map:
        """Return `v ↦ H v` by differences of gradients, over a step that suits the sizes of `x` and `x0`."""
        space, epsilon = self.space, self.epsilon(x)
        # An unknown that began at zero may still be near zero, so it takes its size from the other unknowns.
        largest = jnp.where(space.max_abs(x) > 0, epsilon**0.25 * space.max_abs(x), 1)
        size = lambda a, start: (
            jnp.abs(a) + jnp.where(start == 0, largest.astype(a.real.dtype), jnp.abs(start))
        )
        inverse_sizes = jax.tree.map(lambda a, start: 1 / size(a, start), *tree.widen((x, x0)))

        def product(v: PyTree) -> PyTree:
            # Longer than the usual √ε: a gradient is noisier than one rounding, and two digits are enough.
            h = ratio(epsilon ** (1 / 3), space.max_abs(tree.multiply(inverse_sizes, v)))
            if self.box is None:
                return tree.scale(1 / h, tree.widen(tree.sub(self.gradient(tree.axpy(h, v, x)), grad)))
            h, forth, back = self.box.difference_steps(space, x, v, h)
            change = tree.sub(*(self.evaluate(tree.axpy(h, u, x)).grad for u in (forth, back)))
            return tree.scale(1 / h, tree.widen(change))

        return product

    def precondition(self, v: PyTree) -> PyTree:
        """Return `M v`, or `v` if there is no `M`."""
        return v if self.M is None else tree.cast(self.M(v), v)

    def epsilon(self, x: PyTree) -> float:
        """Return the relative rounding error of a value."""
        output = getattr(self.fun, "output", None)
        return tree.epsilon(x) if output is None else max(tree.epsilon(x), tree.epsilon(output))

    def rounding(self, point: Point, magnitude: Any = 0.0) -> Rounding:
        """Return the error of values near `point`, whose terms have at least this `magnitude`."""
        magnitude = jnp.asarray(magnitude).astype(point.value.dtype)
        return Rounding(jnp.maximum(jnp.abs(point.value), magnitude), self.epsilon(point.x))

    def outputs(self, x: PyTree) -> tuple[jax.Array, PyTree]:
        """Return the value and the aux."""
        value, aux = self.fun(x)
        value = jnp.reshape(value, ())
        return self.space.sum(value.astype(tree.promote(value.dtype, tree.scalar_dtype(x)))), tree.strong(aux)


def narrowed(product: Map, x: PyTree) -> Map:
    """Let a product that takes the dtypes of `x` take wider ones: no solve runs in half precision."""
    if all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(x)):
        return product
    return jax.tree_util.Partial(_in_dtypes, product, x)


def _in_dtypes(product: Map, x: PyTree, v: PyTree) -> PyTree:
    return product(tree.cast(v, x))


def _check_scalar(output: Any, name: str, has_aux: bool) -> None:
    if not hasattr(output, "shape"):
        pair = isinstance(output, tuple) and len(output) == 2 and not has_aux
        cure = " Pass `has_aux=True` if the second item is extra output; JAX finds the gradient." * pair
        raise TypeError(f"`{name}` must return a scalar, but returns a {class_name(output)}.{cure}")
    if output.size != 1:
        raise TypeError(
            f"`{name}` must return a scalar, but returns shape {output.shape}. Reduce it with `jnp.sum`, "
            "or give residuals to `jaxcg.least_squares`."
        )
    if not jnp.issubdtype(output.dtype, np.floating):
        cure = "Take its `.real` or its `abs`." if output.dtype.kind == "c" else "A count has no gradient."
        raise TypeError(f"`{name}` must return a real floating-point value, not {output.dtype}. {cure}")
