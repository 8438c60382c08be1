"""Loops driven by hand."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.nonlinear.problems import CONFIGURED, rosenbrock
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


TRAIL = "trail.fall trail.bend trail.magnitude trail.reach"
PAIRS = " ".join(f"pairs.{name}" for name in "S Y inverse sy s_unit y_unit gamma last".split())
MEMORY = " ".join(f"memory.{name}" for name in "grad_norm magnitude enough careful saddle trapped".split())
STORED = {
    "memoryless": ("cg._Inner", f"d y unit gg dy dd step fresh cycle.length cycle.quadratic {TRAIL}"),
    "cg": ("cg_memory._Inner", f"{PAIRS} probation age {TRAIL}"),
    "lbfgs": ("lbfgs._Inner", f"{PAIRS} {TRAIL}"),
    "bfgs": ("bfgs._Inner", f"H blank {TRAIL}"),
    "sr1": ("sr1._Inner", "B radius contrary fresh"),
    "newton": ("dense_newton._Inner", f"direction slope escaping {TRAIL}"),
    "newton-cg": ("newton_cg._Inner", f"{MEMORY} {TRAIL}"),
    "trust-ncg": ("trust_region._Inner", f"{MEMORY} radius"),
    "steepest-descent": ("descent.Trail", "fall bend magnitude reach"),
    "coordinate-descent": ("coordinate_descent._Inner", f"steps {TRAIL}"),
}


@pytest.mark.parametrize("name", STORED)
def test_a_state_has_the_classes_and_fields_that_the_first_release_stored(name):
    state, (path, fields) = jax.eval_shape(lambda: CONFIGURED[name].init(rosenbrock, X0)), STORED[name]
    names = lambda v: [
        jax.tree_util.keystr(p, simple=True, separator=".") for p, _ in jax.tree.leaves_with_path(v)
    ]
    assert names(state.inner) == fields.split()
    assert (
        names(state.progress)
        == "grad_norm tolerance sensitivity horizon lowest_value lowest_norm idle".split()
    )
    assert pickle.loads(("cjaxcg.nonlinear." + path.replace(".", "\n") + "\n.").encode()) is type(state.inner)
