"""`compat.scipy.minimize` against SciPy and closed forms. Nearly all have two unknowns, to share programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as original
import scipy.sparse as sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from jaxcg.compat.scipy import method as as_method
from jaxcg.compat.scipy import minimize
from tests.nonlinear.problems import CASES
from tests.support import A2, B2, X2, compilations

pytestmark = pytest.mark.float32

START = np.array([-1.2, 1.0])
METHODS = ["CG", "BFGS", "Newton-CG", "trust-ncg"]
every_method = pytest.mark.parametrize("method", METHODS)


def given(method):
    return {"method": method, "jac": rosen_der} | ({"hess": rosen_hess} if method in METHODS[2:] else {})


def counted(fun, calls):
    return lambda x, *args: calls.append(x.copy()) or fun(x, *args)


@every_method
def test_results_have_scipys_fields_and_true_counts(method):
    values, gradients, options = [], [], {"return_all": True}
    arguments = given(method) | {"jac": counted(rosen_der, gradients)}
    ours = minimize(counted(rosen, values), START, **arguments, tol=1e-10, options=options)
    theirs = original.minimize(rosen, START, **given(method), options=options)
    assert {k: type(v) for k, v in ours.items()} == {k: type(v) for k, v in theirs.items()}
    assert (ours.success, ours.status, ours.message) == (True, 0, theirs.message)
    assert (ours.nfev, ours.njev, ours.nit + 1) == (len(values), len(gradients), len(ours.allvecs))
    assert_allclose(ours.x, 1, rtol=1e-9)
    assert_array_equal([ours.fun, *ours.jac], [rosen(ours.x), *rosen_der(ours.x)])
    assert_array_equal([ours.allvecs[0], ours.allvecs[-1]], [START, ours.x])
    assert not jax.config.jax_enable_x64


@every_method
def test_callbacks_stop_where_the_cap_would(method):
    seen, plain = [], []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    stopped = minimize(rosen, START, **given(method), callback=callback)
    capped = minimize(rosen, START, **given(method), callback=plain.append, options={"maxiter": 3})
    assert (stopped.status, stopped.nit, stopped.success) == (99, 3, False)
    assert (capped.status, capped.nit, capped.success) == (1, 3, False)
    assert_array_equal([r.x for r in seen], plain)
    assert [r.fun for r in seen] == [rosen(x) for x in plain]


@every_method
def test_failures_have_scipys_status(method):
    wrong = minimize(rosen, START, **given(method) | {"jac": lambda x: -rosen_der(x)})
    assert wrong.status == 2 and wrong.fun <= rosen(START) * (1 + 1e-9)
    assert minimize(lambda x: np.nan, START, **given(method)).status == 3


@every_method
def test_new_functions_that_overwrite_x_compile_nothing(method):
    def fun(x, c):
        x -= c
        return x @ x, 2 * x

    minimize(rosen, START, **given(method), options={"maxiter": 1})
    arguments = {"hessp": lambda x, p, c: 2 * p} if method in METHODS[2:] else {}
    start = START.copy()
    with compilations() as seen:
        result = minimize(fun, start, np.array([3.0, 4.0]), method, jac=True, **arguments, tol=1e-9)
    assert not seen
    assert_allclose(result.x, [3, 4])
    assert_array_equal(start, START)


@pytest.mark.parametrize(
    ("jac", "error"), [(None, 1e-4), ("2-point", 1e-4), ("3-point", 1e-7), ("cs", 1e-10)]
)
def test_differences_are_as_accurate_as_their_order(jac, error):
    calls = []
    result = minimize(counted(rosen, calls), START, jac=jac, tol=error / 10)
    assert result.nfev == len(calls)
    assert_allclose(result.x, 1, rtol=error)


def test_differences_of_a_float32_value_take_a_longer_step():
    result = minimize(lambda x: np.float32(1 + np.sum((x - 2) ** 2)), START)
    assert_allclose(result.x, 2, atol=1e-2)


@pytest.mark.parametrize("method", METHODS[2:])
@pytest.mark.parametrize(
    "second",
    [
        {"hess": lambda x: sparse.coo_array(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hess": "3-point"},
        {"hessp": rosen_hess_prod},
    ],
)
def test_each_form_of_the_hessian(method, second):
    result = minimize(rosen, START, method=method, jac=rosen_der, **second, tol=1e-9)
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-8)


def test_newton_cg_needs_no_hessian_and_succeeds_at_the_rounding_floor():
    fun, jac = lambda x: np.cos(x).sum(), lambda x: -np.sin(x)
    result = minimize(fun, [0.1, 0.1], method="Newton-CG", jac=jac, options={"xtol": 0})
    assert result.success and result.nhev == 0
    assert_allclose(result.fun, -2)


def test_a_jax_objective_gets_exact_derivatives_and_one_that_branches_gets_differences():
    fun = lambda x: jnp.sum(jnp.cosh(x - np.pi))
    # A JAX function computes in the caller's precision, which bounds the accuracy.
    for x64, tol in (False, 1e-5), (True, 1e-13):
        with jax.enable_x64(x64):
            result = minimize(fun, START.astype(np.float32), method="trust-ncg", tol=tol)
        assert result.success and result.nfev == result.njev
        assert_allclose(result.x, np.pi, rtol=tol)
    with jax.enable_x64(True):
        result = minimize(lambda x: fun(x) if x[0] < 100 else jnp.inf, START)
    assert result.success and result.nfev == 3 * result.njev


def test_functions_keep_the_callers_configuration_and_so_their_random_numbers():
    draw = lambda: jax.random.normal(jax.random.key(0), (2,))
    loss = jax.jit(lambda w: jnp.sum((w - draw()) ** 2))
    loss(jnp.ones(2))
    assert_allclose(minimize(loss, START, method="CG", jac=jax.grad(loss)).x, draw(), atol=1e-5)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_gradient_that_lacks_a_factor_still_leads_to_the_minimum(method):
    result = minimize(lambda x: np.sum((x - 1) ** 2), START, method=method, jac=lambda x: x - 1)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_float64_at_200_000_unknowns():
    centre = np.random.default_rng(0).standard_normal(200_000)
    fun = lambda x: (np.sum(np.cosh(x - centre) - 1), np.sinh(x - centre))
    result = minimize(fun, centre + 0.5, method="CG", jac=True, tol=1e-12)
    assert result.success
    assert_allclose(result.x, centre, atol=1e-12, rtol=0)


def test_the_callers_exception_and_error_state_pass_through():
    with pytest.raises(FloatingPointError), np.errstate(invalid="raise"):
        minimize(lambda x: np.sqrt(x[0]) + x[1] ** 2, [1.0, 0.0])


def test_bfgs_takes_and_gives_the_inverse_hessian():
    fun = lambda x: (x @ A2 @ x / 2 - B2 @ x, A2 @ x - B2)
    found = minimize(fun, START, jac=True, options={"c1": 1e-9, "c2": 1e-8})
    assert_allclose(found.hess_inv, np.linalg.inv(A2), rtol=1e-6)
    warm = minimize(fun, START, jac=True, options={"hess_inv0": np.linalg.inv(A2)})
    assert warm.nit == 1
    assert_allclose(warm.x, X2)


def test_the_other_stopping_options():
    solve = lambda **options: minimize(rosen, START, jac=rosen_der, options=options)
    norm = np.abs(rosen_der(START)).max()
    assert solve(gtol=norm).nit == 0 and solve(gtol=norm, norm=1).nit > 0
    assert solve(gtol=0, xrtol=1e-2).nit < solve().nit
    coarse = minimize(lambda x: x @ x, START, options={"eps": 0.5, "maxiter": 0})
    assert_allclose(coarse.jac, 2 * START + 0.5)


def test_the_radii_bound_the_steps():
    options = {"initial_trust_radius": 0.01, "max_trust_radius": 0.1, "return_all": True}
    result = minimize(rosen, START, **given("trust-ncg"), options=options)
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert result.success
    assert_allclose([lengths[0], lengths.max()], [0.01, 0.1])


def test_warnings_and_disp(capsys):
    with pytest.warns(original.OptimizeWarning, match="Unknown solver options: ftol"):
        minimize(rosen, START, options={"ftol": 1, "disp": True, "gtol": 1e-3})
    assert "Function evaluations" in capsys.readouterr().out
    with pytest.warns(original.OptimizeWarning, match="Maximum number"):
        minimize(rosen, START, options={"maxiter": 1, "disp": True})
    with pytest.warns(RuntimeWarning, match="does not use Hessian"):
        minimize(rosen, START, hess=rosen_hess)


@pytest.mark.parametrize("jac", [rosen_der, None, "3-point"])
@pytest.mark.parametrize("method", [None, "TNC"])
def test_bounds_are_met_exactly_and_never_crossed(method, jac):
    for bounds in [(None, 0.5), (0, None)], original.Bounds([0.5, 0], [0.5, 9]):
        calls = []
        result = minimize(counted(rosen, calls), START, method=method, jac=jac, bounds=bounds)
        assert result.success and result.x[0] == 0.5
        assert_allclose(result.x[1], 0.25, atol=1e-5)
        assert np.max(calls, axis=0)[0] <= 0.5 and np.min(calls, axis=0)[1] >= 0


def test_as_a_custom_method_of_scipy():
    result = original.minimize(
        rosen, START, jac=rosen_der, method=as_method(), tol=1e-10, options={"c2": 0.1}
    )
    assert_allclose(result.x, 1, rtol=1e-9)
    with pytest.raises(ValueError, match="`bounds`"):
        original.minimize(rosen, START, method=as_method(), bounds=[(0, 1)] * 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1)] * 2, "method": "CG"}, "`bounds`"),
        ({"bounds": [(0, 1)] * 3}, "`bounds`"),
        ({"bounds": [(1, 0)] * 2}, "`bounds`"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, "`constraints`"),
        ({"method": "Powell"}, "Powell"),
        ({"x0": np.ones((2, 1))}, "one dimension"),
        ({"x0": [1j, 0]}, "`x0`"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: None, "jac": rosen_der}, "`fun`"),
        ({"jac": True}, "pair"),
        ({"jac": "4-point"}, "`jac`"),
        ({"jac": lambda x: np.ones(3)}, "`jac`"),
        ({"method": "Newton-CG"}, "`jac`"),
        ({"method": "trust-ncg", "jac": rosen_der}, "`hess`"),
        (given("trust-ncg") | {"hess": np.eye(2)}, "`hess`"),
        (given("trust-ncg") | {"hess": lambda x: np.eye(3)}, "`hess`"),
        (given("trust-ncg") | {"options": {"eta": 0.5}}, "`eta`"),
        (given("trust-ncg") | {"options": {"initial_trust_radius": 0}}, "initial_trust_radius"),
        ({"options": {"c1": 0.95}}, "'c1' and 'c2'"),
        ({"options": {"hess_inv0": -np.eye(2)}}, "hess_inv0"),
        ({"tol": -1}, "`tol`"),
    ],
)
def test_what_cannot_be_honoured_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": rosen, "x0": START} | arguments)


@pytest.mark.parametrize("method", ["CG", "BFGS", "Newton-CG", "trust-ncg"])
def test_hard_objectives(method):
    def solve(case, x0):
        with jax.enable_x64(True):
            return minimize(jax.jit(CASES[case]), x0, method=method, tol=1e-9)

    for x0 in (-1.2, 1), (0, 0), (3, 3):
        assert_allclose(solve("rosenbrock", x0).x, 1, atol=1e-5)
    assert_allclose(solve("barrier", (0.5, 0.5)).x, 0.01, rtol=1e-5)
    assert_allclose(solve("kink", (3.1, 3.1)).x, 2, atol=1e-3)
    assert_allclose(solve("cosines", (0.1, 0.1)).fun, -2)
    for case, x0 in (
        ("wrong sign", (1, 1)),
        ("concave", (1, 0.5)),
        ("linear", (1, 0.5)),
        ("bowl", (np.nan, 1)),
    ):
        assert not solve(case, x0).success, case
