"""A preconditioner for a function, built on its stencil."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import namespace, placed, replicated, sharded_like
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import accepts_classes
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._boxes import NEGATIVE_DIAGONAL, Boxes
from jaxcg.preconditioners._multigrid import structured
from jaxcg.preconditioners._multigrid.cycle import Hierarchy
from jaxcg.preconditioners._shared.base import Preconditioner, check_real, over_columns, stage_for
from jaxcg.preconditioners._shared.matrix import HostMatrix, UnsolvableError, at_once, load, read
from jaxcg.preconditioners._shared.pattern import Values
from jaxcg.preconditioners._stencil.probing import (
    NoStencilError,
    Shape,
    has_one_way_links,
    probe,
    recover,
    two_way,
)
from jaxcg.preconditioners._stencil.split import Split
from jaxcg.preconditioners._stencil.stencil import Stencil
from jaxcg.preconditioners.jacobi import Jacobi

Part = Literal["whole", "symmetric", "negated"]


@pytree
class OfFunction(Preconditioner):
    """A hierarchy on the grid; or a preconditioner for the matrix of the coefficients at `places`.

    `part` tells which matrix that is: the function's `"whole"` one, its `"symmetric"` part, or that part
    `"negated"`.
    """

    inner: Hierarchy | Boxes | Preconditioner
    places: jax.Array | None
    stencil: Shape = static()
    structure: Any = static()
    vector: jax.ShapeDtypeStruct = static()
    part: Part = static(default="symmetric")

    @property
    def _self_adjoint(self) -> bool:  # type: ignore[override]
        return getattr(self.inner, "_self_adjoint", True)

    @property
    def _single_device(self) -> bool:  # type: ignore[override]
        return self.stencil.split is None

    @property
    def description(self) -> str:
        inner = (
            structured.describe(self.inner) if isinstance(self.inner, Hierarchy) else self.inner.description
        )
        return f"{inner} for a stencil of {len(self.stencil.offsets)} points"

    @accepts_classes
    def __call__(self, v: PyTree) -> PyTree:
        return _apply(self, v)

    def refresh(self, A: Any) -> "OfFunction":
        """Read the coefficients of the function `A`, whose stencil has the old shape."""
        like = self.structure.unflatten([_zeros(self.vector)])
        op, wide = stage_exactly(as_operator(A), like)
        check_real(jax.tree.leaves(wide)[0].dtype, self.vector.dtype)
        return dataclasses.replace(self, inner=_refresh(self, op, like))


def stage_exactly(op: Operator, like: PyTree | None) -> tuple[Operator, PyTree]:
    """Like `stage_for`, with products at full precision. Rounded to TF32, a convolution is not linear."""
    with jax.default_matmul_precision("highest"):
        return stage_for(op, like)


def _placed_zeros(vector: jax.ShapeDtypeStruct) -> jax.Array:
    return placed(jnp.zeros(vector.shape, vector.dtype), vector.sharding)


def _zeros(vector: jax.ShapeDtypeStruct) -> jax.Array:
    return jax.jit(_placed_zeros, static_argnums=0, out_shardings=vector.sharding)(vector)


@jax.jit
def _apply(M: OfFunction, v: PyTree) -> PyTree:
    if jax.tree.structure(v) != M.structure or jax.tree.leaves(v)[0].shape[: M.vector.ndim] != M.vector.shape:
        raise ValueError(
            f"`M` was built for vectors of shape {M.vector.shape}, but got {jax.tree.map(jnp.shape, v)}."
        )
    inner, shape = lax.stop_gradient(M.inner), M.stencil.grid if M.places is None else (-1,)
    whole = replicated if M._single_device else lambda a: a
    apply = lambda v: jax.tree.map(
        lambda a: sharded_like(inner(whole(a).reshape(shape)).reshape(a.shape), a), v
    )
    return over_columns(apply, v, M.structure.unflatten([M.vector]))


@compiled
def _refresh(M: OfFunction, op: Operator, like: PyTree) -> Any:
    A = probe(op, like, shape=M.stencil)
    if isinstance(M.inner, Boxes):
        return lax.stop_gradient(M.inner).refresh(A)
    if isinstance(M.inner, Hierarchy):
        return structured.refreshed(M.inner, _part_of(A, M.part))
    assert M.places is not None
    values = take(_part_of(A, M.part).coefficients.ravel(), M.places)
    return M.inner.refresh(Values(values, size=M.vector.size))


def _part_of(A: Stencil, part: Part) -> Stencil:
    if part == "whole":
        return A
    A = two_way(A)
    # Rows of the identity keep their sign.
    is_negative = A.coefficients[A.centre, None].real < 0
    return (
        A.having(namespace(is_negative).where(is_negative, -A.coefficients, A.coefficients))
        if part == "negated"
        else A
    )


class Builders(NamedTuple):
    """What to build on a stencil: `on_boxes` if it is sharded; else `on_grid`, or else `on_matrix`.

    A stencil that is not symmetric needs `on_general`.
    """

    on_grid: Callable[[Stencil], Hierarchy | None]
    on_matrix: Callable[[HostMatrix], Preconditioner]
    on_boxes: Callable[[Split, Stencil], Boxes]
    on_general: Callable[[HostMatrix], Preconditioner] | None = None


def of_function(op: Operator, like: PyTree | None, builders: Builders) -> Preconditioner:
    """Recover the stencil, and build on it."""
    if control_flow.inside_shard_map():
        raise NoStencilError("it sees one shard only, inside `shard_map`")
    op, like = stage_exactly(op, like)
    leaves, structure = jax.tree.flatten(tree.widen(like))
    if len(leaves) != 1 or not leaves[0].ndim:
        raise NoStencilError("its vectors are not one array")
    if tree.is_traced(op) or (tree.is_traced(like) and any(jax.typeof(leaves[0]).sharding.spec)):
        raise NoStencilError("it is traced: build `M` outside `jit`, and call `M.refresh(A)` inside")
    sharding = None if tree.is_traced(like) or leaves[0].is_fully_replicated else leaves[0].sharding
    vector = jax.ShapeDtypeStruct(leaves[0].shape, leaves[0].dtype, sharding=sharding)
    return _build((op, leaves), structure, vector, builders)


@at_once
def _build(
    data: tuple[Operator, Any], structure: Any, vector: jax.ShapeDtypeStruct, build: Builders
) -> Preconditioner:
    shape, A, is_symmetric = recover(data[0], structure.unflatten([_zeros(vector)]), vector.sharding)
    if shape.split is not None:
        if not is_symmetric:
            raise NoStencilError("it is not symmetric")
        return OfFunction(build.on_boxes(shape.split, A), None, shape, structure, vector)
    A = jax.device_get(A)
    if build.on_general is not None and (not is_symmetric or has_one_way_links(A)):
        part: Part = "whole"
        on_matrix = lambda csr: build.on_general(load(csr, "auto"))
    elif is_symmetric:
        part, on_matrix = _sign_of(two_way(A)), lambda csr: build.on_matrix(read(csr, "multigrid"))
    else:
        raise NoStencilError("it is not symmetric")
    A, fixed = _part_of(A, part), (shape, structure, vector, part)
    if part != "whole" and (hierarchy := build.on_grid(A)) is not None:
        return OfFunction(hierarchy, None, *fixed)
    csr = A.numbered()
    places, csr.data = csr.data, A.coefficients.ravel()[csr.data]
    inner = on_matrix(csr)
    if isinstance(inner, Jacobi):
        return dataclasses.replace(inner, inverse=structure.unflatten([inner.inverse.reshape(vector.shape)]))
    return OfFunction(inner, jax.device_put(places.astype(np.uint32)), *fixed, reason=inner.reason)


def _sign_of(A: Stencil) -> Part:
    """Tell whether a symmetric stencil on the host must be negated to be positive definite."""
    diagonal = A.coefficients[A.centre].real
    if not np.any(diagonal < 0):
        return "symmetric"
    if np.any(diagonal[np.count_nonzero(A.coefficients, axis=0) > 1] > 0):
        raise UnsolvableError(NEGATIVE_DIAGONAL)
    return "negated"
