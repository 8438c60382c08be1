"""MINRES for `A x = b`, with `A` Hermitian and of any sign (Paige and Saunders, 1975).

Lanczos reduces `A` to a tridiagonal matrix with `alpha` on its diagonal and `beta` beside it. Reflections
`(c, s)` make that triangular, with the columns `(epsilon, delta, gamma)`. Each iterate has the least
residual, in the norm of `M`, of all in the Krylov space.
"""

from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.arguments import public_solver
from jaxcg.core.info import Status, select_status
from jaxcg.core.loop import Callback, HistoryOption
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree
from jaxcg.linear._solve.entry import solve_with
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.recurrence import Breakdown, Recurrence, Start, is_singular
from jaxcg.linear._solve.system import Inputs, System


class _Direction(NamedTuple):
    """A step is along `u / gamma`. The products are in the norm of `M`'s inverse."""

    u: PyTree
    gamma: jax.Array
    uu: jax.Array
    overlap: jax.Array  # with the direction before


class _State(NamedTuple):
    x: PyTree
    r: PyTree  # Its norm in `M` is `phi`. XLA removes it if no other norm is needed.
    y: PyTree  # the Lanczos vector, times `length`
    z: PyTree  # M y, or None where computing it again is cheaper than storing it
    length: jax.Array
    q_old: PyTree
    last: _Direction
    before: _Direction
    beta: jax.Array
    c: jax.Array
    s: jax.Array
    delta: jax.Array  # the next column's, before its second reflection
    epsilon: jax.Array
    phi: jax.Array
    norm: jax.Array  # a lower bound on that of `M A`
    rr: jax.Array
    status: jax.Array
    iterations: jax.Array

    @property
    def broken_down(self) -> jax.Array:
        return self.status != Status.RUNNING


@pytree
class MINRES(Recurrence):
    """The recurrence."""

    may_be_scaled, definite = True, False

    def init(self, system: System, r: PyTree, start: Start) -> _State:
        z, rr = system.precondition(r), system.residual_dot(r, r)
        rz, zero, zeros = system.space.dot(r, z), jnp.zeros_like(rr), tree.zeros_like(r)
        phi, none = jnp.sqrt(jnp.abs(rz)), _Direction(zeros, zero + 1, zero, zero)
        status = select_status(
            (~jnp.isfinite(rz), Status.NON_FINITE), ((rz <= 0) & (rr > 0), Status.BAD_PRECONDITIONER)
        )
        entrywise = system.M is None or getattr(system.M, "_entrywise", False)
        vectors = dict(x=zeros, r=r, y=r, z=None if entrywise else z, q_old=zeros)
        scalars = dict.fromkeys(("beta", "s", "delta", "epsilon", "norm"), zero) | dict(
            length=phi, phi=phi, c=zero - 1
        )
        return _State(
            **vectors, **scalars, last=none, before=none, rr=rr, status=status, iterations=jnp.int32(0)
        )

    def step(self, system: System, start: Start, state: _State) -> _State:
        dot, last, before = system.space.dot, state.last, state.before
        q, v = tree.scale(
            1 / state.length, (state.y, system.precondition(state.y) if state.z is None else state.z)
        )
        y = tree.axpy(-state.beta, state.q_old, system.apply(v))
        alpha = dot(v, y)
        # `y` is divided by a power of two near the size of `A`, so that its square stays in range.
        unit = power_of_two(jnp.maximum(jnp.abs(alpha), state.norm))
        y = tree.scale(1 / unit, tree.axpy(-alpha, q, y))
        yz = dot(y, z := system.precondition(y))
        beta = unit * (length := jnp.sqrt(jnp.abs(yz)))

        delta, diagonal = state.c * state.delta + state.s * alpha, state.s * state.delta - state.c * alpha
        gamma = jnp.hypot(diagonal, beta)
        c, s = ratio(diagonal, gamma), ratio(beta, gamma)
        a, b = delta / last.gamma, state.epsilon / before.gamma
        u = tree.axpy(-a, last.u, tree.axpy(-b, before.u, v))
        uu = 1 + a * a * last.uu + 2 * a * b * last.overlap + b * b * before.uu

        norm = jnp.maximum(state.norm, jnp.hypot(alpha, beta))
        image = jnp.hypot(diagonal, state.c * beta) / norm
        status = select_status(
            (~(jnp.isfinite(alpha) & jnp.isfinite(beta)), Status.NON_FINITE),
            (yz < 0, Status.BAD_PRECONDITIONER),
            (is_singular(image, c, gamma / norm, uu, tree.epsilon(u)), Status.STAGNATED),
        )
        moves = status == Status.RUNNING
        x = tree.where(moves, tree.axpy(ratio(c * state.phi, gamma), u, state.x), state.x)
        phi = s * state.phi
        r = tree.axpy(ratio(-phi * c, length), y, tree.scale(s * s, state.r))
        return _State(
            x=x,
            r=r,
            y=y,
            z=None if state.z is None else z,
            length=length,
            q_old=q,
            last=_Direction(u, gamma, uu, -a * last.uu - b * last.overlap),
            before=last,
            beta=beta,
            c=c,
            s=s,
            delta=-state.c * beta,
            epsilon=state.s * beta,
            phi=phi,
            norm=norm,
            rr=jnp.where(moves, phi * phi if system.rr_equals_rz else dot(r, r), state.rr),
            status=status,
            iterations=state.iterations + moves.astype(jnp.int32),
        )

    def breakdown(self, state: _State, random_curvature: jax.Array) -> Breakdown:
        singular = state.status == Status.STAGNATED
        return Breakdown(state.status, singular, singular)

    def describe(self, info: LinearInfo, memory: Any) -> "MinresInfo":
        return MinresInfo(**vars(info))


@exportable
@pytree
class MinresInfo(LinearInfo):
    """How `minres` ended."""

    _advice_by_status: ClassVar[dict[Status, str]] = {
        Status.MAX_ITERATIONS: "Raise `maxiter`, or pass a definite `M`. Check that `A` is symmetric.",
        Status.STAGNATED: (
            "Rounding keeps the residual from falling further, or `A` is singular and `b` is not in its "
            "range. Loosen `rtol`{precision}, check that `A` is symmetric, or use `jaxcg.cgls` for least "
            "squares."
        ),
        Status.BAD_PRECONDITIONER: "`M` must be symmetric and positive definite, even though `A` is not.",
        Status.NON_FINITE: LinearInfo._advice_by_status[Status.NON_FINITE],
    }


@public_solver
def minres(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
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
    """Solve `A x = b` for a Hermitian `A` that need not be definite, such as that of a saddle point.

    Iterate `k` minimises `⟨r, M r⟩`, for `r = b - A x`, over the Krylov space of dimension `k`.

    The test of convergence, the derivatives and the options are those of `jaxcg.cg`. A singular system
    without a solution ends as `STAGNATED`, with a finite `x`.

    Args:
        A: A dense or sparse matrix, an operator, or a linear function of one pytree.
        b: The right-hand side: an array, or any pytree if `A` is a function.
        x0: The start. Zero by default.
        M: A positive definite approximation to the inverse of `|A|`, such as one for each diagonal block.
        mask: True where an unknown may move. The others keep their values in `x0`, as for `jaxcg.cg`.

    Returns:
        `x`, with the structure and sharding of `b`, and a `LinearInfo`.

    Examples:
        >>> x, info = jaxcg.minres([[2, 1], [1, 0]], [4, 1])
        >>> print(x.round(3), info.converged)
        [1. 2.] True

    Reference:
        Paige and Saunders (1975), Solution of sparse indefinite systems of linear equations.
    """
    if isinstance(M, str):
        raise TypeError(
            f"`M={M!r}` would be built for a definite `A`. Build `M` from definite blocks, or pass "
            "`jaxcg.preconditioners.jacobi(diagonal=...)` with positive sizes."
        )
    inputs = Inputs(A, b).masked(mask, x0)
    options = rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    return solve_with(lambda *_: MINRES(), inputs, x0, M, axis_name, check, options, symmetric=True)
