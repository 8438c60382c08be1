"""What depends on the kind of device, or on how an array is spread over several.

The machine that traces a program need not be the one that runs it. So a choice within a program is left to
lowering, by `by_platform`. A choice at set-up reads `set_up_platform`.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core.arguments import choose
from jaxcg.core.struct import PyTree

T = TypeVar("T")

# By default accelerators round the factors of a float32 product to 8 or 11 bits, and CG stalls.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
tensordot = functools.partial(jnp.tensordot, precision=lax.Precision.HIGHEST)


# The memory that is assumed where the system does not tell.
_USUAL_MEMORY = 16 * 2**30
_KINDS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "rocm": "gpu", "tpu": "tpu"}
_backend: contextvars.ContextVar[str | None] = contextvars.ContextVar("backend", default=None)


def set_up_platform() -> str:
    """Return `"cpu"`, `"gpu"` or `"tpu"`: what `setting_up` was told, or else the default device's kind."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    name = _backend.get() or getattr(device, "platform", device) or jax.default_backend()
    return _KINDS.get(name, "gpu")


@contextlib.contextmanager
def setting_up(data: PyTree, backend: str | None = None) -> Iterator[None]:
    """Let choices, and new arrays, follow the device that holds `data`. A `backend` overrides the choices."""
    if backend:
        backend = choose(backend, {jax.default_backend().lower(): "gpu"} | _KINDS, "backend")
    held = (
        a for a in jax.tree.leaves(data) if isinstance(a, jax.Array) and not isinstance(a, jax.core.Tracer)
    )
    devices = next((a.sharding.addressable_devices for a in held), ())
    device = min(devices, key=lambda d: d.id, default=None)
    elsewhere = len(devices) == 1 and device != (jax.config.jax_default_device or jax.local_devices()[0])  # type: ignore[attr-defined]
    token = _backend.set(backend or _backend.get() or (device and device.platform))
    try:
        with jax.default_device(device) if elsewhere else contextlib.nullcontext():
            yield
    finally:
        _backend.reset(token)


def memory_size() -> int:
    """Return the bytes of memory that the first device has."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _USUAL_MEMORY


def single_cpu() -> bool:
    """Tell whether a program for the CPU is sure to be unsharded. The CPU's own forms would gather shards."""
    try:
        return jax.device_count("cpu") == 1
    except RuntimeError:
        return False


def by_platform(*args: PyTree, default: Callable[..., T], **forms: Callable[..., T]) -> T:
    """Return `default(*args)`, or the equal form for the platform that the program is lowered for."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # `vmap` of a conditional fails on operands that are sharded along explicit axes.
        return default(*args)
    return lax.platform_dependent(*args, default=default, **forms)


def in_parts_on_cpu(condition: Callable[[Any], Any], wanted: bool) -> Callable[[Any], Any]:
    """Return the `condition` of a loop that seldom runs, such that the CPU compiles that loop in parts.

    XLA makes one function of a loop on small arrays, on one thread and in more than linear time, and anew for
    each copy. It leaves alone a loop that sorts, and those around it, whose kernels it then shares.
    """
    return (lambda state: _through_a_sort(condition(state))) if wanted else condition


@jax.jit
def _through_a_sort(flag: jax.Array) -> jax.Array:
    return by_platform(flag, cpu=lambda c: lax.sort(jnp.stack([c, c]))[0], default=lambda c: c)


def in_turn_on_cpu(fun: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    """Return `fun`, such that under `vmap` one CPU takes the members in turn, and not in lock step."""
    if not single_cpu():
        return fun
    wrapped = jax.custom_batching.custom_vmap(fun)

    @wrapped.def_vmap
    def rule(size: int, batched: list[PyTree], argument: PyTree) -> tuple[T, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(argument), jax.tree.leaves(batched)

        def member(own: list[Any], fun: Callable[[PyTree], T]) -> T:
            merged = [a if flag else shared for a, shared, flag in zip(own, leaves, flags, strict=True)]
            return fun(jax.tree.unflatten(structure, merged))

        result = by_platform(
            [a if flag else None for a, flag in zip(leaves, flags, strict=True)],
            cpu=lambda members: lax.map(functools.partial(member, fun=wrapped), members),
            default=jax.vmap(functools.partial(member, fun=fun)),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def replicated(v: jax.Array) -> jax.Array:
    """Return `v` replicated over any explicit mesh axes, which refuse indexing."""
    sharding = jax.typeof(v).sharding
    return jax.sharding.reshard(v, sharding.update(spec=jax.P())) if any(sharding.spec) else v


def sharded_like(v: jax.Array, like: jax.Array) -> jax.Array:
    """Undo `replicated`."""
    sharding = jax.typeof(like).sharding
    return jax.sharding.reshard(v, sharding) if any(sharding.spec) else v


def placed(v: jax.Array, sharding: Any) -> jax.Array:
    """Under `jit`, return `v` with this sharding, if any, whether the mesh's axes are explicit or not."""
    if sharding is None:
        return v
    return (jax.sharding.reshard if sharding.mesh.explicit_axes else lax.with_sharding_constraint)(
        v, sharding
    )


def namespace(a: Any) -> Any:
    """Return NumPy or `jax.numpy`, whichever `a` belongs to."""
    return np if isinstance(a, np.ndarray | np.generic) else jnp
