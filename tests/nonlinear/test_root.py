"""`root`, against closed forms and dense solves. Cases that share a program are chosen by an argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.simulation import equations
from benchmarks.simulation.advection import on_grid
from benchmarks.systems import laplacian
from jaxcg import SolverError, Status
from tests.support import in_float32

N = 12
Z = 1 + np.random.default_rng(0).random(N)
BUMP = np.exp(-(np.linspace(-9, 9, N) ** 2))
coupled = lambda y: 3 * y - jnp.roll(y, 1) - jnp.roll(y, -1) / 2 + y**3
screened = lambda y: (2 * y - jnp.roll(y, 1) - jnp.roll(y, -1)) / 10 + (jnp.exp(y) - 1)

# Each function, its start, and its root; or None if it has none. The arrays are copied because JAX remembers
# the precision in which it first saw one.
CASES = {
    "exponential": (lambda y: jnp.exp(y) - 3, 0 * Z, np.log(3)),
    "far": (lambda y: y**3 - 1, 1e5 * Z, 1),
    "levels off": (lambda y: jnp.arctan(y - 1), 30 * Z, 1),
    "undefined below zero": (lambda y: jnp.log(y) - 1, 100 * Z, np.e),
    "double root at zero": (lambda y: y**2, Z, 0),
    "large constant terms": (lambda y: (y + 100) - 100 - 1.1 * Z, Z, 1.1 * Z),
    "one without a root": (lambda y: y**2 - np.where(np.arange(N) == 3, -1, 2), 5 * Z, None),
    "a minimum far from zero": (lambda y: (y - 1000) ** 2 + 0.01, 1000 + Z, None),
    "decays for ever": (lambda y: jnp.exp(-y), Z, None),
    "a jump": (lambda y: jnp.where(y > 1, y, y - 2), 2 * Z, None),
    "coupled": (lambda y: coupled(y) - coupled(Z.copy()), 0 * Z, Z),
    "coupled, root at zero": (coupled, Z, 0),
    "decays below the rounding of a constant": (lambda y: screened(y) - screened(BUMP.copy()), 0 * Z, BUMP),
    "tiny entries": (lambda y: coupled(y) - coupled(BUMP.copy()), BUMP / 2, BUMP),
}


def solve_case(name, equation_units=1.0, units=1.0, **options):
    """Return the result in the original units."""
    functions = [case[0] for case in CASES.values()]
    fun = lambda x, k, a, u: a * jax.lax.switch(k, functions, x / u)
    args = np.array(list(CASES).index(name)), equation_units * np.ones(N), units * np.ones(N)
    x, info = jaxcg.root(fun, units * CASES[name][1], args, **options)
    return np.asarray(x) / units, info


@pytest.mark.parametrize(
    "options", [{}, in_float32({}), pytest.param({"inner_maxiter": 200}, marks=pytest.mark.float32)]
)
def test_roots_are_found_in_any_units_and_none_is_invented(options):
    equation_units, units = 10 ** np.random.default_rng(1).uniform(-3, 3, (2, N))
    # The fourth equation is then too small for any norm to see.
    equation_units[3] = units[3] = 1e-4
    for name, (_, _, expected) in CASES.items():
        for scales in (1.0, 1.0), (equation_units, units):
            x, info = solve_case(name, *scales, **options)
            if expected is None:
                assert info.status in (Status.STAGNATED, Status.MAX_ITERATIONS), name
                continue
            # Krylov solvers need not get through unknowns of unlike units, but must not pretend to.
            assert info.converged or (options and np.ndim(scales[0])), name
            if info.converged:
                assert info.residual_norm <= info.tolerance
                assert_allclose(
                    x,
                    expected,
                    atol=1e-11 if x.dtype == info.tolerance.dtype == float else 1e-4,
                    err_msg=name,
                )


def test_an_explicit_tolerance_means_what_it_says():
    fun, first = lambda y: coupled(y) - 5, np.linalg.norm(coupled(Z) - 5)
    for rtol, atol, status in (0.1, 0.0, "CONVERGED"), (0.0, 1e-6, "CONVERGED"), (1e-30, 0.0, "STAGNATED"):
        x, info = jaxcg.root(fun, Z, rtol=rtol, atol=atol + 1e-300)
        assert status in info.message and info.tolerance == pytest.approx(max(rtol * first, atol))
        assert info.residual_norm == pytest.approx(np.linalg.norm(fun(x)), abs=1e-14)


def test_the_problems_of_more_garbow_and_hillstrom_with_four_unknowns():
    problems = [(fun, start) for fun, start in equations.PROBLEMS if len(start) == 4]
    fun = lambda x, k: jax.lax.switch(k, [lambda x, f=f: f(x, jnp) for f, _ in problems], x)
    for k, (f, start) in enumerate(problems):
        for factor in 1, 10:
            x, info = jaxcg.root(fun, factor * start, np.array(k))
            assert info.converged and np.linalg.norm(f(np.asarray(x), np)) < 1e-8


def test_bratus_problem_of_either_sign_takes_cgs_iterations_and_has_no_root_beyond_its_fold():
    fun = lambda u, sign, heat: sign * (laplacian(u) - heat * jnp.exp(u) / 25**2)
    for sign in 1.0, -1.0:
        u, info = jaxcg.root(fun, np.zeros((24, 24)), (sign, 6.0))
        # On a fine grid the middle value is 0.797 (Bank and Chan, 1986).
        assert info.converged and info.inner_iterations < 200 and abs(u.max() - 0.797) < 0.005
    info = jaxcg.root(fun, np.zeros((24, 24)), (1.0, 7.0))[1]
    assert info.status == Status.STAGNATED and "local minimum" in info.message


def test_a_gradient_in_held_values_uses_a_preconditioner_without_symmetry():
    A, free = on_grid(6, 5).toarray(), np.arange(36) >= 6
    x0, weights = np.random.default_rng(0).random((2, 36))
    fun, M = (
        lambda x: A @ x + x**3 / 100 - 1,
        jaxcg.preconditioners.auto(A * np.outer(free, free) + np.diag(~free)),
    )

    def loss(x0):
        x, info = jaxcg.root(fun, x0, mask=free, M=M, derivative_maxiter=8)
        return weights @ x, (x, info)

    slope, (x, info) = jax.jit(jax.grad(loss, has_aux=True))(x0)
    expected = scipy.optimize.root(lambda x: np.where(free, fun(x), x - x0), x0, tol=1e-13).x
    J = np.where(free[:, None], A + np.diag(3 * expected**2 / 100), np.eye(36))
    assert info.converged
    assert_allclose(x, expected, atol=1e-10)
    assert_allclose(slope, np.linalg.solve(J.T, weights) * ~free, atol=1e-6)


def test_derivatives_of_the_root_and_the_aux_whatever_the_cap_and_nan_without_a_root():
    def both(a):
        x, info = jaxcg.root(lambda x: ([x["y"] ** 2 - a], x["y"] * a), {"y": 1.0}, maxiter=1, has_aux=True)
        return x["y"], info.aux

    (x, _), (dx, daux) = jax.jit(jax.vmap(lambda a: jax.jvp(both, (a,), (1.0,))))(np.array([4.0, -4.0]))
    assert x[0] == pytest.approx(2.5) and np.isnan(dx[1])
    assert_allclose([dx[0], daux[0]], [1 / 4, 3])


def test_a_singular_jacobian_has_no_derivative():
    solve = lambda b, **options: jaxcg.root(
        lambda x: np.outer([0.1, 0.3], [1, 7]) @ x - b, np.ones(2), **options
    )
    b = np.array([0.2, 0.6])
    x, dx, info = jax.jvp(solve, (b,), (b[::-1],), has_aux=True)
    assert info.converged and x @ np.array([1, 7]) == pytest.approx(2) and np.isnan(dx).all()


def test_a_function_with_one_mode_of_differentiation_can_be_traced():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, c: (2 * x * c,))
    looped = lambda x: jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, s[1] ** 2), (0, x))[1]
    for f in square, looped:
        slope = jax.grad(lambda a, f=f: jaxcg.root(lambda x: f(x) - a, np.ones(2))[0].sum())
        assert jax.jit(slope)(4.0) == pytest.approx(0.5)


def test_mistakes():
    for cure, args in {
        "swapped": (Z, jnp.sin),
        "least_squares": (lambda x: x[1:], Z),
        "complex `x0`": (lambda x: x - 1j, Z),
        "floating-point": (lambda x: x > 0, Z),
        "jax.numpy": (np.sin, Z),
    }.items():
        with pytest.raises((TypeError, ValueError), match=cure):
            jaxcg.root(*args)
    with pytest.raises(SolverError, match="STAGNATED"):
        solve_case("a jump", check=True)
