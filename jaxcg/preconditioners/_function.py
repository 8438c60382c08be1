"""A preconditioner for a function, built on its stencil."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.staging import compiled
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.operators import Operator, as_operator
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._multigrid import structured
from jaxcg.preconditioners._multigrid.cycle import Hierarchy
from jaxcg.preconditioners._shared.base import Preconditioner, over_columns, stage_for
from jaxcg.preconditioners._shared.matrix import HostMatrix, UnsolvableError, at_once, read
from jaxcg.preconditioners._shared.pattern import Values
from jaxcg.preconditioners._stencil.probing import NoStencilError, Shape, probe, recover, two_way
from jaxcg.preconditioners._stencil.stencil import Stencil
from jaxcg.preconditioners.jacobi import Jacobi


@pytree
class OfFunction(Preconditioner):
    """A structured hierarchy; or a preconditioner for the matrix of the coefficients at `places`."""

    inner: Hierarchy | Preconditioner
    places: jax.Array | None
    stencil: Shape = static()
    structure: Any = static()
    vector: jax.ShapeDtypeStruct = static()

    _single_device = True

    @property
    def description(self) -> str:
        inner = (
            self.inner.description
            if isinstance(self.inner, Preconditioner)
            else structured.describe(self.inner)
        )
        return f"{inner} for a stencil of {len(self.stencil.offsets)} points"

    def __call__(self, v: PyTree) -> PyTree:
        return _apply(self, v)

    def refresh(self, A: Any) -> "OfFunction":
        """Read the coefficients of the function `A`, whose stencil has the old shape."""
        like = self.structure.unflatten([jnp.zeros(self.vector.shape, self.vector.dtype)])
        op, wide = stage_for(as_operator(A), like)
        if jnp.iscomplexobj(jax.tree.leaves(wide)[0]) and self.vector.dtype.kind != "c":
            raise TypeError("`M` was built for a real function, but `A` is complex. Build a new one.")
        return dataclasses.replace(self, inner=_refresh(self, op, like))


@jax.jit
def _apply(M: OfFunction, v: PyTree) -> PyTree:
    inner = lax.stop_gradient(M.inner)
    shape = M.stencil.grid if M.places is None else (-1,)
    apply = lambda v: jax.tree.map(lambda a: inner(a.reshape(shape)).reshape(a.shape), v)
    if jax.tree.structure(v) != M.structure or jax.tree.leaves(v)[0].shape[: M.vector.ndim] != M.vector.shape:
        raise ValueError(
            f"`M` was built for vectors of shape {M.vector.shape}, but got {jax.tree.map(jnp.shape, v)}."
        )
    return over_columns(apply, v, M.structure.unflatten([M.vector]))


@compiled
def _refresh(M: OfFunction, op: Operator, like: PyTree) -> Any:
    A = two_way(probe(op, like, shape=M.stencil))
    if isinstance(M.inner, Hierarchy):
        return structured.hierarchy(A, M.inner)
    return M.inner.refresh(Values(take(A.coefficients.ravel(), M.places), size=M.vector.size))  # type: ignore[arg-type]


def of_function(
    op: Operator,
    like: PyTree | None,
    on_grid: Callable[[Stencil], Hierarchy | None],
    on_matrix: Callable[[HostMatrix], Preconditioner],
) -> Preconditioner:
    """Recover the stencil, and build on it `on_grid`; or, if that declines, `on_matrix`."""
    if control_flow.inside_shard_map():
        raise NoStencilError("it sees one shard only, inside `shard_map`")
    op, like = stage_for(op, like)
    if tree.is_traced(op):
        raise NoStencilError(
            "it closes over traced values: build `M` outside `jit`, and call `M.refresh(A)` inside"
        )
    return _build(op, jax.tree.map(jax.typeof, tree.widen(like)), on_grid, on_matrix)


@at_once
def _build(op: Operator, types: PyTree, on_grid: Any, on_matrix: Any) -> Preconditioner:
    like = control_flow.zeros_of_type(types)
    shape, A = recover(op, like)
    A = jax.device_get(jax.jit(two_way)(A))
    (leaf,), structure = jax.tree.flatten(like)
    fixed = shape, structure, jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    if np.any(A.coefficients[A.centre].real < 0):
        raise UnsolvableError(
            "`A` has a negative diagonal entry, so it is not positive definite. Check its sign."
        )
    if (hierarchy := on_grid(A)) is not None:
        return OfFunction(hierarchy, None, *fixed)
    csr = A.numbered()
    places, csr.data = csr.data, A.coefficients.ravel()[csr.data]
    inner = on_matrix(read(csr, "multigrid"))
    if isinstance(inner, Jacobi):
        return dataclasses.replace(
            inner, inverse=jax.tree.unflatten(structure, [inner.inverse.reshape(leaf.shape)])
        )
    return OfFunction(inner, jax.device_put(places.astype(np.uint32)), *fixed, reason=inner.reason)
