"""The caller's function with its arguments: traced once, and given the derivatives that a run needs."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core import tree
from jaxcg.core.arguments import require_function
from jaxcg.core.derivatives import directional
from jaxcg.core.jaxprs import Program
from jaxcg.core.modes import Map, MissingDerivativeError, directional_in_both_modes, has_reverse_mode
from jaxcg.core.staging import Staged, stage
from jaxcg.core.stand_ins import replace_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators.jacobian import SECOND_DERIVATIVES, second_derivative


@pytree
class UserFunction:
    """`fun(x, *args)` as a traced function of `x` that returns `(output, aux)`, with reverse mode."""

    fun: Staged
    numbers: tuple[Any, ...]
    name: str = static()
    # False for one shard of a function, whose Jacobian cannot be formed.
    whole: bool = static()
    # For a derivative: the box, and the sides of it that stand in for some entries of `x`.
    pins: Any = None

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        x: PyTree,
        args: Any,
        has_aux: bool,
        name: str,
        axis_name: Any,
        then: Map | None = None,
    ) -> "UserFunction":
        """Trace `fun` once, and `then` on its output."""
        require_function(fun, name)
        if not tree.size(x):
            raise ValueError("`x0` has no entries, so there is nothing to solve for.")
        args = as_arguments(args)
        places = [i for i, a in enumerate(args) if isinstance(a, float) or _is_numeric_array(a)]

        def call(x: PyTree, numbers: tuple[Any, ...]) -> tuple[Any, Any]:
            given = dict(zip(places, numbers, strict=False))
            output = fun(x, *(given.get(i, a) for i, a in enumerate(args)))
            if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError(f"With `has_aux=True`, `{name}` must return a pair, with the aux second.")
            output, aux = map(replace_classes, output if has_aux else (output, None))
            return output if then is None else then(output), aux

        if places:
            # Floats and NumPy arrays become arguments, so that new ones compile nothing. If `fun` needs their
            # values, as for a branch or a mask, it is traced again with them as constants. Any other error is
            # then raised by that second trace.
            numbers = tuple(float(args[i]) if isinstance(args[i], float) else args[i] for i in places)
            with contextlib.suppress(Exception):
                return cls(stage(call, x, numbers, name=name), numbers, name, axis_name is None)
        try:
            return cls(stage(call, x, (), name=name), (), name, axis_name is None)
        except TypeError as error:
            if type(x) is list and all(jnp.ndim(a) == 0 for a in x) and "list" in str(error):
                raise TypeError(
                    f"`x0` is a list, so `{name}` gets a list. Pass `jnp.array(x0)` for an array."
                ) from error
            raise

    def __call__(self, x: PyTree) -> tuple[Any, Any]:
        if self.pins is not None:
            return dataclasses.replace(self, pins=None)(self.pinned(x))
        if self.whole and self.fun.program not in _has_reverse_mode:
            _has_reverse_mode[self.fun.program] = has_reverse_mode(lambda x: _output((self, x)), x)
        if not self.whole or _has_reverse_mode[self.fun.program]:
            return self.fun(x, self.numbers)
        has_aux = self.fun.output[1] is not None
        return _with_reverse_mode((self, x)), self.fun(x, self.numbers)[1] if has_aux else None

    def pinned(self, x: PyTree) -> PyTree:
        """Return `x` with the bounds in place of its active entries."""
        return x if self.pins is None else self.pins[0].at(self.pins[1], x)

    def directional(self, fun: Map, at: PyTree, change: PyTree) -> PyTree:
        """Return the tangent of `fun`, which is made of this function and its gradient."""
        lack = f"The result has no derivative, since `{self.name}` has too few. {SECOND_DERIVATIVES}"
        return (
            directional_in_both_modes(fun, at, change, lack) if self.whole else directional(fun, at, change)
        )

    def second_derivative(self, gradient: Map, x: PyTree) -> Map:
        """Return the product with the Hessian that a derivative of the result needs."""
        if (product := second_derivative(gradient, x, accurate=self.whole)) is None:
            raise MissingDerivativeError(
                f"The result has no derivative, since `{self.name}` has no second ones. {SECOND_DERIVATIVES}"
            )
        return product

    @property
    def output(self) -> PyTree:
        """The type of the result, without the aux."""
        return self.fun.output[0]


_has_reverse_mode: weakref.WeakKeyDictionary[Program, bool] = weakref.WeakKeyDictionary()


def _output(pair: tuple[UserFunction, PyTree]) -> PyTree:
    return pair[0].fun(pair[1], pair[0].numbers)[0]


def _by_forward_mode(
    primals: tuple[tuple[UserFunction, PyTree]], tangents: tuple[Any]
) -> tuple[PyTree, PyTree]:
    lack = (
        f"`{primals[0][0].name}` has no derivative in either mode. Write it in JAX, give it a `custom_jvp` "
        "or a `custom_vjp`, or use `jaxcg.compat.scipy.minimize`, which takes differences."
    )
    return _output(*primals), directional_in_both_modes(_output, *primals, *tangents, lack)


_with_reverse_mode = jax.custom_jvp(_output)
_with_reverse_mode.defjvp(_by_forward_mode, symbolic_zeros=True)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, what is not a plain tuple is a single argument."""
    return args if type(args) is tuple else (args,)


def _is_numeric_array(a: Any) -> bool:
    return type(a) is np.ndarray and a.dtype.kind in "iufc"
