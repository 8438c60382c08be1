"""Checks on what the caller passes. Each error names the argument and the cure."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.core.stand_ins import replace_classes, restore_classes
from jaxcg.core.struct import PyTree

T = TypeVar("T")
P = ParamSpec("P")

LARGEST_COUNT = 2**31 - 1

# What other libraries call our options.
_SYNONYMS = {
    "tol": ("rtol", "gtol"),
    "max_iter": ("maxiter",),
    "max_steps": ("maxiter",),
    "preconditioner": ("M",),
    "throw": ("check",),
    "verbose": ("progress",),
}
_IN_SCIPY_ONLY = (
    "JAX finds the derivatives, and options are keywords. `jaxcg.compat.scipy` has SciPy's arguments."
)
_CURES = dict.fromkeys(("jac", "hess", "hessp", "options"), _IN_SCIPY_ONLY) | {
    "bounds": "`minimize` and `least_squares` take bounds, for a linear model too.",
    "constraints": "jaxcg has no constraints but `bounds`. Change variables so that no others are needed.",
}


def unmasked(a: Any, name: str) -> np.ndarray:
    """Like `np.asarray`, which would silently drop a mask."""
    if np.ma.is_masked(a) or (isinstance(a, list | tuple) and any(map(np.ma.is_masked, a))):
        raise TypeError(
            f"`{name}` is a masked array, and JAX has no masks. Leave the masked entries out "
            "(`compressed`), or give them a value (`filled`)."
        )
    return np.asarray(a)


def as_vector(v: PyTree, name: str) -> PyTree:
    """Return `v` with leaves that are floating-point arrays; integers become the default float.

    Nodes of the caller's classes become stand-ins: see `core/stand_ins.py`.
    """

    def leaf(a: Any) -> Any:
        if not isinstance(a, jax.Array):
            a = unmasked(a, name)
            if not (jnp.issubdtype(a.dtype, np.number) or a.dtype == bool):
                raise TypeError(
                    f"`{name}` must be an array or a pytree of arrays of numbers. Check the argument order, "
                    "and pass anything else by closing over it."
                )
            exact = not jnp.issubdtype(a.dtype, np.inexact)
            a = a.astype(jax.dtypes.canonicalize_dtype(float if exact else a.dtype))
            # Under an outer `jit` it must stay concrete, for a preconditioner to analyse.
            with jax.ensure_compile_time_eval():
                return jax.device_put(a)
        if not jnp.issubdtype(a.dtype, np.inexact):
            return a.astype(jax.dtypes.canonicalize_dtype(float))
        # A weak type would change on the first iteration of a loop.
        return a.astype(a.dtype) if a.weak_type else a  # type: ignore[attr-defined]

    if v is None:
        raise TypeError(f"`{name}` must be an array or a pytree of arrays, but is None.")
    return jax.tree.map(leaf, replace_classes(v))


def same_shape(v: PyTree, name: str, like: PyTree, like_name: str) -> None:
    """Require the structure and the leaf shapes of `like`."""
    structure: Any = jax.tree.structure(v)
    expected = jax.tree.structure(like)
    if structure != expected:
        raise ValueError(
            f"`{name}` must have the pytree structure of `{like_name}`, {expected}, but has {structure}."
        )
    for (path, a), b in zip(jax.tree.leaves_with_path(v), jax.tree.leaves(like), strict=True):
        if a.shape != b.shape:
            at = jax.tree_util.keystr(path)
            raise ValueError(
                f"`{name}{at}` must have the shape of `{like_name}{at}`, {b.shape}, but has {a.shape}."
            )


def require_function(fun: Any, name: str) -> None:
    """Require something that can be called."""
    if not callable(fun):
        raise TypeError(
            f"`{name}` must be a function, but has the type {type(fun).__name__}. Check the argument order."
        )


def nonnegative(value: Any, name: str) -> Any:
    """Require a real scalar that is at least 0. A traced value is not checked. None passes."""
    if value is None or (type(value) is float and value >= 0) or jax.export.is_symbolic_dim(value):
        return value
    dtype = value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype
    if np.ndim(value) != 0 or not (jnp.issubdtype(dtype, np.floating) or jnp.issubdtype(dtype, np.integer)):
        raise TypeError(
            f"`{name}` must be a real scalar, but is {value!r}. Use `jax.vmap` for several values."
        )
    if isinstance(value, jax.core.Tracer):
        return value
    number = float(jax.device_get(value))
    if not number >= 0:
        raise ValueError(f"`{name}` must be zero or positive, but is {number}.")
    return number


def count(value: Any, name: str) -> Any:
    """Require a whole number that is at least 0, and cap it to fit an int32 counter. None passes."""
    value = nonnegative(value, name)
    if value is None or isinstance(value, jax.core.Tracer) or jax.export.is_symbolic_dim(value):
        return value
    if min(value, LARGEST_COUNT) % 1:
        raise ValueError(f"`{name}` must be a whole number, but is {value}.")
    return int(min(value, LARGEST_COUNT))


def positive_count(value: Any, name: str) -> Any:
    """Require a whole number that is at least 1. A traced value is not checked."""
    value = count(value, name)
    if value is None or (isinstance(value, int) and value == 0):
        raise ValueError(f"`{name}` must be at least 1, but is {value}.")
    return value


def at_most(size: Any, cap: int) -> Any:
    """Return `min(size, cap)`, for a size that may be symbolic under `jax.export`."""
    return jax.core.min_dim(size, cap)


def known_at_most(size: Any, cap: int) -> bool:
    """Tell whether `size <= cap`. A symbolic size counts as large."""
    return not jax.export.is_symbolic_dim(size) and size <= cap


def choose(key: Any, table: Mapping[str, T], name: str) -> T:
    """Look up a name, in any letter case."""
    if not isinstance(key, str) or key.lower() not in table:
        raise ValueError(f"Unknown `{name}` {key!r}. Choose one of {', '.join(map(repr, table))}.")
    return table[key.lower()]


def takes_host_values(fun: Callable[P, T]) -> Callable[P, T]:
    """Let a public function move numbers and NumPy arrays to the device under `jax.transfer_guard`.

    They are its arguments and constants, not a transfer that the caller overlooked.
    """

    @functools.wraps(fun)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.transfer_guard_host_to_device("allow"):
            return fun(*args, **kwargs)

    return call


def public_solver(solver: Callable[P, T]) -> Callable[P, T]:
    """Make a solver take host values, and return its result in the caller's pytree classes.

    It also answers an unknown keyword such as `tol` with the option meant.
    """
    known = frozenset(inspect.signature(solver).parameters)

    @functools.wraps(solver)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for key in kwargs.keys() - known:
            near = [k for k in _SYNONYMS.get(key, ()) if k in known] or difflib.get_close_matches(
                key, known, 1
            )
            cure = f"Use `{near[0]}`." if near else f"It takes {', '.join(sorted(known))}."
            raise TypeError(f"`{solver.__name__}` has no option `{key}`. {_CURES.get(key, cure)}")
        with jax.transfer_guard_host_to_device("allow"):
            return restore_classes(solver(*args, **kwargs))

    return checked
