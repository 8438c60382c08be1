"""Operators given as functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import same_shape
from jaxcg.core.modes import failure
from jaxcg.core.staging import Staged, stage
from jaxcg.core.stand_ins import accepts_classes, has_stand_ins, on_stand_ins
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators.base import Operator


@pytree
class Function(Operator):
    """A linear Python function. Solvers trace it anew on each call, so it is never stale."""

    fun: jax.tree_util.Partial
    matrix_shape: tuple[int, int] | None = static(default=None)

    @classmethod
    def of(cls, fun: Callable[[PyTree], PyTree], shape: tuple[int, int] | None = None) -> "Function":
        """Wrap `fun`. If it is a pytree itself, such as an Equinox module, its arrays stay leaves."""
        leaves = jax.tree.leaves(fun)
        is_pytree = all(isinstance(leaf, jax.Array) for leaf in leaves)
        return cls(jax.tree_util.Partial(_call, fun) if is_pytree else jax.tree_util.Partial(fun), shape)

    @property
    def shape(self) -> tuple[int, int] | None:
        return self.matrix_shape

    def __call__(self, v: PyTree) -> PyTree:
        return on_stand_ins(self.fun)(v) if has_stand_ins(v) else self.fun(v)

    def _for_vectors(self, like: PyTree, name: str) -> Operator:
        return Traced(stage(on_stand_ins(self.fun), like, name=name))


@pytree
class Traced(Operator):
    """A linear function traced for one kind of vector, with the values that it closes over as leaves.

    Attributes:
        hermitian: Whether it is so by construction.
        derivative: For a Jacobian or a Hessian, the same map as a `Derivative`; or None.
    """

    fun: Staged
    hermitian: bool = static(default=False)
    derivative: Any = None

    def __getstate__(self) -> dict[str, Any]:
        # Unlike the linear map, the function behind it may hold a derivative rule that does not pickle.
        return vars(self) | {"derivative": None}

    def _summary(self) -> str:
        rows, columns = tree.size(self.fun.output), tree.size(self.fun.inputs)
        return f"{'Hermitian' if self.hermitian else 'Linear'} function of {rows:,} × {columns:,}"

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        v, (like,) = jax.tree.map(_as_array, v), self.fun.inputs
        same_shape(v, "v", like, "x")
        return self.fun(tree.cast(v, like))

    def _result_type(self, like: PyTree) -> Any:
        return self.fun.output


def accepting_float32(op: Any, like: PyTree) -> Any:
    """Return `op` for the float32 vectors in which a solve for a half-precision `like` iterates.

    A function that refuses those, as a linearised one or a convolution does, gets them rounded to its type.
    """
    if not isinstance(op, Function) or all(dtype.itemsize >= 4 for dtype in tree.dtypes(like)):
        return op
    if not failure(op, wide := tree.widen(like)) or failure(op, like):
        return op
    return Traced(stage(lambda v: tree.widen(op(tree.cast(v, like))), wide))


def _as_array(a: Any) -> jax.Array:
    # In JAX 0.10.0, `asarray` under `vmap` misplaces an array's explicit mesh axes.
    return a if isinstance(a, jax.Array) else jnp.asarray(a)


def _call(fun: Callable[[PyTree], PyTree], v: PyTree) -> PyTree:
    return fun(v)
