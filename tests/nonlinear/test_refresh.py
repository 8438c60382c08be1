"""`M="auto"` and `refresh=True`, on chains whose unknowns are in a random order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.nonlinear._run.refreshing import Upkeep
from tests.support import compilations

N = 300
ORDER = np.random.default_rng(0).permutation(N)
FORCES = np.random.default_rng(1).uniform(1, 30, N)


def stretches(u):
    """Return those of the springs in a chain that is held at one end."""
    return jnp.diff(u[ORDER.copy()], prepend=0.0)


def energy(u, load):
    """At `u = 0` the Hessian is zero. At the minimum, the cube of a stretch is the force on its spring."""
    return jnp.sum(stretches(u) ** 4) / 4 - load * jnp.sum(FORCES.copy() * stretches(u))


EXACT = np.cumsum(FORCES ** (1 / 3))[np.argsort(ORDER)]


def test_newton_cg_and_its_gradient_from_a_start_with_no_curvature():
    def lowest(load):
        u, info = jaxcg.minimize(energy, np.zeros(N), (load,), method="newton-cg", M="auto")
        return u.max(), (u, info)

    slope, (u, info) = jax.grad(lowest, has_aux=True)(1.0)
    # Without `M`, CG needs about `N` products to cross the chain.
    assert info.converged and info.hvp_evaluations < N / 5 * info.iterations
    assert_allclose(u, EXACT, rtol=1e-8)
    assert slope == pytest.approx(EXACT.max() / 3)
    with compilations() as seen:
        assert jax.grad(lowest, has_aux=True)(8.0)[0] == pytest.approx(EXACT.max() / 12)
    assert not seen


@pytest.mark.float32
def test_the_trust_region_with_bounds_and_a_mask_refreshes_an_m_from_outside_jit():
    """The chain is pulled against a wall, and its first link is held."""
    fun = lambda u, load: energy(u, load) + jnp.sum(stretches(u) ** 2)
    x0, free = np.zeros(N, np.float32), np.arange(N) != ORDER[0]
    M = jaxcg.preconditioners.auto(jaxcg.hessian(fun, x0, 0.0))
    options = dict(method="trust-ncg", refresh=True, mask=free, bounds=(None, 100.0))
    u, info = jax.jit(lambda M, load: jaxcg.minimize(fun, x0, (load,), M=M, **options))(M, 0.1)
    grad = np.asarray(jax.jit(jax.grad(fun))(u, 0.1))
    assert info.converged and info.hvp_evaluations < 40 * info.iterations and u[ORDER[0]] == 0
    assert 0 < np.sum(u == 100) and abs(grad[free & (u < 100)]).max() < 1e-3 and np.all(grad[u == 100] < 0)


def test_a_robust_fit_with_a_dense_row_and_a_shared_parameter():
    target = np.sin(np.arange(N))

    def residual(x):
        return jnp.sinh(stretches(x["u"])) - x["gain"] * target, x["u"].mean() - 1, 30 * (x["gain"] - 0.5)

    x, info = jaxcg.least_squares(residual, {"u": np.zeros(N), "gain": 1.0}, M="auto", loss="soft_l1")
    grad = jax.jit(jax.grad(lambda x: sum(jnp.sum(jnp.sqrt(1 + r**2)) for r in residual(x))))(x)
    assert info.converged and info.hvp_evaluations < 25 * info.iterations
    assert max(abs(a).max() for a in grad.values()) < 1e-9


def test_root_sees_the_asymmetry_that_is_absent_at_the_start():
    fun = lambda u: (
        -jnp.diff(stretches(u), append=0.0)[np.argsort(ORDER)] + u * stretches(u)[np.argsort(ORDER)] - 1e-3
    )
    u, info = jaxcg.root(fun, np.zeros(N), M="auto")
    assert info.converged and info.inner_iterations < 10 * info.iterations
    expected = scipy.optimize.root(jax.jit(fun), u + 0.01, jac=jax.jit(jax.jacfwd(fun)), tol=1e-13).x
    assert_allclose(u, expected, atol=1e-9)


@pytest.mark.parametrize(
    "solve",
    [
        jaxcg.root,
        jaxcg.least_squares,
        lambda f, x0, **options: jaxcg.minimize(lambda x: f(x) @ x, x0, method="newton-cg", **options),
    ],
)
def test_auto_falls_back_inside_jit_and_mistakes_are_named(solve):
    assert jax.eval_shape(lambda x0: solve(jnp.sinh, x0, M="auto")[0], np.ones(3)).shape == (3,)
    with pytest.raises(TypeError, match="`refresh=True` needs"):
        solve(jnp.sinh, np.ones(3), M=np.eye(3), refresh=True)
    with pytest.raises(ValueError, match="'auto'"):
        solve(jnp.sinh, np.ones(3), M="cholesky")


def test_a_refresh_is_due_only_once_it_pays():
    upkeep = Upkeep(None, False, jnp.int32(-1), jnp.int32(0))
    due = [bool((upkeep := upkeep.after_solve(count)).is_due) for count in (5, 5, 4, 10, 10, 20)]
    assert due == [False] * 5 + [True]
