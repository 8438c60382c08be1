"""Loops driven by hand."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.nonlinear.problems import rosenbrock
from tests.support import compilations

X0 = np.array([-1.2, 1.0])


def test_eager_steps_compile_once():
    method, fun = jaxcg.NonlinearCG(), lambda x, c: (c * rosenbrock(x), 2 * x)
    state = method.step(fun, method.init(fun, X0, (3.0,), has_aux=True), (3.0,))
    with compilations() as seen:
        while jax.device_get(state.status) == Status.RUNNING:
            state = method.step(fun, state, (3.0,))
    assert not seen and state.status == Status.CONVERGED
    assert_allclose(state.aux, 2, atol=1e-6)


@pytest.mark.float32
def test_a_scan_holds_still_after_the_end():
    method = jaxcg.LBFGS(memory=3)
    step = lambda state, _: (state := method.step(rosenbrock, state), state.value)
    state, values = jax.lax.scan(step, method.init(rosenbrock, X0, gtol=1e-2), length=80)
    assert state.status == Status.CONVERGED and np.abs(state.grad).max() <= 1e-2
    assert state.iterations < 70 and np.all(values[state.iterations - 1 :] == state.value)
    assert_allclose(state.x, 1, atol=0.05)
