"""The function to minimise, traced once, with its derivatives."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import require_function
from jaxcg.core.space import Space
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.line_search._line import Rounding
from jaxcg.operators import Operator
from jaxcg.preconditioners._resolve import fitted


class Point(NamedTuple):
    """A point with what the objective gives there. `grad` points uphill, also for complex `x`."""

    x: PyTree
    value: jax.Array
    grad: PyTree
    aux: PyTree


@pytree
class Bound:
    """`fun(x, *args)` as a traced function of `x` that returns `(output, aux)`."""

    fun: Staged
    numbers: tuple[Any, ...]

    @classmethod
    def of(cls, fun: Callable[..., Any], x: PyTree, args: Any, has_aux: bool, name: str = "fun") -> "Bound":
        """Trace `fun` once."""
        require_function(fun, name)
        if not tree.size(x):
            raise ValueError("`x0` has no entries, so there is nothing to minimise over.")
        args = as_arguments(args)
        places = [i for i, a in enumerate(args) if isinstance(a, float) or _is_numeric_array(a)]

        def call(x: PyTree, numbers: tuple[Any, ...]) -> tuple[Any, Any]:
            given = dict(zip(places, numbers, strict=False))
            output = fun(x, *(given.get(i, a) for i, a in enumerate(args)))
            if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError(f"With `has_aux=True`, `{name}` must return a pair, with the aux second.")
            return tuple(output) if has_aux else (output, None)

        if places:
            # Floats and NumPy arrays become arguments, so that new ones compile nothing. If `fun` needs their
            # values, as for a branch or a mask, it gets them as they are; a real error then recurs.
            numbers = tuple(float(args[i]) if isinstance(args[i], float) else args[i] for i in places)
            with contextlib.suppress(Exception):
                return cls(stage(call, x, numbers, name=name), numbers)
        try:
            return cls(stage(call, x, (), name=name), ())
        except TypeError as error:
            if type(x) is list and all(jnp.ndim(a) == 0 for a in x) and "list" in str(error):
                raise TypeError(
                    f"`x0` is a list, so `{name}` gets a list. Pass `jnp.array(x0)` for an array."
                ) from error
            raise

    def __call__(self, x: PyTree) -> tuple[Any, Any]:
        return self.fun(x, self.numbers)

    @property
    def output(self) -> PyTree:
        """The type of the result, without the aux."""
        return self.fun.output[0]


@pytree
class Objective:
    """A real function of a pytree, the space that it lives in, and the preconditioner.

    `fun` is any pytree that maps `x` to `(value, aux)`. Inside `shard_map`, a value that varies over
    `axis_name` is the shard's share and is summed; one that does not is already the total.
    """

    fun: Any
    space: Space
    M: Operator | None = None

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
    ) -> "Objective":
        """Trace and check the caller's functions. `x` has been through `as_vector`."""
        bound = Bound.of(fun, x, args, has_aux, name)
        _check_scalar(bound.output, name, has_aux)
        return cls(bound, Space(axis_name=axis_name), None if M is None else fitted(M, x, "x0"))

    def value(self, x: PyTree) -> jax.Array:
        """Return the value alone."""
        return self.outputs(x)[0]

    def evaluate(self, x: PyTree) -> Point:
        """Return the value, the gradient and the aux. It needs reverse mode only."""
        (value, aux), grad = jax.value_and_grad(self.outputs, has_aux=True)(x)
        return Point(x, value, tree.conj(grad), aux)

    def gradient(self, x: PyTree) -> PyTree:
        """Return the gradient alone."""
        return self.evaluate(x).grad

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """Return `v ↦ H v`. Setting it up costs one gradient."""
        return jax.linearize(self.gradient, x)[1]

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


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, what is not a plain tuple is a single argument."""
    return args if type(args) is tuple else (args,)


def _is_numeric_array(a: Any) -> bool:
    return type(a) is np.ndarray and a.dtype.kind in "iufc"


def _check_scalar(output: Any, name: str, has_aux: bool) -> None:
    if not hasattr(output, "shape"):
        pair = isinstance(output, tuple) and len(output) == 2 and not has_aux
        cure = " Pass `has_aux=True` if the second item is extra output; JAX finds the gradient." * pair
        raise TypeError(f"`{name}` must return a scalar, but returns a {type(output).__name__}.{cure}")
    if output.size != 1:
        raise TypeError(
            f"`{name}` must return a scalar, but returns shape {output.shape}. Reduce it with `jnp.sum`, "
            "or give residuals to `jaxcg.least_squares`."
        )
    if not jnp.issubdtype(output.dtype, np.floating):
        cure = "Take its `.real` or its `abs`." if output.dtype.kind == "c" else "A count has no gradient."
        raise TypeError(f"`{name}` must return a real floating-point value, not {output.dtype}. {cure}")
