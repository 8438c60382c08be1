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
    are plain Python numbers or names. A class with a method `_summary` keeps its own `repr`.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=not hasattr(cls, "_summary"))(cls)
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    names = [field.name for field in dataclasses.fields(made) if field.name not in fixed]
    keys = list(map(jax.tree_util.GetAttrKey, names))

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in names], tuple([getattr(node, name) for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(node)
        return list(zip(keys, children, strict=True)), constants

    def unflatten(constants: Any, children: Any) -> T:
        return made(**dict(zip([*names, *fixed], [*children, *constants], strict=True)))

    # Not `register_dataclass`: JAX 0.10 takes two such classes with like fields for equal structures, so
    # `jit` now and then runs the program of one for the other.
    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten, flatten)
    return made


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise a named tuple, or a `pytree` without static fields, by its class's name."""
    name = f"jaxcg.{cls.__name__}"
    if issubclass(cls, tuple):
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: ()
    )
