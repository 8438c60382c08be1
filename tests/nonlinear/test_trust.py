"""Default options give the right answer, and say so, whatever the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.optimisation import trust
from tests.support import near_rounding


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("solver", "family"),
    [
        ("minimize cg", "trend over years"),
        ("least_squares", "12 parabolas in years"),
    ],
)
def test_a_slice_of_the_benchmark(solver, family):
    outcomes = {problem: found for _, problem, found in trust.sweep([family], [solver], 8, [np.float32])}
    assert len(outcomes) == 8 and all(found == ["solved"] for found in outcomes.values()), outcomes


def test_a_faint_line_is_located():
    t, truth = np.linspace(-2, 4, 50), np.array([3e-14, 1.3, 0.7])
    line = lambda p: p[0] / (1 + ((t - p[1]) / p[2]) ** 2)
    p, info = jaxcg.minimize(lambda p: jnp.sum((line(p) - line(truth)) ** 2), np.array([1e-14, 1, 1]))
    assert info.converged
    assert_allclose(p, truth, rtol=1e-6)


@near_rounding
def test_a_noisy_likelihood_ends_as_converged():
    samples = np.random.default_rng(1).gamma(4.0, 1.5, (100, 50)).astype(np.float32)
    gaps = np.log(samples.mean(1, dtype=float)) - np.log(samples).mean(1, dtype=float)
    shapes = [
        scipy.optimize.brentq(lambda k, g=g: np.log(k) - scipy.special.digamma(k) - g, 1, 99) for g in gaps
    ]
    nll = lambda p, sample: -jax.scipy.stats.gamma.logpdf(sample, jnp.exp(p[0]), scale=jnp.exp(p[1])).sum()
    p, info = jax.vmap(lambda sample: jaxcg.minimize(nll, jnp.zeros(2), (sample,), method="lbfgs"))(samples)
    assert info.converged.all()
    assert_allclose(np.exp(p[:, 0]), shapes, rtol=1e-3)


@near_rounding
def test_a_curvature_that_overflows_is_scaled_down():
    size = 20
    unit, target = np.float32(np.geomspace(1, 1e21, size)), np.arange(1.0, size + 1)
    x, info = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh((x * unit - target) / size)), 0.5 / unit)
    assert info.converged and np.allclose(x * unit, target, rtol=1e-2)


def test_rigid_motions_leave_the_derivative_of_a_loosely_relaxed_structure():
    """Springs of length L between the corners of a triangle give it the area √3 L² / 4."""
    energy = lambda x, L: jnp.sum((jnp.linalg.norm(x - jnp.roll(x, 1, 0), axis=1) - L) ** 2)

    def area(L, start):
        x, _ = jaxcg.minimize(energy, start, (L,), gtol=1e-6)
        return jnp.linalg.norm(jnp.cross(x[1] - x[0], x[2] - x[0])) / 2

    starts = np.random.default_rng(0).standard_normal((12, 3, 3))
    assert_allclose(jax.jit(jax.vmap(jax.grad(area), (None, 0)))(2.0, starts), 3**0.5, rtol=1e-3)


@near_rounding
def test_a_run_goes_on_from_the_flat_side_of_an_exponential():
    counts = np.float32([3, 40, 7])
    fit = lambda x0: jaxcg.minimize(lambda x: jnp.sum(jnp.exp(x) - counts * x), x0)
    x, info = jax.vmap(fit)(np.random.default_rng(0).uniform(-60, 60, (30, 3)))
    # A start where the gradient spans 25 decades may still fail, and says so.
    assert info.converged.sum() >= 28
    assert np.abs(x[info.converged] - np.log(counts)).max() < 1e-3
