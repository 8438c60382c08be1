"""Restarted, flexible GMRES for any regular `A` (Saad and Schultz, 1986; Saad, 1993).

Arnoldi's method builds orthonormal vectors `V`, and `Z = M V`, such that `A Z = V H` for a Hessenberg matrix
`H`. Rotations `Q` make `Q H = R` triangular. With `g = ‖r‖ Q e₀`, the least residual after `k` steps has the
norm `|g[k]|`, and belongs to `x = Z R⁻¹ g[:k]`. A restart is a cycle of the shared solve, so it begins with
the true residual.

`Q` and `R⁻¹` are kept as small dense matrices, so that a step has products in place of two sequential loops.
Multiplying by `R⁻¹` rounds more than a substitution would, which the next cycle corrects.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import basis, control_flow, tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.devices import by_platform, matmul
from jaxcg.core.info import Status, as_status, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, Scalar, pytree, static
from jaxcg.linear._solve.entry import solve_with
from jaxcg.linear._solve.general import GeneralRecurrence
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Breakdown, Start, is_singular
from jaxcg.linear._solve.system import Inputs, System


class _State(NamedTuple):
    """The vectors and the columns that no step has reached yet are zero."""

    V: PyTree
    Z: PyTree  # None if there is no `M`, or an entrywise one
    diagonal: PyTree  # an entrywise `M`, which then takes the place of `Z`; else None
    Q: jax.Array
    R: jax.Array
    inverse: jax.Array  # of `R`
    first_norm: jax.Array  # of the residual
    operator_norm: jax.Array  # a lower bound on `‖A M‖`
    rr: jax.Array
    status: jax.Array
    is_full: jax.Array  # whether the basis can take no further vector
    iterations: jax.Array

    @property
    def broken_down(self) -> jax.Array:
        return self.is_full | (self.status != Status.RUNNING)

    @property
    def x(self) -> PyTree:
        y = matmul(self.inverse, self.first_norm.astype(self.Q.dtype) * self.Q[:, 0])
        x = basis.combine(self.V if self.Z is None else self.Z, y)
        return x if self.diagonal is None else tree.multiply(self.diagonal, x)

    @property
    def r(self) -> PyTree:
        last = self.Q[self.iterations]
        return basis.combine(self.V, self.first_norm.astype(last.dtype) * last[0] * last.conj())


@pytree
class GMRES(GeneralRecurrence):
    """The recurrence. `restart` is the most steps in a cycle."""

    restart: int = static()

    def init(self, system: System, r: PyTree, start: Start) -> _State:
        norm = jnp.sqrt(rr := system.residual_dot(r, r))
        count, dtype = self.restart + 1, system.scalar_dtype(r)
        empty = jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (count,)), r)
        zeros = jnp.zeros((count, count), dtype)
        is_entrywise = getattr(system.M, "_entrywise", False)
        return _State(
            V=basis.put(empty, jnp.int32(0), tree.scale(ratio(jnp.ones_like(norm), norm), r)),
            Z=None if system.M is None or is_entrywise else empty,
            diagonal=system.precondition(jax.tree.map(jnp.ones_like, r)) if is_entrywise else None,
            Q=jnp.eye(count, dtype=dtype),
            R=zeros,
            inverse=zeros,
            first_norm=norm,
            operator_norm=jnp.zeros_like(norm),
            rr=rr,
            status=as_status(Status.RUNNING),
            is_full=jnp.bool_(False),
            iterations=jnp.int32(0),
        )

    def step(self, system: System, start: Start, state: _State) -> _State:
        # Arnoldi: column `k` of `H` is `h`, with `below` under its diagonal.
        k, epsilon = state.iterations, tree.epsilon(state.V)
        z = system.precondition(basis.pick(state.V, k))
        h, w = _orthogonalised(system, state.V, k + 1, system.apply(z))
        # `w` is divided by a power of two near its size, so that its square stays in range.
        unit = power_of_two(system.space.max_abs(system.precondition(w) if system.is_scaled else w))
        w = tree.scale(1 / unit, w)
        length = jnp.sqrt(system.residual_dot(w, w))
        below = unit * length
        operator_norm = jnp.maximum(state.operator_norm, jnp.maximum(jnp.abs(h).max(), below))

        # Apply the earlier rotations to the column, and then the rotation `(c, s)` that removes `below`.
        index, scalar = jnp.arange(len(h), dtype=k.dtype), lambda a: jnp.asarray(a).astype(h.dtype)
        e_k, e_next = scalar(index == k), scalar(index == k + 1)
        column, last_row = matmul(state.Q, h), state.Q[k]
        gamma = jnp.hypot(jnp.abs(column[k]), below)
        c, s = column[k] / scalar(gamma), scalar(below / gamma)
        new_rows = jnp.stack([c.conj() * last_row + s * e_next, c * e_next - s * last_row])

        # The new column of `R` has `gamma` on the diagonal. That of `R⁻¹` is `u / gamma`.
        above_diagonal = jnp.where(index < k, column, 0)
        R = state.R + jnp.outer(above_diagonal + scalar(gamma) * e_k, e_k)
        u = e_k - matmul(state.inverse, above_diagonal)
        uu = jnp.sum(jnp.abs(u) ** 2)

        # Refuse the step if `A` maps the residual to zero, or if `R` is singular to working precision. The
        # residual is along `V conj(last_row)`, so `R` gives the norm of its image.
        image = jnp.linalg.norm(matmul(R / scalar(operator_norm), last_row.conj()))
        is_dependent = ~(gamma / operator_norm > epsilon * jnp.sqrt(uu))
        status = select_status(
            (~jnp.isfinite(operator_norm), Status.NON_FINITE),
            (is_singular(image, jnp.abs(c), gamma / operator_norm, uu, epsilon), Status.STAGNATED),
        )
        moves = (status == Status.RUNNING) & ~is_dependent
        or_zero = lambda condition, v: tree.where(condition, v, tree.zeros_like(v))
        return state._replace(
            V=basis.put(state.V, k + 1, or_zero(moves & (length > 0), tree.scale(1 / length, w))),
            Z=None if state.Z is None else basis.put(state.Z, k, or_zero(moves, z)),
            Q=jnp.where(moves, lax.dynamic_update_slice_in_dim(state.Q, new_rows, k, 0), state.Q),
            R=R,
            inverse=state.inverse + or_zero(moves, jnp.outer(u / scalar(gamma), e_k)),
            operator_norm=operator_norm,
            rr=jnp.where(moves, (state.first_norm * jnp.abs(new_rows[1, 0])) ** 2, state.rr),
            status=status,
            is_full=is_dependent | (k + 1 == self.restart),
            iterations=k + moves.astype(jnp.int32),
        )

    def breakdown(self, state: _State, random_curvature: jax.Array) -> Breakdown:
        # After a cycle that gains nothing, the next would start from the same residual, and do the same. A
        # gain in `‖r‖²` of less than the share √ε is too near the rounding of a whole cycle to count.
        has_gained = 1 - state.rr / state.first_norm**2 > tree.epsilon(state.V) ** 0.5
        status = select_status(
            (state.status != Status.RUNNING, state.status), (state.is_full & ~has_gained, Status.STAGNATED)
        )
        # In both cases `A` is singular on this Krylov space, so the failure is not due to rounding.
        singular = status == Status.STAGNATED
        return Breakdown(status, singular, may_have_diverged=singular, restarts=state.is_full)


def _orthogonalised(system: System, V: PyTree, count: jax.Array, w: PyTree) -> tuple[jax.Array, PyTree]:
    """Return the coefficients of `w` along the first `count` vectors of `V`, and what is left of it.

    Either form of Gram-Schmidt below is stable enough for GMRES. The first reads only the vectors in use.
    The second has two reductions in place of `count`, which matters more on an accelerator or a mesh.
    """

    def modified(V: PyTree, count: jax.Array, w: PyTree) -> tuple[jax.Array, PyTree]:
        def remove(i: jax.Array, now: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
            (h, w), v = now, basis.pick(V, i)
            along = system.scalar_product(v, w)
            return basis.put(h, i, along), tree.axpy(-along, v, w)

        return control_flow.repeat(count, remove, (jnp.zeros(basis.count(V), system.scalar_dtype(w)), w))

    def classical_twice(V: PyTree, count: jax.Array, w: PyTree) -> tuple[jax.Array, PyTree]:
        first = system.scalar_product(V, w, basis.dots)
        w = tree.sub(w, basis.combine(V, first))
        second = system.scalar_product(V, w, basis.dots)
        return first + second, tree.sub(w, basis.combine(V, second))

    if system.space.axis_name is not None:
        return classical_twice(V, count, w)
    return by_platform(V, count, w, cpu=modified, default=classical_twice)


def gmres_for(restart: Any, system: System, b: PyTree) -> GMRES:
    """Check `restart`. A basis never needs more vectors than there are unknowns."""
    if isinstance(restart, bool) or not isinstance(restart, int | np.integer) or restart < 1:
        raise ValueError(
            f"`restart` sets the size of an array, so it must be an int of at least 1, but is {restart!r}."
        )
    dimension = system.space.dimension(b)
    return GMRES(
        int(restart) if jax.export.is_symbolic_dim(dimension) else max(1, min(int(restart), dimension))
    )


@public_solver
def gmres(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    restart: int = 30,
    mask: Any = None,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Solve `A x = b` for a square `A` that need not be symmetric, by minimising the residual.

    Since the last restart at `x₀`, iterate `k` minimises `‖b - A x‖` over `x₀ + M span(r₀, A M r₀, …)`.

    An iteration takes one product with `A` and one with `M`, and `maxiter` counts iterations, not restarts.
    If a whole cycle between two restarts gains nothing, the status is `STAGNATED`.

    The test of convergence, the derivatives and the options are those of `jaxcg.cg`. Reverse mode solves with
    the transposes of `A` and `M`.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function of one pytree.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        restart: The iterations between restarts. The method keeps that many vectors, and twice as many with
            an `M` other than Jacobi. A larger number saves iterations, but makes each more costly.
        M: An approximate inverse of `A`. It need be neither symmetric nor linear, so it may itself be a few
            steps of an iterative solver. For reverse mode, cap that solver's `derivative_maxiter` too.
        mask: True where an unknown may move. The others keep their values in `x0`, as for `jaxcg.cg`.

    Returns:
        `x`, with the structure and sharding of `b`, and a `LinearInfo`.

    Examples:
        >>> x, info = jaxcg.gmres([[0, 1], [-1, 0]], [2, -1])
        >>> print(x.round(3), info.converged)
        [1. 2.] True

    Reference:
        Saad and Schultz (1986) for GMRES; Saad (1993) for its flexible form.
    """
    inputs = Inputs(A, b).masked(mask, x0)
    options = rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    return solve_with(
        functools.partial(gmres_for, restart), inputs, x0, M, axis_name, check, options, symmetric=False
    )
