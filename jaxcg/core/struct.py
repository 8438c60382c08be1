"""Frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

PyTree = Any
Scalar = jax.Array | float


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable field that belongs to the program, so that changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves unless declared `static()`.

    JAX rebuilds instances from tracers and placeholders, so `__post_init__` may only check values that
    are plain Python numbers or names.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
