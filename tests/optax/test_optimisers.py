"""What all three optimisers promise."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.optax import hessian_free, newton_cg, nonlinear_cg
from tests.nonlinear.problems import arguments, switched
from tests.support import A2, B2, X2, compilations

each_optimiser = pytest.mark.parametrize("make", [nonlinear_cg, newton_cg, hessian_free])
X = np.linspace(-1, 2, 8)
BATCH = X, 2 * X + 1


def loss(params, batch):
    r = params["w"] * batch[0] + params["b"] - batch[1]
    return jnp.mean(r.real**2 + r.imag**2)


def start(dtype=float):
    return {"w": jnp.zeros((), dtype), "b": jnp.zeros((), dtype)}


def step(opt, params, state, batch):
    value, grad = jax.value_and_grad(loss)(params, batch)
    updates, state = opt.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch, other=1
    )
    return optax.apply_updates(params, updates), state


@functools.cache
def jitted(make):
    return jax.jit(functools.partial(step, make()))


def train(make, batches, params=None, state=None):
    params = params or start()
    state = state or make().init(params)
    for batch in batches:
        params, state = jitted(make)(params, state, batch)
    return params, state


@each_optimiser
def test_changing_batches(make):
    batches = [(x, 2 * x + 1) for x in np.random.default_rng(0).standard_normal((40, 8))]
    params, state = train(make, batches)
    assert_allclose([params["w"], params["b"]], [2, 1], atol=1e-6)
    assert state.count == 40 and state.value_evaluations + state.gradient_evaluations > 0
    assert (state.hvp_evaluations > 0) == (make is not nonlinear_cg)


@each_optimiser
def test_a_batch_of_nan_is_reported_and_leaves_no_trace(make):
    before, state = train(make, [BATCH])
    params, spoilt = train(make, [(X, np.nan * X)], before, state)
    assert spoilt.status == Status.NON_FINITE
    chex.assert_trees_all_equal(params, before)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(spoilt))
    chex.assert_trees_all_equal(train(make, [BATCH] * 3, params, spoilt)[0], train(make, [BATCH] * 4)[0])


@each_optimiser
def test_updates_at_an_exact_minimum_are_zero(make):
    exact, x = {"w": jnp.array(2.0, float), "b": jnp.array(1.0, float)}, np.arange(8.0)
    params, state = train(make, [(x, 2 * x + 1)] * 10, exact)
    chex.assert_trees_all_equal(params, exact)
    assert state.status == Status.CONVERGED and not any(
        np.isnan(leaf).any() for leaf in jax.tree.leaves(state)
    )


@each_optimiser
def test_hard_objectives(make):
    opt = make()

    @jax.jit
    def run(x, *args):
        fun = lambda x: switched(x, *args)[0]

        def step(carry, _):
            x, state = carry
            value, grad = jax.value_and_grad(fun)(x)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return (x + updates, state), state.status

        (x, _), statuses = jax.lax.scan(step, (x, opt.init(x)), length=300)
        return x, statuses

    solve = lambda case, x0, scale=1.0: run(np.array(x0, float), *arguments(case, scale))
    for x0, scale in [((-1.2, 1), 1.0), ((0, 0), 1.0), ((3, 3), 1.0), ((-1.2, 1), 1e-8), ((-1.2, 1), 1e8)]:
        assert_allclose(solve("rosenbrock", x0, scale)[0], 1, atol=1e-6)
    assert_allclose(solve("barrier", (0.5, 0.5))[0], 0.01, rtol=1e-6)
    assert_allclose(solve("kink", (3.1, 3.1))[0], 2, atol=1e-3)
    assert_allclose(np.cos(solve("cosines", (0.1, 0.1))[0]), -1)
    assert Status.LINE_SEARCH_FAILED in solve("wrong sign", (1, 1))[1]
    for case in "concave", "linear":
        x, statuses = solve(case, (1, 0.5))
        assert np.isfinite(x).all() and Status.CONVERGED not in statuses


@each_optimiser
def test_a_run_resumed_from_orbax_is_identical(make, tmp_path):
    import orbax.checkpoint as ocp

    batches = list(np.random.default_rng(0).standard_normal((6, 2, 8)))
    batches = [tuple(batch) for batch in batches]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", train(make, batches[:3]))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", (start(), make().init(start())))
    chex.assert_trees_all_equal(train(make, batches[3:], *restored), train(make, batches))


@pytest.mark.parametrize(
    ("make", "dtype"), [(nonlinear_cg, np.complex128), (newton_cg, np.float32), (hessian_free, np.float32)]
)
def test_one_trace_with_values_from_the_state_inside_a_chain_with_injected_options(make, dtype):
    opt, traces = optax.chain(optax.identity(), optax.inject_hyperparams(make)()), []
    slope = 2 - 1j if dtype is np.complex128 else 2
    batch = X.astype(dtype), (slope * X + 1).astype(dtype)

    @functools.partial(jax.jit, donate_argnums=1)
    def step(params, state):
        traces.append(1)
        value, grad = optax.value_and_grad_from_state(loss)(params, batch, state=state)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch)
        return optax.apply_updates(params, updates), state

    params, state = start(dtype), opt.init(start(dtype))
    types = jax.tree.map(jax.typeof, state)
    for _ in range(10):
        params, state = step(params, state)
    assert len(traces) == 1 and jax.tree.map(jax.typeof, state) == types
    assert_allclose([params["w"], params["b"]], [slope, 1], atol=1e-4)


@each_optimiser
def test_masks_under_scan_and_vmap(make):
    """A leaf is frozen, an entry of another is, and so is an integer."""
    opt = make(mask=lambda params: {"frozen": False, "v": np.array([True, False]), "n": True})
    fun = lambda p, c: jnp.sum((p["v"].sum() + p["frozen"][0] * p["n"] - c) ** 2)
    params = {"frozen": [jnp.ones(()), jnp.ones(3)], "v": jnp.array([0.0, 5.0]), "n": jnp.int32(2)}

    def run(c):
        def step(carry, _):
            p, state = carry
            value, grad = jax.value_and_grad(fun, allow_int=True)(p, c)
            updates, state = opt.update(grad, state, p, value=value, grad=grad, value_fn=fun, c=c)
            return (optax.apply_updates(p, updates), state), None

        return jax.lax.scan(step, (params, opt.init(params)), length=12)[0][0]

    found = jax.jit(jax.vmap(run))(np.array([10.0, 7.0, np.nan]))
    assert_allclose(found["v"], [[3, 5], [0, 5], [0, 5]], atol=1e-8)
    assert np.all(found["frozen"][0] == 1) and np.all(found["n"] == 2)


@pytest.mark.parametrize(
    "opt, method",
    [(nonlinear_cg(), jaxcg.NonlinearCG()), (newton_cg(), jaxcg.NewtonCG())],
    ids=["nonlinear_cg", "newton_cg"],
)
def test_eager_updates_are_the_steps_of_minimize_and_compile_once(opt, method):
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    x, value_and_grad = jnp.array([-1.2, 1.0, 0.5]), jax.jit(jax.value_and_grad(fun))
    expected, state = jaxcg.minimize(fun, x, method=method, maxiter=8)[0], opt.init(x)
    for k in range(8):
        with compilations() as compiled:
            value, grad = value_and_grad(x)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=lambda x: fun(x))
            x = optax.apply_updates(x, updates)
        assert k == 0 or not compiled
    assert_allclose(x, expected, rtol=1e-6)
    assert_allclose([state.value, *state.grad], np.append(*value_and_grad(x)), rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{"inner_rtol": 1e-12}, {"preconditioner": lambda x, A: jnp.linalg.inv(A)}]
)
def test_newton_solves_a_quadratic_in_one_update(options):
    opt, x = newton_cg(**options), jnp.zeros(2)
    updates, state = opt.update(-B2, opt.init(x), x, value_fn=lambda x, A: x @ A @ x / 2 - B2 @ x, A=A2)
    assert_allclose(updates, X2)
    assert state.hvp_evaluations == (1 if "preconditioner" in options else 2)


@each_optimiser
def test_mistakes_show_the_right_call(make):
    opt, params = make(), start()
    update = functools.partial(opt.update, params, opt.init(params))
    for call in (lambda: update(params), lambda: update(value_fn=loss)):
        with pytest.raises(
            TypeError, match=r"opt.update\(grad, state, params, value=value, grad=grad, value_fn="
        ):
            call()
    with pytest.raises(TypeError, match="'batch'.*by keyword"):
        update(params, value_fn=loss)
    with pytest.raises(TypeError, match=r"loss\(p\)\[0\]"):
        update(params, value_fn=lambda p: (p["w"], p["b"]))
    for mask in ({"w": True}, False, {"w": 1, "b": 0}):
        with pytest.raises((TypeError, ValueError), match="`mask`"):
            make(mask=mask).init(params)
