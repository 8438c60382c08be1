"""The trust-region step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.support import A2, B2, X2, near_rounding, tridiagonal, with_spectrum

N = 12
GRAD = np.random.default_rng(1).standard_normal(N)
DEFINITE, INDEFINITE = with_spectrum(np.geomspace(1, 1e3, N)), with_spectrum(np.linspace(-1, 20, N))
PRECONDITIONERS = {"identity": np.eye(N), "full": with_spectrum(np.linspace(0.2, 3, N), seed=5)}


def solve(H, radius, M=PRECONDITIONERS["identity"], grad=GRAD, maxiter=100):
    return jaxcg.steihaug_cg(H, grad, radius, M=M, rtol=1e-12, maxiter=maxiter, history="iterates")


def decrease(H, p):
    return -GRAD @ p - p @ H @ p / 2


@pytest.mark.parametrize("M", PRECONDITIONERS.values(), ids=PRECONDITIONERS)
@pytest.mark.parametrize(
    "H, radius, status",
    [
        (DEFINITE, 100.0, Status.CONVERGED),
        (DEFINITE, 0.2, Status.BOUNDARY),
        (DEFINITE, 1e-4, Status.BOUNDARY),
        (INDEFINITE, 1e3, Status.NEGATIVE_CURVATURE),
        (-DEFINITE, 2.0, Status.NEGATIVE_CURVATURE),
        (0 * DEFINITE, 2.0, Status.NEGATIVE_CURVATURE),
    ],
)
def test_iterates_grow_and_beat_the_cauchy_point_and_the_report_is_right(H, radius, status, M):
    p, info = jax.device_get(solve(H, radius, M))
    length = lambda v: np.sqrt(v @ np.linalg.solve(M, v))
    lengths = np.array([length(v) for v in info.history.x[: info.iterations + 1]])
    assert info.status == status and info.converged == (status == Status.CONVERGED)
    assert np.all(np.diff(lengths) > -1e-8) and lengths[1] > 0
    assert_allclose(
        p if info.converged else lengths[-1], np.linalg.solve(H, -GRAD) if info.converged else radius
    )
    assert_allclose([info.step_norm, info.predicted_decrease], [length(p), decrease(H, p)], rtol=1e-9)
    assert_allclose(info.residual_norm, np.linalg.norm(GRAD + H @ p), atol=1e-12)

    d = -M @ GRAD
    t = min(radius / length(d), -GRAD @ d / (d @ H @ d) if d @ H @ d > 0 else np.inf)
    assert decrease(H, p) >= decrease(H, t * d) * (1 - 1e-12)


def test_edges():
    for radius, grad, status in [(0.0, GRAD, Status.BOUNDARY), (1.0, 0 * GRAD, Status.CONVERGED)]:
        p, info = solve(DEFINITE, radius, grad=grad)
        assert info.status == status and not p.any() and info.predicted_decrease == 0
    p, info = solve(INDEFINITE, np.inf)
    assert info.status == Status.NEGATIVE_CURVATURE and 0 < decrease(INDEFINITE, p) < np.inf
    p, info = solve(np.nan * DEFINITE, 1.0)
    assert info.status == Status.NON_FINITE and np.isnan(p).all()
    assert solve(DEFINITE, 1.0, -np.eye(N))[1].status == Status.BAD_PRECONDITIONER
    for radius, error in [(-1.0, ValueError), (None, TypeError), (np.ones(2), TypeError)]:
        with pytest.raises(error, match="`radius`"):
            solve(DEFINITE, radius)


@near_rounding
def test_any_scale_in_float32():
    for h, g in [(1e25, 1), (1e-25, 1), (1, 1e25), (1, 1e-25), (1e25, 1e25), (1e-25, 1e-25)]:
        p, info = jaxcg.steihaug_cg(h * A2, -g * B2, 10 * g / h)
        assert info.converged
        assert_allclose(np.float64(p) * h / g, X2, rtol=1e-4)
        p, info = jaxcg.steihaug_cg(h * A2, -g * B2, 0.6 * g / h)
        assert info.status == Status.BOUNDARY and info.iterations == 2
        assert_allclose(np.linalg.norm(np.float64(p) * h / g), 0.6, rtol=1e-5)


@near_rounding
def test_a_long_solve_in_float32_is_honest_about_its_residual_and_its_length():
    H, grad = tridiagonal(200), -np.sin(np.arange(200) / 50)
    p, info = jaxcg.steihaug_cg(H, grad, np.inf, rtol=1e-6)
    assert info.status == Status.STAGNATED and info.iterations < 2000 and info.residual_norm > info.tolerance
    H = with_spectrum(np.geomspace(1e-4, 1, 200))
    radius = 0.9 * np.linalg.norm(np.linalg.solve(H, grad))
    p, info = jaxcg.steihaug_cg(H, grad, radius, rtol=1e-6)
    assert info.status == Status.BOUNDARY
    assert_allclose(np.linalg.norm(p), radius, rtol=1e-4)


def test_only_a_step_that_ends_inside_has_a_derivative():
    total = lambda t, radius, **options: jaxcg.steihaug_cg(t * A2, -B2, radius, **options)[0].sum()
    cut_short = jax.jit(jax.grad(lambda t, radius: total(t, radius, maxiter=1), (0, 1)))
    assert_allclose(cut_short(1.0, 10.0), [-8 / 11, 0])
    # The first iterate is inside the radius of 0.6, and the solution is not.
    assert np.isnan(cut_short(1.0, 0.6)[0]) and np.isnan(cut_short(1.0, 0.1)).all()
    assert jnp.isfinite(total(1.0, 0.1, check=True))
    with pytest.raises((RuntimeError, ValueError), match="no derivative"):
        jax.jit(jax.grad(lambda t: total(t, 0.1, check=True)))(1.0).block_until_ready()
