"""The `scale_by_` transforms, and what is particular to `hessian_free`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg.optax import hessian_free, scale_by_conjugate_direction, scale_by_inverse_curvature
from tests.support import A2, B2, X2, with_spectrum


def run(opt, fun, x, batches):
    """Return the last point, and the state after each update."""

    def step(carry, batch):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x, batch)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun, batch=batch)
        return (optax.apply_updates(x, updates), state), state

    (x, _), states = jax.lax.scan(step, (x, opt.init(x)), batches)
    return x, states


def test_conjugate_directions_pass_over_a_nan_and_with_exact_steps_solve_a_quadratic_in_n():
    A, transform, x = with_spectrum([1, 3, 9, 27]), scale_by_conjugate_direction(), np.zeros(4)
    state, update = transform.init(x), jax.jit(transform.update)
    d, state = update(np.full(4, np.nan), state)
    assert state.status == Status.NON_FINITE and not d.any()
    for _ in range(4):
        d, state = jax.device_get(update(grad := A @ x - 1, state))
        x = x - (grad @ d) / (d @ A @ d) * d
    assert_allclose(x, np.linalg.solve(A, np.ones(4)))


def test_conjugate_directions_chain_with_a_line_search_of_optax():
    search = optax.scale_by_zoom_linesearch(30, curv_rtol=0.1)
    opt = optax.chain(scale_by_conjugate_direction(), optax.scale(-1), search)
    rosenbrock = lambda x, batch: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    x, states = run(opt, rosenbrock, jnp.array([-1.2, 1.0]), jnp.zeros(60))
    assert_allclose(x, 1, atol=1e-5)
    assert optax.tree.get(states, "grad").shape == (60, 2)


def test_inverse_curvature_with_damping_a_mask_and_a_nan():
    x = jnp.zeros(2)

    def apply(A, **options):
        transform = scale_by_inverse_curvature(lambda params, A: A, rtol=1e-12, **options)
        return transform.update(B2, transform.init(x), x, A=A)

    assert_allclose(apply(A2 - np.eye(2), damping=1.0)[0], X2)
    assert_allclose(apply(A2, mask=np.array([False, True]))[0], [0, 2 / 3])
    updates, state = apply(np.nan * A2, damping=1.0)
    assert state.status == Status.NON_FINITE and not updates.any()


def test_the_natural_gradient_of_a_linear_model_is_the_least_squares_step():
    X, y = np.vander(np.arange(5.0), 3), np.arange(5.0) ** 3
    model, loss = lambda w, batch: batch @ w, lambda out: jnp.sum((out - y) ** 2)
    fisher = lambda w, batch: jaxcg.gauss_newton(model, loss, w, batch)
    opt = optax.chain(scale_by_inverse_curvature(fisher, rtol=1e-12), optax.scale(-1))
    w, _ = run(opt, lambda w, batch: loss(model(w, batch)), jnp.zeros(3), X[None])
    assert_allclose(w, np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize("gauss_newton", [False, True])
def test_a_hessian_free_step_solves_the_damped_system_of_its_curvature(gauss_newton):
    model, loss, x = lambda x: jnp.exp(A2 @ x), lambda y: jnp.sum((y - 0.5) ** 2) / 2, jnp.zeros(2)
    opt = hessian_free(*[model, loss] * gauss_newton, damping=3.0, inner_rtol=1e-12)
    found, states = run(opt, lambda x, batch: loss(model(x)), x, jnp.zeros(1))
    curvature = A2 @ A2 * (1.0 if gauss_newton else 1.5)
    assert_allclose(found, -np.linalg.solve(curvature + 3 * np.eye(2), A2 @ np.full(2, 0.5)))
    assert_allclose([states.damping[0], states.batch_value[0]], [2, loss(model(found))])


def test_hessian_free_leaves_a_maximum_and_never_climbs():
    x, states = run(
        hessian_free(), lambda x, batch: jnp.sum(jnp.cos(x)), jnp.array([0.1, 0.02]), jnp.zeros(40)
    )
    assert_allclose(np.cos(x), -1)
    assert np.all(np.diff(states.batch_value) < 1e-14)


def test_the_warm_start_and_the_diagonal_each_help():
    root = np.geomspace(1, 100, 50) ** 0.5
    A = root[:, None] * with_spectrum(np.geomspace(1, 30, 50)) * root

    def left(**options):
        opt = hessian_free(inner_maxiter=3, damping=1e-3, **options)
        return run(opt, lambda x, batch: x @ A @ x, jnp.ones(50), jnp.zeros(30))[1].batch_value[-1]

    cold, warm, scaled = left(warm_start=0.0), left(), left(preconditioner="diagonal")
    assert scaled < warm / 10 and warm < cold / 10


@jax.jit
def regress(X, y):
    """Fit 20 weights to a stream of batches."""
    loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
    return run(hessian_free(), loss, jnp.zeros(20), (X, y))


def test_hessian_free_goes_on_learning_when_every_step_harms_the_next_batch():
    """The batches' minima jump to and fro about a centre that moves halfway. All of them must count alike."""
    k = np.arange(300)[:, None] * np.ones(20)
    y = 10 * (-1) ** k + (k >= 150)
    w, _ = regress(np.broadcast_to(np.eye(20), (300, 20, 20)), y)
    assert_allclose(w, y.mean(0), atol=0.05)


def test_hessian_free_does_not_chase_the_noise_of_small_batches():
    """Each batch can be fitted exactly, and to do so would leave an error far above the noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 20, 20))
    w, states = regress(X, X.sum(2) + rng.standard_normal((300, 20)))
    assert np.sum((w - 1) ** 2) < 0.1
    # So that `optax.value_and_grad_from_state` never serves another batch's value.
    assert np.all(states.value == np.inf)


@pytest.mark.parametrize(
    "name", ["nonlinear_cg", "newton_cg", "hessian_free", "scale_by_conjugate_direction"]
)
def test_a_state_of_other_parameters_is_refused(name):
    opt, params = getattr(jaxcg.optax, name)(), jnp.ones(3)
    with pytest.raises(ValueError, match="Call `init`"):
        opt.update(params, opt.init(jnp.ones(1)), params, value_fn=jnp.sum)
