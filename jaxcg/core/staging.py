"""Python functions as pytrees: a program that compiled code is keyed on, and the values that it closes over.

A cache keyed on a function's identity misses on each new lambda, and keeps stale values of whatever an
old one closes over. So each public call traces the user's function anew, exactly once. Derivatives and `vmap`
then see the closed-over values as plain arguments.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcg.core.arguments import require_function
from jaxcg.core.jaxprs import Program, trace
from jaxcg.core.struct import PyTree, pytree, static


@pytree
class Staged:
    """A traced function. It takes arguments of the shapes and dtypes that it was traced with."""

    constants: tuple[Any, ...]
    program: Program = static()
    input_structure: Any = static()
    output_structure: Any = static()

    def __call__(self, *args: PyTree) -> PyTree:
        operands = self.input_structure.flatten_up_to(args)
        return self.output_structure.unflatten(self.program(*self.constants, *operands))

    @property
    def constant_types(self) -> tuple[Any, ...]:
        """The types that the constants were traced with."""
        return tuple(self.program.input_types[: len(self.constants)])

    @property
    def inputs(self) -> tuple[PyTree, ...]:
        """The types of the arguments, each with a `shape` and a `dtype`."""
        return self.input_structure.unflatten(self.program.input_types[len(self.constants) :])

    @property
    def output(self) -> PyTree:
        """The types of the result, each with a `shape` and a `dtype`."""
        return self.output_structure.unflatten(self.program.output_types)


class UntraceableError(TypeError):
    """A function of the caller's needs concrete values."""


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Blame the function `name` if JAX fails to trace within this block."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise UntraceableError(
            f"`{name}` needs the values of its argument, so JAX cannot trace it. Write it with `jax.numpy` "
            "in place of NumPy and `jnp.where` in place of `if`, or use `jaxcg.compat.scipy`, which takes "
            "plain NumPy."
        ) from error


def stage(fun: Callable[..., PyTree], *examples: PyTree, name: str = "fun") -> Staged:
    """Trace `fun` once on arguments like `examples`; `name` is the argument to blame in an error."""
    require_function(fun, name)
    (leaves, inputs), outputs = jax.tree.flatten(examples), []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(fun(*jax.tree.unflatten(inputs, leaves)))
        outputs.append(structure)
        return results

    with traceable(name):
        program, constants = trace(flat, leaves, name)
    return Staged(tuple(constants), program, inputs, outputs[0])
