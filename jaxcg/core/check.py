"""`check=True`: turn a failure status into an exception, eagerly or from compiled code."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.info import Info
from jaxcg.core.status import Status
from jaxcg.core.struct import PyTree

InfoT = TypeVar("InfoT", bound=Info)


class SolverError(RuntimeError):
    """Raised by `check=True`. Compiled code passes its text on in a `RuntimeError` or a `ValueError`."""


def launch(solver: Callable[..., tuple[PyTree, InfoT]], *args: Any, check: bool) -> tuple[PyTree, InfoT]:
    """Call a jitted `solver(*args, check=...)`, which must `enforce` its result and its derivatives if told.

    With concrete arguments there is no derivative, and the check is cheaper and clearer on the host.
    """
    inside = bool(check) and tree.is_traced(args)
    x, info = solver(*args, check=inside)
    return enforce(x, info) if check and not inside else (x, info)


def enforce(x: PyTree, info: InfoT, what: str = "The solve") -> tuple[PyTree, InfoT]:
    """Raise `SolverError` unless every status in `info` is an accepted one.

    JAX documents no way to raise from compiled code that serves everywhere. `checkify` needs the caller to
    transform the whole program. `io_callback` is refused under `checkpoint` and in a batched `cond` or
    `while_loop`, and like a debug callback it leaves its error in the process's queue of effects. A pure
    callback does raise, though nothing promises so. Should the exception be lost, `x` is NaN.
    """

    def raise_on_failure(report: Info) -> np.ndarray:
        statuses = np.asarray(jax.device_get(report.status))
        if not np.isin(statuses, report._accepted).all():
            raise SolverError(f"{what} failed. {report.message}")
        return np.ones(statuses.shape, bool)

    if not tree.is_traced(info):
        raise_on_failure(info)
        return x, info
    bulky: dict[str, Any] = {name: None for name in ("history", "aux", "recycler") if hasattr(info, name)}
    report = lax.stop_gradient(dataclasses.replace(info, **bulky))
    answer = jax.ShapeDtypeStruct(info.status.shape, bool)
    returned = jnp.all(jax.pure_callback(raise_on_failure, answer, report, vmap_method="broadcast_all"))
    passed = jnp.all(jnp.isin(info.status, np.int32(info._accepted)))
    # The callback is dropped unless the results depend on it. After a failure its answer is not used.
    return tree.nan_where(~(passed & returned), x), tree.where(returned | ~passed, info, _spoilt(info))


def _spoilt(info: InfoT) -> InfoT:
    def leaf(a: jax.Array) -> jax.Array:
        return jnp.full_like(a, jnp.nan) if jnp.issubdtype(a.dtype, np.inexact) else jnp.zeros_like(a)

    return dataclasses.replace(jax.tree.map(leaf, info), status=jnp.full_like(info.status, Status.NON_FINITE))
