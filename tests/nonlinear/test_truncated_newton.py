"""What is particular to Newton-CG and the trust-region method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import NewtonCG, Status, TrustRegionCG
from tests.nonlinear.problems import solve
from tests.support import near_rounding, with_spectrum

each_method = pytest.mark.parametrize("method", ["newton-cg", "trust-ncg"])


def check_rosenbrock(method, factors, atol):
    for x0 in [(-1.2, 1), (1.2, 1.2), (0, 0), (3, 3)]:
        for factor in factors:
            x, info = solve(method, "rosenbrock", x0, factor)
            assert info.converged and info.iterations < 60
            assert_allclose(x, 1, atol=atol)
            assert solve(method, "rosenbrock", x, factor)[1].converged


@each_method
def test_rosenbrock_at_any_scale_and_from_its_own_result(method):
    check_rosenbrock(method, (1.0, 1e-8, 1e8), 1e-7)


@near_rounding
def test_float32():
    check_rosenbrock("trust-ncg", (1.0, 1e-25, 1e25), 1e-3)
    x, info = solve("trust-ncg", "cosines", (0.1, 0))
    assert info.converged and x.dtype == np.float32
    assert_allclose(info.value, -2)


@pytest.mark.parametrize(
    ("method", "gtol"), [("trust-ncg", None), *(("newton-cg", gtol) for gtol in (None, 0.0, 1e-3))]
)
def test_saddles_and_maxima_are_left(method, gtol):
    for name, x0, least in [
        ("cosines", (0.1, 0.1), -2),
        ("cosines", (0.1, 0), -2),
        ("cosines", (0, 0), -2),
        ("cosines", (1e-9, 1e-9), -2),
        ("saddle", (1, 0), 0),
    ]:
        _, info = solve(method, name, x0, gtol=gtol)
        assert info.converged or (gtol == 0 and info.iterations < 200)
        assert_allclose(info.value, least, atol=1e-5)


@each_method
def test_awkward_functions(method):
    for name, x0, minimiser in [("barrier", (0.5, 0.5), 0.01), ("cusp", (0, 0), 1), ("stiff", (1e-9, 1), 0)]:
        x, info = solve(method, name, x0)
        assert info.converged and info.iterations < 30
        assert_allclose(x, minimiser, atol=1e-8)
    assert_allclose(solve(method, "kink", (3.1, 3.1))[0], 2, atol=1e-4)
    _, info = solve(method, "ring", (3, 1))
    assert info.converged and info.value < 1e-18 and info.iterations < 30


@each_method
def test_failures_are_named(method):
    for name in ("concave", "linear"):
        _, info = solve(method, name, (1, 2))
        assert info.status == Status.UNBOUNDED and info.iterations < 20
    x, info = solve(method, "wrong sign", (1, 2))
    assert not info.converged and "Check the gradient" in info.message
    assert_allclose(x, (1, 2))
    assert solve(method, "rosenbrock", (np.nan, 0))[1].status == Status.NON_FINITE


def test_the_rate_is_linear_superlinear_or_quadratic_as_the_inner_tolerance_says():
    A = with_spectrum(np.geomspace(1, 30, 40))
    fun = lambda x: x @ A @ x / 2 + 10 * jnp.sum(jnp.exp(x) - 1 - x)

    def norms(**options):
        _, info = jaxcg.minimize(
            fun, np.ones(40), method=NewtonCG(**options), gtol=1e-13, maxiter=60, history=True
        )
        assert info.converged
        found = np.asarray(info.history.grad_norm)
        # Once values are lost in the rounding of `exp(x) - 1`, one search may fail before slopes take over.
        moved = np.append(True, found[1:] < 0.99 * found[:-1])
        return found[moved & (found < 10) & (found > 1e-12)]

    loose, adaptive, exact = norms(inner_rtol=0.5), norms(), norms(inner_rtol=1e-14)
    assert len(loose) > 15 and np.all(loose[-5:] / loose[-6:-1] > 0.05)
    assert np.all(np.diff(adaptive[1:] / adaptive[:-1]) < 0) and adaptive[-1] / adaptive[-2] < 1e-3
    assert len(exact) > 2 and np.all(exact[1:] < 0.1 * exact[:-1] ** 2)


def test_own_products_and_a_preconditioner_that_follows_the_point_also_serve_the_derivative():
    scales = np.geomspace(1, 1e6, 30)

    # The gradient is computed on the host, so JAX has no Hessian to offer.
    @jax.custom_vjp
    def exponentials(x):
        return jnp.sum(scales * jnp.exp(x))

    on_host = lambda x: jax.pure_callback(lambda x: scales * np.exp(x), x, x)
    exponentials.defvjp(lambda x: (jnp.sum(scales * jnp.exp(x)), x), lambda x, w: (w * on_host(x),))
    configured = TrustRegionCG(
        hvp=lambda x, v, c: scales * jnp.exp(x) * v,
        preconditioner=lambda x, c: jaxcg.preconditioners.jacobi(diagonal=scales * jnp.exp(x)),
    )

    def total(c):
        fun = lambda x, c: exponentials(x) - c * scales @ x
        x, info = jaxcg.minimize(fun, np.linspace(0, 2, 30), (c,), method=configured, derivative_maxiter=1)
        return x.sum(), info

    (value, info), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(2.0)
    assert info.converged and info.hvp_evaluations <= info.iterations + 2
    assert_allclose([value, slope], [30 * np.log(2), 30 / 2], rtol=1e-8)


def steps_within(weights, centre, x0, initial_radius):
    """Minimise a weighted distance with a largest radius of 0.5. Return the lengths of the steps too."""
    method = TrustRegionCG(initial_radius=initial_radius, max_radius=0.5)
    fun = lambda x: np.array(weights) @ (x - np.array(centre)) ** 2
    x, info = jaxcg.minimize(fun, np.array(x0), method=method, history="iterates")
    return x, info, np.linalg.norm(np.diff(np.asarray(info.history.x), axis=0), axis=1)


def test_steps_keep_to_the_radii():
    x, _, lengths = steps_within([1.0, 1.0], [0.0, 0.0], [3.0, 4.0], 0.01)
    assert_allclose([lengths[0], lengths.max(), *x], [0.01, 0.5, 0, 0], atol=1e-12)


def test_the_step_of_the_newton_check_keeps_within_the_largest_radius():
    x, info, lengths = steps_within([1e12, 1e-6], [1e-6, 3.0], [0.0, 0.0], np.inf)
    assert info.converged and abs(x[1] - 3) < 1e-6 and lengths.max() <= 0.5 + 1e-9


@pytest.mark.parametrize(
    "method, options, message",
    [
        (NewtonCG(inner_rtol=1.0), {}, "`inner_rtol`"),
        (NewtonCG(inner_maxiter=0), {}, "`inner_maxiter`"),
        (NewtonCG(line_search="wolfe"), {}, "`line_search`"),
        (NewtonCG(hvp=lambda x, v: v[:1]), {}, r"`hvp\(x0, v\)`"),
        (NewtonCG(preconditioner=np.eye(2)), {}, "as `M`"),
        (NewtonCG(preconditioner=lambda x: np.eye(3)), {}, r"`preconditioner\(x\)` has shape"),
        (NewtonCG(preconditioner=lambda x: np.eye(2)), {"M": np.eye(2)}, "both"),
        (TrustRegionCG(initial_radius=0), {}, "`initial_radius`"),
        (TrustRegionCG(eta=1), {}, "`eta`"),
    ],
)
def test_mistakes_are_named(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minimize(lambda x: x @ x, np.ones(2), method=method, **options)
