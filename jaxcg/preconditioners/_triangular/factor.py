"""Applying the inverse of `(I + N) D (I + N)ᴴ`, for a strictly lower `N` and a positive diagonal `D`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcg.core import control_flow
from jaxcg.core.arguments import count
from jaxcg.core.struct import pytree, static
from jaxcg.operators.sparse.layouts import take
from jaxcg.preconditioners._shared.base import scale_rows
from jaxcg.preconditioners._shared.matrix import MatrixPreconditioner
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._triangular.substitution import ALIGNMENT, Sweep, cost, relax, substitute

# Jacobi sweeps for a triangular solve on an accelerator: each costs as much as an exact solve's arithmetic.
SWEEPS = 3


@pytree
class Factor:
    """The two solves of a factorisation. The backward one runs forwards over the reversed vector."""

    order: jax.Array
    positions: jax.Array
    inverse_pivots: jax.Array
    forward: Sweep
    backward: Sweep
    sweeps: int = static()

    @classmethod
    def plan(
        cls, lower: Any, order: np.ndarray, dtype: np.dtype, sweeps: int, like: Any = (None, None)
    ) -> "Factor":
        """Lay out, on the host, the strictly lower CSR pattern of a matrix whose rows are in `order`."""
        size = len(order)
        padded = -(-size // ALIGNMENT) * ALIGNMENT
        numbers = np.arange(1, lower.nnz + 1, dtype=np.int32)
        indptr = np.pad(lower.indptr, (0, padded - size), "edge")
        forward = type(lower)((numbers, lower.indices, indptr), (padded, padded))
        upper = forward.T.tocsr()
        flipped = upper.data[::-1], padded - 1 - upper.indices[::-1], upper.nnz - upper.indptr[::-1]
        backward = type(lower)(flipped, (padded, padded), copy=True)
        plans = (
            Sweep.plan(pattern, dtype.kind == "c", shape)
            for pattern, shape in zip((forward, backward), like, strict=True)
        )
        indices = np.pad(order, (0, padded - size)), padded - 1 - np.argsort(order)
        return cls(*(a.astype(np.uint32) for a in indices), np.zeros(padded), *plans, count(sweeps, "sweeps"))  # type: ignore

    def load(self, entries: Any, pivots: Any) -> "Factor":
        """Fill in the entries of `N`, in the order of the planned pattern, and the diagonal of `D`."""
        xp = np if isinstance(entries, np.ndarray) else jnp
        entries = xp.pad(entries, (1, 0))
        return dataclasses.replace(
            self,
            inverse_pivots=xp.pad(1 / pivots, (0, len(self.order) - len(pivots))),
            forward=self.forward.load(entries),
            backward=self.backward.load(entries.conj()),
        )

    def cost(self) -> float:
        """Estimate the time of `solve` on the CPU, in about nanoseconds."""
        shapes, is_complex = (
            (self.forward.weights.shape, self.backward.weights.shape),
            jnp.iscomplexobj(self.forward.weights),
        )
        return 3 * len(self.order) + sum(
            cost(trips, width, height, is_complex) for trips, width, height in shapes
        )

    def solve(self, v: jax.Array) -> jax.Array:
        """Apply the inverse along the last axis of `v`."""
        if jnp.iscomplexobj(v) and not jnp.iscomplexobj(self.forward.weights):
            return lax.complex(*self.solve(jnp.stack([v.real, v.imag])))
        sweeps = self.forward.index, self.forward.weights, self.backward.index, self.backward.weights
        arrays = lax.stop_gradient((self.order, self.positions, self.inverse_pivots, *sweeps))
        return _solve_p.bind(control_flow.vary_like(v, self.inverse_pivots), *arrays, sweeps=self.sweeps)


@pytree
class Factorised(MatrixPreconditioner):
    """A preconditioner that is two triangular solves. `nnz` counts the entries of its factor."""

    source: Source
    factor: Factor

    @property
    def nnz(self) -> int:
        return int(np.count_nonzero(jax.device_get(self.factor.forward.sources))) + self.shape[0]

    def _apply(self, v: jax.Array) -> jax.Array:
        return jnp.moveaxis(self.factor.solve(jnp.moveaxis(v, 0, -1)), -1, 0)


def _exactly(v: jax.Array, order: Any, positions: Any, inverse_pivots: Any, *trips: Any, sweeps: int) -> Any:
    def solve(b: jax.Array) -> jax.Array:
        y = substitute(trips[0], trips[1], take(b, order))
        return take(substitute(trips[2], trips[3], scale_rows(inverse_pivots, y)[::-1]), positions)

    if v.ndim == 1 or not v.size:
        return solve(v) if v.size else v
    # One vector after another: with several in its body the loop would no longer be native.
    return lax.map(solve, v.reshape(-1, v.shape[-1])).reshape(v.shape)


def _by_sweeps(
    v: jax.Array, order: Any, positions: Any, inverse_pivots: Any, *trips: Any, sweeps: int
) -> Any:
    def solve(b: jax.Array) -> jax.Array:
        # The transpose, and not the backward trips, keeps the product symmetric.
        y, transpose = jax.vjp(lambda b: relax(trips[0], trips[1], b[order], sweeps), b)
        return jnp.conj(transpose(jnp.conj(y) * inverse_pivots.astype(y.dtype))[0])

    return jax.vmap(solve)(v.reshape(-1, v.shape[-1])).reshape(v.shape) if v.size else v


def _run(*operands: jax.Array, sweeps: int) -> jax.Array:
    with jax.disable_jit(False):
        return _compiled(*operands, sweeps=sweeps)


@functools.partial(jax.jit, static_argnames="sweeps")
def _compiled(*operands: jax.Array, sweeps: int) -> jax.Array:
    return _solve_p.bind(*operands, sweeps=sweeps)


def _batch(_: Any, operands: Any, axes: Any, *, sweeps: int) -> tuple[jax.Array, int | None]:
    bind = functools.partial(_solve_p.bind, sweeps=sweeps)
    mapped = {k: jnp.moveaxis(operands[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    if not mapped:
        return bind(*operands), None
    if mapped.keys() == {0}:
        return bind(mapped[0], *operands[1:]), 0
    return lax.map(lambda element: bind(*(element.get(k, a) for k, a in enumerate(operands))), mapped), 0


def _jvp(primals: Any, tangents: Any, *, sweeps: int) -> tuple[jax.Array, Any]:
    solve = lambda v: _solve_p.bind(v, *primals[1:], sweeps=sweeps)
    return solve(primals[0]), tangents[0] if isinstance(tangents[0], ad.Zero) else solve(tangents[0])


def _transpose(cotangent: Any, v: Any, *arrays: jax.Array, sweeps: int) -> list[Any]:
    pulled = _solve_p.bind(jnp.conj(ad.instantiate_zeros(cotangent)), *arrays, sweeps=sweeps)
    return [jnp.conj(pulled), *[None] * len(arrays)]


# A primitive, because JAX can neither transpose a loop nor batch this one without making it slow, and because
# each platform needs its own algorithm.
_solve_p = Primitive("jaxcg_factor_solve")
_solve_p.def_abstract_eval(lambda v, *arrays, sweeps: v)
_solve_p.def_impl(_run)
mlir.register_lowering(_solve_p, mlir.lower_fun(_by_sweeps, multiple_results=False))
mlir.register_lowering(_solve_p, mlir.lower_fun(_exactly, multiple_results=False), platform="cpu")
batching.fancy_primitive_batchers[_solve_p] = _batch
ad.primitive_jvps[_solve_p] = _jvp
ad.primitive_transposes[_solve_p] = _transpose
