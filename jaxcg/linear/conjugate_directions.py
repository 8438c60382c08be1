"""The method of conjugate directions: exact steps along directions that the caller gives.

Nocedal and Wright, *Numerical Optimization*, section 5.1.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.core import basis, tree
from jaxcg.core.arguments import public_solver, takes_host_values
from jaxcg.core.controls import controls, launch
from jaxcg.core.info import Status, as_status, enforce, select_status
from jaxcg.core.loop import Callback, HistoryOption, Observer, Watch
from jaxcg.core.space import over_power_of_two, ratio
from jaxcg.core.staging import compiled
from jaxcg.core.stand_ins import returns_classes
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree
from jaxcg.core.transposition import refuse_transposition
from jaxcg.linear._solve.implicit import as_solution
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.system import Inner, Inputs, System, promoted
from jaxcg.linear.cg import CG


@exportable
@pytree
class DirectionsInfo(LinearInfo):
    """How `conjugate_directions` ended."""

    _advice_by_status: ClassVar[dict[Status, str]] = LinearInfo._advice_by_status | {
        Status.MAX_ITERATIONS: (
            "The directions ran out. They must be conjugate and span the solution, and `A` must be symmetric "
            "and regular. Use `jaxcg.linear.make_conjugate`, or `jaxcg.cg`, which also takes a `null_space`."
        )
    }


class _State(NamedTuple):
    x: PyTree
    r: PyTree
    iterations: jax.Array
    indefinite: jax.Array


def _sweep(problem: Problem, directions: PyTree) -> tuple[PyTree, jax.Array, LinearInfo]:
    system, space = problem.system, problem.system.space
    tolerance = problem.budget.requested(space.norm(problem.b))

    def step(state: _State) -> _State:
        x, r, d = state.x, state.r, basis.pick(directions, state.iterations)
        size = space.max_abs(d)
        d = tree.scale(over_power_of_two(size), d)
        for p in (d, basis.times_i(d)) if basis.is_complex(d) else (d,):
            Ap = system.apply(p)
            pAp = space.dot(p, Ap)
            alpha = ratio(space.dot(p, r), pAp)
            x, r = tree.axpy(alpha, p, x), tree.axpy(-alpha, Ap, r)
        refused = (size > 0) & (pAp <= 0)
        return tree.where(
            refused, state._replace(indefinite=refused), _State(x, r, state.iterations + 1, refused)
        )

    def report(state: _State) -> tuple[PyTree, LinearInfo]:
        fields = dict(iterations=state.iterations, tolerance=tolerance, residual_norm=space.norm(state.r))
        return state.x, LinearInfo._of(as_status(Status.RUNNING), **fields)

    x = tree.zeros_like(problem.b) if problem.x0 is None else problem.x0
    state = _State(x, tree.sub(problem.b, system.apply(x)), jnp.int32(0), jnp.bool_(False))
    condition = lambda state: ~state.indefinite & (state.iterations < basis.count(directions))
    observer = Observer(problem.watch, x)
    state, log, _ = observer.iterate(condition, step, state, report, observer.start(*report(state)))

    # With a limit of no iterations, CG only computes the residual and the status of its start.
    no_steps = dataclasses.replace(problem.budget, maxiter=0)
    x, outcome = refine(dataclasses.replace(problem, x0=state.x, budget=no_steps, watch=Watch()))
    ran_out = outcome.info.status == Status.MAX_ITERATIONS
    status = select_status(
        (ran_out & state.indefinite, Status.NOT_POSITIVE_DEFINITE), otherwise=outcome.info.status
    )
    info = DirectionsInfo(**vars(outcome.info) | {"status": status, "iterations": state.iterations})
    return x, outcome.accurate, observer.finish(log, x, info)


@public_solver
def conjugate_directions(
    A: Any,
    b: PyTree,
    directions: Sequence[PyTree],
    x0: PyTree = None,
    *,
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    inner: Inner | None = None,
    history: HistoryOption = False,
    progress: bool = False,
    callback: Callback | None = None,
    check: bool = False,
    axis_name: Hashable | None = None,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[PyTree, LinearInfo]:
    """Minimise `½ ⟨x, A x⟩ - ⟨b, x⟩` exactly along each direction in turn.

    If the directions are conjugate, the result is the minimiser over their span, and a full set solves
    `A x = b`. The tolerances only decide the status, which is `MAX_ITERATIONS` if the directions run out
    first. The other options, and the derivatives, are those of `jaxcg.cg`.

    Args:
        A: As for `cg`.
        b: The right-hand side.
        directions: A sequence of vectors shaped like `b`, such as the rows of a matrix.
        x0: The start.

    Examples:
        >>> A = jnp.array([[4.0, 1.0], [1.0, 3.0]])
        >>> x, info = jaxcg.conjugate_directions(A, [1, 2], jaxcg.linear.make_conjugate(A, jnp.eye(2)))
        >>> print(jnp.round(11 * x), info.converged)
        [1. 7.] True

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 5.1.
    """
    inputs = Inputs(A, b)
    stacked = inputs.vectors(directions, "directions")
    if stacked is None:
        raise ValueError("`directions` must hold at least one vector. Use `jaxcg.cg` to have them chosen.")
    system = inputs.system(None, inner, axis_name)
    size = system.space.size(inputs.b)
    maxiter = basis.count(stacked)
    options = controls(
        size, rtol, atol, maxiter, history, progress, callback, derivative_rtol, derivative_maxiter
    )
    problem = Problem(CG(), system, inputs.b, inputs.start(x0), **options)
    x, info = launch(_conjugate_directions, problem, stacked, check=check)
    return inputs.restore(x), info


def _conjugate_directions(problem: Problem, directions: PyTree) -> tuple[PyTree, LinearInfo]:
    problem, like = problem.typed()
    x, accurate, info = _sweep(*lax.stop_gradient((problem, tree.cast(directions, problem.b))))
    x, info = enforce(x, info) if problem.check else (x, info)
    x = tree.cast(as_solution(problem, x, accurate), like)
    return refuse_transposition(x, "conjugate_directions"), info


@takes_host_values
@returns_classes
def make_conjugate(
    A: Any, vectors: Sequence[PyTree], *, inner: Inner | None = None, axis_name: Hashable | None = None
) -> Any:
    """Return vectors with `⟨u, A v⟩ = 0` for any two, and `⟨v, A v⟩ = 1`, by Gram-Schmidt.

    The first `k` span what the first `k` of `vectors` span. One that depends on those before it becomes
    zero. The rows of an array give an array, and any other sequence a list.

    Examples:
        >>> print(jaxcg.linear.make_conjugate(np.diag([4.0, 16.0]), np.eye(2)))
        [[0.5  0.  ]
         [0.   0.25]]

    Reference:
        Nocedal and Wright (2006), Numerical Optimization, section 5.1.
    """
    if not len(vectors):
        return vectors
    inputs = Inputs(A, vectors[0], "vectors[0]")
    stacked = inputs.vectors(vectors, "vectors")
    inputs.b = basis.pick(stacked, 0)  # A later vector may have made them all complex.
    system = inputs.system(None, inner, axis_name)
    made = inputs.restore(_make_conjugate(system, inputs.b, stacked), leading=1)
    return [basis.pick(made, k) for k in range(len(vectors))] if isinstance(vectors, list | tuple) else made


@compiled
def _make_conjugate(system: System, example: PyTree, vectors: PyTree) -> PyTree:
    like = promoted(system.A, example)
    made, _ = basis.orthonormalise(
        system.space, basis.complex_span(tree.cast(vectors, tree.widen(like))), system.apply
    )
    return tree.cast(basis.pick(made, slice(None, None, 2 if basis.is_complex(like) else 1)), like)


# The name in stored reports.
_Info = DirectionsInfo
