"""The hard cases of minimisation, for every method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.nonlinear.problems import METHODS_AND_DTYPES, QUICK, rosenbrock, solve
from tests.support import compilations, near_rounding

# Where curvatures differ by many digits, these may end at the cap, if they say so.
MAY_CRAWL = [("stiff", "steepest-descent"), ("wall", "sr1")]


@pytest.fixture
def accuracy(dtype):
    return 1e-6 if dtype == "float64" else 2e-3


@pytest.mark.parametrize(("method", "dtype"), METHODS_AND_DTYPES)
class TestHardCases:
    def test_rosenbrock_from_any_start_at_any_scale(self, method, accuracy):
        starts = [(-1.2, 1), (0, 0), (3, 3), (1.2, 1.2)]
        cases = [(x0, 1.0) for x0 in starts] + [((-1.2, 1), c) for c in (1e-25, 1e-8, 1e8, 1e25)]
        if method in ("steepest-descent", "coordinate-descent"):
            # They crawl along the valley, and so reach the rounding floor farther from its end.
            cases, accuracy = cases[:1] + cases[-3:], 10 * accuracy
        for x0, scale in cases:
            x, info = solve(method, "rosenbrock", x0, scale)
            assert info.converged, (x0, scale, info.message)
            assert x.dtype == jnp.zeros(()).dtype
            assert_allclose(x, 1, atol=accuracy, err_msg=f"{x0} {scale}")
            assert info.grad_norm <= info.tolerance
            again, info = solve(method, "rosenbrock", x, scale)
            assert info.converged, (x0, scale, info.message)
            assert_allclose(again, 1, atol=accuracy)

    def test_awkward_minima(self, method, accuracy):
        for case, x0, expected in [
            ("barrier", (0.5, 0.5), 0.01),
            ("at zero", (1, -0.5), 0),
            ("offset", (4, -2), 1),
            ("wall", (60, 3), 1),
            ("stiff", (1e-9, 1), 0),
            ("bowl", (1e6, -1e6), 3),
        ]:
            x, info = solve(method, case, x0, maxiter=1000)
            if (case, method) in MAY_CRAWL and not info.converged:
                continue
            assert info.converged, (case, info.message)
            assert_allclose(x, expected, atol=accuracy * (expected or 1), err_msg=case)
            assert solve(method, case, x)[1].converged, case

    def test_singular_minimum(self, method, accuracy):
        x, info = solve(method, "quartic", (1, -2))
        assert info.converged, info.message
        assert_allclose(x, 0, atol=1e-2)

    def test_kink(self, method, accuracy):
        assert_allclose(solve(method, "kink", (3.1, 3.1))[0], 2, atol=1e-3)

    def test_wrong_gradient(self, method, accuracy):
        x, info = solve(method, "wrong sign", (1, 1))
        assert info.status == Status.LINE_SEARCH_FAILED
        assert "Check the gradient" in info.message
        assert_allclose(x, 1, atol=1e-4)

    def test_unbounded(self, method, accuracy):
        for case in ("concave", "linear"):
            x, info = solve(method, case, (1, 0.5))
            assert info.status == Status.UNBOUNDED, (case, info.message)
            assert info.gradient_evaluations < 200
            assert np.isfinite(x).all()

    def test_start_that_is_not_finite(self, method, accuracy):
        for bad in (np.nan, np.inf):
            x, info = solve(method, "bowl", (bad, 1))
            assert info.status == Status.NON_FINITE and info.iterations <= 1
            assert np.isnan(x).all()

    def test_aux_and_value_belong_to_the_best_point(self, method, accuracy):
        assert_allclose(solve(method, "bowl", (0, 0))[1].aux, 6, rtol=accuracy)
        values = []
        for maxiter in range(6):
            x, info = solve(method, "rosenbrock", (-1.2, 1), maxiter=maxiter)
            assert info.status == Status.MAX_ITERATIONS and info.iterations == maxiter
            assert_allclose(info.aux, 2 * x)
            assert_allclose(info.value, rosenbrock(np.asarray(x, float)), rtol=accuracy)
            values.append(info.value)
        assert values == sorted(values, reverse=True) and values[-1] < values[0]


@pytest.mark.parametrize("method", ["newton", "newton-cg", "trust-ncg"])
def test_newton_methods_leave_a_maximum(method):
    for x0 in [(0.1, 0.1), (0, 0), (0, np.pi)]:
        assert_allclose(solve(method, "cosines", x0)[1].value, -2)


def test_host_callback_with_true_counts():
    calls = {"value": 0, "gradient": 0}

    def on_host(kind, fun, x, shape):
        def counted(x):
            calls[kind] += 1
            return fun(np.asarray(x))

        return jax.pure_callback(counted, jax.ShapeDtypeStruct(shape, x.dtype), x)

    def forward(x):
        both = on_host("gradient", lambda x: np.append(np.sum(np.cosh(x - 3)), np.sinh(x - 3)), x, (3,))
        return both[0], both[1:]

    fun = jax.custom_vjp(lambda x: on_host("value", lambda x: np.sum(np.cosh(x - 3)), x, ()))
    fun.defvjp(forward, lambda grad, cotangent: (cotangent * grad,))
    x, info = jax.block_until_ready(jaxcg.minimize(fun, np.array([0.0, 1.0])))
    assert_allclose(x, 3)
    assert (info.value_evaluations, info.gradient_evaluations) == (calls["value"], calls["gradient"])
    assert info.hvp_evaluations == 0


def test_complex_and_integer_leaves_and_a_float_argument_that_is_branched_on():
    def fun(p, weight):
        coupling = weight * jnp.sum((p["w"] - p["z"].imag) ** 2) if weight > 0 else 0
        return jnp.abs(p["z"] - (1 + 2j)) ** 2 + coupling

    with pytest.warns(UserWarning, match="fitted as floats"):
        p, info = jaxcg.minimize(fun, {"z": 3 - 1j, "w": np.zeros(2, int)}, 1.0, method="sr1")
    assert info.converged and p["w"].dtype == float
    assert_allclose(p["z"], 1 + 2j)
    assert_allclose(p["w"], 2)


def test_a_lane_counts_only_its_own_evaluations():
    fit = jax.vmap(lambda c: jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, method=QUICK))
    x, info = fit(np.array([0, 1, np.nan]))
    assert_allclose(x, [0, 1, np.nan])
    assert info.gradient_evaluations.tolist() == [1, fit(np.ones(3))[1].gradient_evaluations[0], 1]


def test_one_trace_and_one_compilation_for_any_arguments_and_a_check_in_python():
    traces = []

    def fun(x, centre, power, kind, data):
        traces.append(kind)
        return jnp.sum(jnp.where(data > 0, x - centre, x) ** power)

    jaxcg.minimize(fun, np.zeros(2), (1.0, 2, "name", np.array([1, 0])), method=QUICK)
    with compilations() as seen:
        x, _ = jaxcg.minimize(fun, np.zeros(2), (5.0, 2, "name", np.array([0, 1])), method=QUICK)
    assert_allclose(x, [0, 5], atol=1e-12)
    assert len(traces) == 2 and not seen
    with pytest.raises(jaxcg.SolverError, match="NON_FINITE"):
        jaxcg.minimize(fun, np.zeros(2), (np.nan, 2, "name", np.array([0, 1])), method=QUICK, check=True)


def test_explicit_tolerance_is_absolute_and_never_loosened():
    x, info = solve("newton-cg", "rosenbrock", (-1.2, 1), gtol=1e-3)
    assert info.converged and info.tolerance == 1e-3
    assert_allclose(info.grad_norm, np.abs(jax.grad(rosenbrock)(x)).max(), rtol=1e-6)
    assert solve("newton-cg", "rosenbrock", (-1.2, 1), 1e-8, gtol=1e-3)[1].iterations == 0
    x, info = solve("newton-cg", "cosines", (1, 2), gtol=1e-30)
    assert info.status in (Status.STAGNATED, Status.LINE_SEARCH_FAILED) and "raise `gtol`" in info.message
    assert_allclose(x, np.pi)


def test_stop_history_callback_and_check():
    seen = []
    options = dict(history="iterates", callback=lambda x, info: seen.append(float(info.value)), maxiter=40)
    x, info = jaxcg.minimize(
        rosenbrock, np.array([-1.2, 1]), stop=lambda x, f, g: f < 0.5, check=True, **options
    )
    jax.effects_barrier()
    k, history = int(info.iterations), info.history
    assert info.status == Status.STOPPED and not info.converged
    assert history.value.shape == (41,) and history.value[k] < 0.5 <= history.value[k - 1]
    assert_allclose(history.value, rosenbrock(np.asarray(history.x).T))
    assert_allclose(seen, history.value[1 : k + 1])


@near_rounding
def test_noisy_fits_converge_in_float32():
    """Long sums round far more than `x` does, also where the minimiser is near 0."""
    for seed, signal, penalty in [(0, 1.0, 1e-3), (1, 0.0, 1e-3), (2, 1.0, 1e2), (3, 3.0, 1e-6)]:
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((500, 20)) * np.logspace(-1, 1, 20)
        y = np.sign(signal * X @ rng.standard_normal(20) + 5 * rng.standard_normal(500))
        fun = lambda w, X, y, c: jnp.mean(jax.nn.softplus(-y * (X @ w))) + c * w @ w / 2
        w, info = jaxcg.minimize(fun, np.zeros(20), (X, y, penalty))
        exact = np.asarray(w, float)
        for _ in range(5):
            p = 1 / (1 + np.exp(y * (X @ exact)))
            H = X.T * (p * (1 - p)) @ X / 500 + penalty * np.eye(20)
            exact -= np.linalg.solve(H, penalty * exact - X.T @ (y * p) / 500)
        assert info.converged, info.message
        assert np.abs(w - exact).max() <= 2e-2 * np.abs(exact).max(), (seed, info.message)


@near_rounding
def test_a_jam_at_a_kink_is_no_success():
    for x0 in np.random.default_rng(0).standard_normal((8, 2)):
        x, info = solve("steepest-descent", "crease", x0, maxiter=500)
        assert not info.converged or np.allclose(x, 4, atol=1e-2)
