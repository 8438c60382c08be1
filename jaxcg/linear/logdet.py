"""A stochastic log-determinant from CG's coefficients (Ubaru, Chen and Saad, 2017; Gardner et al., 2018).

For probes `z` of covariance `M⁻¹`, `log det A = log det M⁻¹ + E[zᴴ log(M A) M z]`. The logarithm is an
integral of resolvents, and CG gives each resolvent's quadratic form by a scalar recurrence. So there is no
fixed Lanczos depth: each probe runs until its solve converges, in constant memory.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import tree
from jaxcg.core.arguments import count, public_solver
from jaxcg.core.controls import controls, launch
from jaxcg.core.custom_solve import undefined_unless
from jaxcg.core.derivatives import directional, implicit
from jaxcg.core.info import Status, enforce, select_status
from jaxcg.core.space import power_of_two, ratio
from jaxcg.core.struct import PyTree, Scalar, exportable, pytree
from jaxcg.linear._solve.implicit import as_solution, finite_stand_in, solved_for_derivative
from jaxcg.linear._solve.info import LinearInfo
from jaxcg.linear._solve.problem import Problem
from jaxcg.linear._solve.refinement import refine
from jaxcg.linear._solve.row_scaling import RowScaling
from jaxcg.linear._solve.system import Inputs
from jaxcg.linear.cg import CG, State
from jaxcg.linear.multishift_cg import Shifts
from jaxcg.operators import as_operator
from jaxcg.preconditioners._shared.base import example_vector
from jaxcg.preconditioners.jacobi import Jacobi

# The trapezoidal rule in log(shift) has an error of exp(-2 π² / spacing).
_SPACING = 0.5
# A bias that is below the spread of the probes, or changes the determinant by less than this, does not
# matter.
_NEGLIGIBLE_BIAS = 1e-2


@exportable
@pytree
class LogdetInfo(LinearInfo):
    """How the solves behind a log-determinant ended. The fields of `LinearInfo` are the worst probe's.

    Attributes:
        standard_error: Of the estimate: that from the spread of the probes, plus a bound on its bias.
    """

    standard_error: jax.Array | None = None


class _Resolvents(NamedTuple):
    """A monitor: `zᴴ (M A + t)⁻¹ M z` for many `t`, over `zᴴ M z`."""

    shifts: Shifts
    forms: jax.Array
    energy: jax.Array  # ⟨r, M r⟩ over its first value, before the last step
    unexplained: jax.Array  # `t` times a bound on what each form lacks: ⟨r, M r⟩ / t for the shifted residual
    first_cycle: jax.Array

    def updated(self, state: State, iteration: jax.Array, scale: jax.Array) -> "_Resolvents":
        # A later cycle only removes rounding errors, in another Krylov space.
        first_cycle = self.first_cycle & ~state.broken_down & ((iteration == 0) | (state.beta != 0))
        energy, shifts = jnp.where(iteration == 0, 1, self.energy * state.beta), self.shifts.following(state)
        forms = self.forms + shifts.alpha * self.shifts.zeta**2 * energy
        unexplained = shifts.zeta**2 * energy * ratio(state.rz, state.rz_old)
        kept = tree.where(first_cycle, (forms, unexplained), (self.forms, self.unexplained))
        return _Resolvents(shifts, kept[0], energy, kept[1], first_cycle)


class _Found(NamedTuple):
    info: LogdetInfo
    X: PyTree
    accurate: jax.Array


def _solve(problem: Problem) -> tuple[jax.Array, _Found]:
    system, dtype = problem.system, tree.scalar_dtype(problem.b)
    reach = -1.5 * np.log(jnp.finfo(dtype).eps)
    nodes = jnp.asarray(np.exp(np.arange(-reach, reach, _SPACING)), dtype)

    def sample(z: PyTree) -> tuple[jax.Array, jax.Array, PyTree, Any]:
        centre = power_of_two(system.typical_eigenvalue(z))
        monitor = _Resolvents(
            Shifts.start(nodes * centre), 0 * nodes, jnp.ones((), dtype), 1 + 0 * nodes, jnp.bool_(True)
        )
        x, outcome = refine(dataclasses.replace(problem, b=z, monitors={"resolvents": monitor}))
        # log(λ / centre) = ∫ t / (centre + t) - t / (λ + t) d log t
        monitor = outcome.monitors["resolvents"]
        terms = nodes / (1 + nodes) - nodes * (centre * monitor.forms)
        # Beyond the nodes the integrand falls as t or 1 / t, unless an eigenvalue lies there too.
        bias = _SPACING * jnp.sum(monitor.unexplained) + jnp.abs(terms[0]) + jnp.abs(terms[-1])
        value = _SPACING * jnp.sum(terms) + jnp.log(centre)
        return tree.size(z) * value, tree.size(z) * bias, x, outcome._replace(monitors={})

    samples, biases, X, outcomes = jax.vmap(sample)(problem.b)
    M: Any = system.M
    value = jnp.mean(samples) + M._logdet_of_inverse().astype(dtype)
    worst = jax.tree.map(lambda a: a[jnp.argmax(outcomes.info.status)], outcomes.info)
    spread, bias = jnp.std(samples, ddof=1) / len(samples) ** 0.5, jnp.mean(biases)
    biased = (worst.status == Status.CONVERGED) & ~(bias <= jnp.maximum(spread, _NEGLIGIBLE_BIAS))
    biased &= problem.budget.rtol is None
    status, error = select_status((biased, Status.STAGNATED), otherwise=worst.status), spread + bias
    usable = jnp.all(outcomes.accurate | (outcomes.info.status == Status.MAX_ITERATIONS))
    value, error = tree.nan_where(~usable, (value, error))
    changes = dict(
        status=status, converged=status == Status.CONVERGED, iterations=jnp.max(outcomes.info.iterations)
    )
    info = LogdetInfo(**vars(worst) | changes, standard_error=error)
    value, info = enforce(value, info) if problem.check else (value, info)
    return value, _Found(info, X, outcomes.accurate)


def _tangent(problem: Problem, change: Problem, value: jax.Array, found: _Found) -> jax.Array:
    """`d log det A = trace(A⁻¹ dA) = E[⟨A⁻¹ z, dA M z⟩]`."""
    frozen = lax.stop_gradient(problem)

    def solved(z: PyTree, x: PyTree, accurate: jax.Array) -> tuple[PyTree, jax.Array]:
        member = dataclasses.replace(problem, b=z)
        x, accurate = solved_for_derivative(member, as_solution(member, x, accurate), accurate)
        return finite_stand_in(x, accurate), accurate

    X, defined = jax.vmap(solved)(frozen.b, found.X, found.accurate)
    MZ, space = jax.vmap(frozen.system.precondition)(frozen.b), frozen.system.space
    changed = directional(lambda system: jax.vmap(system.apply)(MZ), problem.system, change.system)
    return undefined_unless(jnp.all(defined), jnp.mean(jax.vmap(space.dot)(X, changed)), space)


_estimate = implicit(_solve, _tangent)


@public_solver
def logdet(
    A: Any,
    key: jax.Array,
    *,
    like: PyTree = None,
    probes: int = 32,
    rtol: Scalar | None = None,
    maxiter: int | jax.Array | None = None,
    M: Any = None,
    check: bool = False,
    derivative_rtol: Scalar | None = None,
    derivative_maxiter: int | jax.Array | None = None,
) -> tuple[jax.Array, LogdetInfo]:
    """Estimate `log det A` for a Hermitian, positive definite `A`.

    It averages `log det M⁻¹ + zᴴ log(M A) M z` over random probes `z` of covariance `M⁻¹`.

    The estimate and its derivatives are unbiased, up to what the solves leave undone. The first derivative
    reuses the solves. If a solve breaks down, the estimate is NaN. The options not listed here are those of
    `jaxcg.cg`.

    Args:
        A: A matrix, an operator or a function.
        key: A `jax.random` key for the probes.
        like: An example vector, if `A` is a function.
        probes: Their number. The standard error falls with its square root.
        M: A preconditioner of known determinant, such as `jacobi` or `nystrom`. A good one cuts the
            standard error as well as the iterations.

    Examples:
        >>> value, info = jaxcg.logdet(jnp.diag(jnp.array([2.0, 5.0])), jax.random.key(0))
        >>> print(f"{jnp.exp(value):.2f} {info.standard_error:.2f}")
        10.00 0.00

    Reference:
        Ubaru, Chen and Saad (2017); Gardner et al. (2018).
    """
    if not (
        isinstance(key, jax.Array)
        and (jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == np.uint32)
    ):
        raise TypeError(
            "`key` must be a random key, such as `jax.random.key(0)`. Pass an example vector as `like=`."
        )
    if tree.is_traced(probes) or count(probes, "probes") < 2:
        raise ValueError(f"`probes` must be an int of at least 2, to give a standard error, but is {probes}.")
    A = as_operator(A)
    inputs = Inputs(A, example_vector(A, like), "like")
    system = inputs.system(M)
    if system.M is not None and not hasattr(system.M, "_logdet_of_inverse"):
        raise TypeError(
            "`logdet` must know the determinant of `M`. Use `preconditioners.jacobi` or `nystrom`."
        )
    size = system.space.size(inputs.b)
    options = controls(size, rtol, None, maxiter, False, False, None, derivative_rtol, derivative_maxiter)
    problem = Problem(CG(), system, inputs.b, **options)
    return launch(_logdet, problem, key, check=check, probes=int(probes))


def _logdet(problem: Problem, key: jax.Array, probes: int) -> tuple[jax.Array, LogdetInfo]:
    problem = dataclasses.replace(problem.typed()[0], storage=())
    like = problem.b
    leaves, structure = jax.tree.flatten(like)
    if problem.system.M is None:
        rows = RowScaling.of(problem.system, like)
        scaling = Jacobi(jax.tree.map(lambda w: jnp.where(rows.unbalanced, w * w, 1), rows.weights))
        problem = dataclasses.replace(problem, system=dataclasses.replace(problem.system, M=scaling))

    def probe(key: jax.Array) -> PyTree:
        keys = jax.random.split(key, len(leaves))
        draw = lambda k, a: jnp.zeros_like(a) + jax.random.rademacher(k, a.shape).astype(a.dtype)
        signs = jax.tree.unflatten(structure, map(draw, keys, leaves))
        M: Any = lax.stop_gradient(problem.system.M)
        return tree.cast(M._root_of_inverse(signs), like)

    value, found = _estimate(dataclasses.replace(problem, b=jax.vmap(probe)(jax.random.split(key, probes))))
    return value, found.info
