"""Seeded searches for a false status, a non-finite result or a wrong derivative.

Each size, dtype and structure is compiled once, so there are few of those and many spectra and scales.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from tests.support import with_spectrum

search = settings(max_examples=150, derandomize=True, deadline=None, database=None)
seeds, exponents = st.integers(0, 2**16), st.integers(-30, 30)
KINDS = [(1, np.float32), (3, np.complex64), (24, np.float32), (24, np.float64), (7, np.complex128)]


def split(v):
    """A vector as a pytree with a matrix, an empty leaf and a vector."""
    half = len(v) // 2
    return {"first": v[:half].reshape(1, half), "rest": (v[:0], v[half:])}


def joined(v):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])


def on_pytrees(A, b, **options):
    x, info = jaxcg.cg(lambda v: split(A @ joined(v)), split(b), **options)
    return joined(x), info


def first_column(A, b, **options):
    X, info = jaxcg.block_cg(A, jnp.stack([b, b[::-1]], 1), **options)
    return X[:, 0], jax.tree.map(lambda a: a.ravel()[0], info)


def first_shift(A, b, **options):
    X, info = jaxcg.multishift_cg(A, b, jnp.abs(A[0, 0]) * np.float32([0, 1]), **options)
    return X[0], jax.tree.map(lambda a: a.ravel()[0], info)


SOLVERS = {
    "pytree": on_pytrees,
    "jacobi": functools.partial(jaxcg.cg, M="jacobi", single_reduction=True),
    "block": first_column,
    "multishift": first_shift,
}


@st.composite
def systems(draw, n, dtype, digits, defects=("none",)):
    seed, defect = draw(seeds), draw(st.sampled_from(defects))
    rng = np.random.default_rng(seed)
    levels = 10.0 ** -rng.uniform(0, draw(st.integers(0, digits)), draw(st.integers(1, n)))
    eigenvalues = rng.choice(levels / levels.max(), n)
    eigenvalues[0] *= {"singular": 0, "indefinite": -1}.get(defect, 1)
    A = with_spectrum(eigenvalues, seed, np.issubdtype(dtype, np.complexfloating))
    A = np.triu(A) if defect == "asymmetric" else A
    a, c = draw(st.tuples(exponents, exponents).filter(lambda e: abs(e[0] - e[1]) <= 24))
    return (10.0**a * A).astype(dtype), (10.0**c * rng.standard_normal(n)).astype(dtype)


def assert_true_status(A, b, x, info):
    """The solver recomputes the residual in its own precision, so that may err by its rounding."""
    epsilon, x = np.finfo(b.dtype).eps, np.asarray(x).astype(np.result_type(b, float))
    assert np.isfinite(x).all()
    if info.converged:
        slack = 2 * epsilon * np.linalg.norm(abs(A) @ abs(x) + abs(b))
        assert np.linalg.norm(b - A @ x) <= info.tolerance + slack


@pytest.mark.parametrize(
    "name, kind", [("pytree", k) for k in KINDS] + [(s, KINDS[2]) for s in list(SOLVERS)[1:]]
)
def test_converged_is_true_and_finite_input_gives_finite_output(name, kind):
    solve = jax.jit(lambda A, b, rtol: SOLVERS[name](A, b, rtol=rtol))

    @search
    @given(systems(*kind, 12, ("none", "none", "singular", "indefinite", "asymmetric")), st.integers(1, 14))
    def check(system, digits):
        x, info = solve(*system, 10.0**-digits)
        assert_true_status(*system, x, info)
        assert info.tolerance <= 1.001 * 10.0**-digits * np.linalg.norm(system[1].astype(complex))

    check()


@pytest.mark.parametrize("name, kind", [("pytree", KINDS[1]), ("pytree", KINDS[3]), ("block", KINDS[2])])
def test_well_posed_systems_converge_and_have_the_derivative_of_a_dense_solve(name, kind):
    @jax.jit
    def derivative(A, b, dA, db):
        (x, info), (dx, _) = jax.jvp(SOLVERS[name], (A, b), (dA, db))
        return x, dx, info

    @search
    @given(systems(*kind, 2))
    def check(system):
        A, b = system
        x, dx, info = derivative(A, b, A[::-1], b[::-1])
        assert info.converged
        A, b = A.astype(complex), b.astype(complex)
        exact = np.linalg.solve(A, b[::-1] - A[::-1] @ np.linalg.solve(A, b))
        assert_allclose(dx, exact, atol=3e-3 * (abs(exact).max() + np.abs(x).max()))

    check()


@settings(search, max_examples=8)
@given(seeds, st.integers(2, 60), st.floats(0.01, 0.6), st.sampled_from([np.float32, np.float64]), exponents)
def test_any_sparsity_pattern(seed, n, density, dtype, exponent):
    rng = np.random.default_rng(seed)
    G = sp.random_array((n, n), density=density, rng=rng)
    A = sp.csr_array(10.0**exponent * (G @ G.T + sp.eye_array(n)), dtype=dtype)
    b = rng.standard_normal(n).astype(dtype)
    x, info = jaxcg.cg(A, b, M="auto")
    assert info.converged
    assert_true_status(A, b, x, info)
