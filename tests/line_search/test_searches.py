"""Each search meets its own conditions, recomputed here."""

import functools

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from jaxcg import Status
from jaxcg.line_search import Backtracking, Exact, Goldstein, HagerZhang, Probing, StrongWolfe, Wolfe

# The first two are from Moré and Thuente's paper.
FUNCTIONS = {
    "rational": lambda t: -t / (t**2 + 2),
    "quintic": lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    "barrier": lambda t: -10 * t - jnp.log(0.5 - t),
    "wall": lambda t: jnp.exp(5 * t) - 20 * t,
    "parabola": lambda t: (t - 3) ** 2,
    "falling": lambda t: -t,
    "rising": lambda t: t,
    "undefined": lambda t: jnp.log(t - 1),
    "offset": lambda t: 1e20 + (t - 3) ** 2,
}
# In terms of the decrease over its first-order prediction, and of the slope over that at 0.
CONDITIONS = {
    Backtracking(): lambda decrease, slope: decrease >= 1e-4,
    Goldstein(): lambda decrease, slope: 0.25 <= decrease <= 0.75,
    Wolfe(): lambda decrease, slope: decrease >= 1e-4 and slope <= 0.9,
    StrongWolfe(): lambda decrease, slope: decrease >= 1e-4 and abs(slope) <= 0.1,
    HagerZhang(): lambda decrease, slope: (decrease >= 0.1 or slope >= -0.8) and slope <= 0.9,
    Probing(): lambda decrease, slope: decrease >= 1e-4 and abs(slope) <= 0.5,
    Exact(): lambda decrease, slope: decrease >= 1e-4 and slope <= 0.9,
    Exact("value"): lambda decrease, slope: decrease >= 1e-4 and slope <= 0.9,
}
every_search = pytest.mark.parametrize("search", CONDITIONS, ids=lambda search: type(search).__name__)


@functools.partial(jax.jit, static_argnums=0)
def program(search, index, step, scale):
    return search.search(lambda t: scale * jax.lax.switch(index, list(FUNCTIONS.values()), t), step)


def run(search, name, step=1.0, scale=1.0):
    return jax.device_get(program(search, list(FUNCTIONS).index(name), step, scale))


@every_search
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e150])
def test_conditions_hold(search, scale):
    for name in ("rational", "quintic", "barrier", "wall"):
        phi = jax.value_and_grad(FUNCTIONS[name])
        for guess in (1e-3, 1e-1, 10.0, 1e3):
            step, info = run(search, name, guess, scale)
            (start, falling), (value, slope) = phi(0.0), phi(step)
            assert info.converged and step > 0, (name, guess, info.message)
            assert CONDITIONS[search]((value - start) / (step * falling), slope / falling), (name, guess)
            # The quintic's terms are near 1, and may cancel.
            assert_allclose(info.value, scale * value, rtol=1e-10, atol=1e-15 * scale)


@every_search
def test_failures_have_names(search):
    for name, status in [("rising", Status.LINE_SEARCH_FAILED), ("undefined", Status.NON_FINITE)]:
        step, info = run(search, name)
        assert info.status == status and step == 0
    if not isinstance(search, Backtracking):
        assert run(search, "falling")[1].status == Status.UNBOUNDED


@pytest.mark.parametrize("search", [Exact(), Exact("value"), Probing(), HagerZhang()])
def test_exact_on_a_parabola_with_one_gradient(search):
    step, info = run(search, "parabola")
    assert_allclose(step, 3, rtol=1e-12)
    assert info.gradient_evaluations == 2  # One is at 0.


@pytest.mark.parametrize("search", [StrongWolfe(), Probing(), HagerZhang(c2=0.1, c1=0.05)])
def test_slopes_take_over_when_values_are_lost(search):
    step, info = run(search, "offset")
    assert info.converged and abs(step - 3) <= 1.5


def test_backtracking_interpolates_a_cubic_exactly():
    step, info = Backtracking().search(lambda t: t**3 - 3 * t, 30.0)
    assert_allclose(step, 1)
    assert info.value_evaluations == 3
