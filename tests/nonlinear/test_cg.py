"""The properties of nonlinear CG. Expected values come from NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import NonlinearCG, Status
from jaxcg.line_search import Backtracking, Exact, Goldstein, HagerZhang, StrongWolfe, Wolfe
from jaxcg.nonlinear._steps.betas import BETAS, Products
from tests.nonlinear.problems import quadratic, rosenbrock
from tests.support import with_spectrum

N = 8
A, B = with_spectrum(np.geomspace(1, 100, N)), np.arange(1.0, N + 1)


def krylov_minimisers(steps, A=A, b=B, M=None):
    """The iterates of linear CG from 0, by dense projection."""
    M = np.eye(len(b)) if M is None else M
    Q, iterates = (M @ b)[:, None], []
    for _ in range(steps):
        Q = np.linalg.qr(Q)[0]
        iterates.append(Q @ np.linalg.solve(Q.T @ A @ Q, Q.T @ b))
        Q = np.column_stack([Q, M @ A @ Q[:, -1]])
    return np.array(iterates)


def iterates(method, fun, x0, args=(), steps=6, **options):
    _, info = jaxcg.minimize(
        fun, x0, args, method=method, gtol=0.0, maxiter=steps, history="iterates", **options
    )
    return np.asarray(info.history.x)


def steps_of(fun, x0, count, *method, **options):
    """Return iterates of the optax form of nonlinear CG, which has no stopping test to compile."""
    optimiser = jaxcg.optax.nonlinear_cg(*method, **options)

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return (x + updates, state), x

    return np.asarray(jax.jit(lambda x: jax.lax.scan(step, (x, optimiser.init(x)), length=count + 1)[1])(x0))


def own_beta(g, g_old, d_old):
    return g @ (g - g_old) / (d_old @ (g - g_old))


@pytest.mark.parametrize("beta", [beta for beta in BETAS if beta != "memoryless-bfgs"])
def test_exact_steps_give_linear_cg_with_every_beta(beta):
    transform, x, found = jaxcg.optax.scale_by_conjugate_direction(beta), np.zeros(N), []
    state, update = transform.init(x), jax.jit(transform.update)
    for _ in range(6):
        d, state = jax.device_get(update(grad := A @ x - B, state))
        found.append(x := x - (grad @ d) / (d @ A @ d) * d)
    assert_allclose(found, krylov_minimisers(6), atol=1e-8)


def test_exact_steps_give_linear_cg_with_a_beta_of_the_callers():
    x = steps_of(lambda x: quadratic(x, A, B), np.zeros(N), 6, own_beta, line_search=Exact(), restart=None)
    assert_allclose(x[1:], krylov_minimisers(6), atol=1e-8)


@pytest.mark.parametrize(
    "method", [NonlinearCG("hs", Exact("value"), "beale"), NonlinearCG()], ids=["beale", "default"]
)
def test_exact_steps_give_linear_cg(method):
    assert_allclose(iterates(method, quadratic, np.zeros(N), (A, B))[1:], krylov_minimisers(6), atol=1e-8)


@pytest.mark.parametrize("memory", [0, 2])
def test_a_preconditioner_gives_preconditioned_cg_and_an_indefinite_one_is_named(memory):
    M, method = np.diag(np.linspace(1, 9, N)), NonlinearCG(line_search=Exact(), memory=memory)
    options = dict(method=method, gtol=0.0, maxiter=6, history="iterates")
    report = lambda M: jaxcg.minimize(quadratic, np.zeros(N), (A, B), M=M, **options)[1]
    assert_allclose(report(M).history.x[1:], krylov_minimisers(6, M=M), atol=1e-8)
    assert report(-M).status == Status.BAD_PRECONDITIONER and not np.any(report(-M).history.x)


FORMULAS = {
    "fr": lambda g, h, d, y: g @ g / (h @ h),
    "pr": lambda g, h, d, y: g @ y / (h @ h),
    "pr+": lambda g, h, d, y: max(g @ y / (h @ h), 0),
    "hs": lambda g, h, d, y: g @ y / (d @ y),
    "fr-pr": lambda g, h, d, y: np.clip(g @ y, -g @ g, g @ g) / (h @ h),
    "dy": lambda g, h, d, y: g @ g / (d @ y),
    "hz": lambda g, h, d, y: max((y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y), 0.4 * (h @ d) / (d @ d)),
    "dk": lambda g, h, d, y: max((y - d * (y @ y) / (d @ y)) @ g / (d @ y), 0.5 * (g @ d) / (d @ d)),
}


def bumpy(x):
    return quadratic(x, A, B) + jnp.sum(x**4) * 5


def bumpy_gradient(x):
    return A @ x - B + 20 * x**3


def unit(v):
    return v / np.linalg.norm(v)


@pytest.mark.parametrize("beta", FORMULAS)
def test_each_beta_is_its_formula(beta):
    for g, h, d in np.random.default_rng(0).standard_normal((20, 3, N)):
        y = g - h
        products = Products(gg=g @ g, gy=g @ y, yy=y @ y, gd=g @ d, dy=d @ y, dd=d @ d, old=h @ h)
        assert_allclose(BETAS[beta](products), FORMULAS[beta](g, h, d, y), rtol=1e-10)


@pytest.mark.parametrize("beta", ["fr", "hz", "dk", "memoryless-bfgs"])
def test_directions_follow_the_formula_after_inexact_steps(beta):
    x = steps_of(bumpy, np.ones(N), 10, beta, line_search=StrongWolfe(c2=0.45), restart=None)
    d = -bumpy_gradient(x[0])
    for k in range(1, 10):
        g, h = bumpy_gradient(x[k]), bumpy_gradient(x[k - 1])
        y = g - h
        if beta in FORMULAS:
            d = -g + FORMULAS[beta](g, h, d, y) * d
        else:
            V = np.eye(N) - np.outer(y, d) / (d @ y)
            d = -(V.T @ V * (d @ y) / (y @ y) + np.outer(d, d) / (d @ y)) @ g
        d = d if g @ d < 0 else -g
        assert_allclose(unit(x[k + 1] - x[k]), unit(d), atol=1e-7)
        if beta == "fr":
            assert -1 / (1 - 0.45) <= g @ d / (g @ g) <= (2 * 0.45 - 1) / (1 - 0.45)


@pytest.mark.parametrize("rule", [3, "periodic", "powell"])
def test_restarts_come_when_due(rule):
    x = steps_of(bumpy, np.ones(N), 12, "fr", line_search=StrongWolfe(), restart=rule)
    g = [bumpy_gradient(point) for point in x]
    restarted = [k for k in range(1, 12) if np.allclose(unit(x[k + 1] - x[k]), -unit(g[k]), atol=1e-9)]
    aligned = [k for k in range(1, 12) if abs(g[k] @ g[k - 1]) >= 0.1 * g[k] @ g[k]]
    assert restarted and restarted == {3: [3, 6, 9], "periodic": [N], "powell": aligned}[rule]


def test_beale_stays_conjugate_after_a_first_step_that_is_not_downhill():
    method = NonlinearCG("hs", Exact(), "beale")
    state = method.step(quadratic, method.init(quadratic, np.zeros(N), (A, B), gtol=0.0), (A, B))
    # Pretend that the point was reached by an exact step along another direction, and is due for a restart.
    g, d = np.asarray(state.grad), np.random.default_rng(0).standard_normal(N)
    d -= g * (g @ d) / (g @ g)
    cycle = state.inner.cycle._replace(length=jnp.int32(N))
    state = state._replace(inner=state.inner._replace(d=d, y=A @ d, dy=d @ A @ d, cycle=cycle))
    steps = [d]
    for _ in range(4):
        before, state = state, method.step(quadratic, state, (A, B))
        steps.append(state.x - before.x)
    D = np.array([s / np.sqrt(s @ A @ s) for s in steps])
    assert_allclose(D @ A @ D.T, np.eye(5), atol=1e-8)


def test_fletcher_reeves_jams_where_polak_ribiere_recovers():
    """The last direction was long and almost at right angles to the gradient, which it barely changed."""
    g, d, cosines = B, np.ones(N), {}
    d = 1e3 * np.linalg.norm(g) * unit(d - g * (g @ d) / (g @ g))
    y = 1e-9 * A @ d
    products = Products(gg=g @ g, gy=g @ y, yy=y @ y, gd=g @ d, dy=d @ y, dd=d @ d, old=(g - y) @ (g - y))
    for beta in ("fr", "pr"):
        cosines[beta] = -unit(-g + BETAS[beta](products) * d) @ unit(g)
    assert cosines["fr"] < 0.01 and cosines["pr"] > 0.99


@pytest.mark.parametrize("search", [Backtracking(), Goldstein(), Wolfe(), HagerZhang(), Exact()])
def test_every_search_drives_cg(search):
    x = steps_of(rosenbrock, np.array([-1.2, 1]), 2000, line_search=search)[-1]
    assert_allclose(x, 1, atol=1e-6)


def test_the_default_needs_one_gradient_for_each_step_of_linear_cg():
    d, b = np.linspace(1, 1000, 500), np.ones(500)
    x, r, p, steps = 0 * b, b, b, 0
    while np.abs(r).max() > 1e-7:
        alpha = r @ r / (p @ (d * p))
        x, r, old, steps = x + alpha * p, r - alpha * d * p, r, steps + 1
        p = r + (r @ r) / (old @ old) * p
    _, info = jaxcg.minimize(lambda x: x @ (d * x) / 2 - b @ x, 0 * b, gtol=1e-7)
    assert info.converged and info.gradient_evaluations + info.value_evaluations <= 1.15 * steps


@pytest.mark.parametrize(
    ("method", "gtol", "vectors"),
    [(NonlinearCG(), 1e-6, 12), ("cg", None, 31)],
)
def test_memory_at_ten_million_unknowns(method, gtol, vectors):
    solve = jax.jit(
        lambda x: jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, method=method, gtol=gtol)[0]
    )
    memory = solve.lower(jax.ShapeDtypeStruct((10**7,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= (vectors + 0.1) * 8 * 10**7
