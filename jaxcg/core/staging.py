"""Python functions as pytrees: a program that compiled code is keyed on, and the values that it closes over.

A cache keyed on a function's identity misses on each new lambda, and keeps stale values of whatever an
old one closes over. So each public call traces the user's function anew, exactly once. Derivatives and `vmap`
then see the closed-over values as plain arguments.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxcg.core import tree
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

    def __getstate__(self) -> dict[str, Any]:
        # JAX's own subclass of the NumPy array does not survive pickling.
        plain = lambda a: np.asarray(a) if isinstance(a, np.ndarray) else a
        return vars(self) | {"constants": tuple(map(plain, self.constants))}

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


def restage(fun: Callable[..., PyTree], staged: Staged, *examples: PyTree) -> Staged:
    """Trace `fun` again, on `examples` of another precision than it was `staged` with.

    A function that insists on its own precision, as a linearised one does, gets its arguments converted.
    """
    with contextlib.suppress(TypeError, ValueError):
        again = stage(fun, *examples)
        # An opaque operation, such as the linear map of `lax.custom_root`, may object only when it is
        # compiled. Until then, all that shows is a result in the old precision.
        if again.program._reusable or tree.dtypes(again.output) != tree.dtypes(staged.output):
            return again
    return stage(lambda *args: staged(*tree.cast(args, staged.inputs)), *examples)


T = TypeVar("T")
P = ParamSpec("P")

# A compiled solver holds a few hundred memory maps, of which Linux gives a process 65,530.
_PROGRAMS_KEPT = 128


class Opaque:
    """An object of the caller's, such as a callback, in a static field. It compares by identity."""

    _reusable = False

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.value is self.value


def compiled(fun: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, with pytrees as positional arguments and static values as keywords."""

    @functools.wraps(fun)
    def call(*args: P.args, **static: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        return jit_for(fun, structure, **static)(*leaves)

    return call


def traced_once(fun: Callable[P, T]) -> Callable[P, T]:
    """Like `compiled`, for a long function that a program calls several times on arguments of one kind."""
    # Nothing is compiled for these, so they have a cache of their own and push no compiled program out.
    kept: Callable[..., Callable[..., T]] = functools.lru_cache(_PROGRAMS_KEPT)(_reusable_jit)

    @functools.wraps(fun)
    def call(*args: P.args, **static: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        if not any(map(callable, leaves)):
            with contextlib.suppress(_NotReusableError):
                return kept(fun, structure, **static)(*leaves)
        return fun(*args, **static)

    return call


def jit_for(fun: Callable[..., T], structure: Any, /, **static: Any) -> Callable[..., T]:
    """Return `fun` as a jitted function of the leaves of its arguments.

    A cache that held an object of the caller's would keep all that it closes over alive, and could not see it
    change. So a structure that points to one gets a `jit` of its own, which goes when the call ends.
    """
    try:
        return _kept(fun, structure, **static)
    except _NotReusableError:
        return _jitted(fun, structure, static)


class _NotReusableError(Exception):
    """Keeps a structure out of the cache."""


def _reusable_jit(fun: Callable[..., T], structure: Any, /, **static: Any) -> Callable[..., T]:
    if not _is_reusable(structure):
        raise _NotReusableError
    return _jitted(fun, structure, static)


_kept = functools.lru_cache(_PROGRAMS_KEPT)(_reusable_jit)


def _jitted(fun: Callable[..., T], structure: Any, static: dict[str, Any]) -> Callable[..., T]:
    def flat(*leaves: Any) -> T:
        # From JAX 0.12 on, `zeros_like` keeps an explicit sharding only while its mesh is the current one.
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in leaves)]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        with jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext():
            return fun(*structure.unflatten(leaves), **static)

    flat.__name__ = fun.__name__
    return jax.jit(flat)


def _is_reusable(structure: Any) -> bool:
    """Tell whether no class and no static field in `structure` has a false `_reusable`."""
    kind, static = structure.node_data() or (None, None)
    parts = (kind, *static) if isinstance(static, tuple) else (kind,)
    reusable = all(getattr(part, "_reusable", True) is not False for part in parts)
    return reusable and all(map(_is_reusable, structure.children()))
