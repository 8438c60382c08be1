"""Seeded searches for a false status, a non-finite result or a wrong derivative.

Each size, dtype and structure is compiled once, so there are few of those and many spectra and scales.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from tests.contract import padded
from tests.contract.solvers import each_solver
from tests.nonlinear import problems
from tests.support import in_float32, with_spectrum

search = settings(max_examples=150, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
seeds, exponents = st.integers(0, 2**16), st.integers(-30, 30)


def split(v):
    """A vector as a pytree with a matrix, an empty leaf and a vector."""
    half = len(v) // 2
    return {"first": v[:half].reshape(1, half), "rest": (v[:0], v[half:])}


def joined(v):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])


def on_pytrees(A, b, **options):
    x, info = jaxcg.cg(lambda v: split(A @ joined(v)), split(b), **options)
    return joined(x), info


def two_columns(A, b, **options):
    X, info = jaxcg.block_cg(A, jnp.stack([b, b[::-1]], 1), **options)
    return X[:, 0], jax.tree.map(lambda a: a.ravel()[0], info)


def two_shifts(A, b, **options):
    X, info = jaxcg.multishift_cg(A, b, jnp.abs(A[0, 0]) * np.float32([0, 1]), **options)
    return X[0], jax.tree.map(lambda a: a.ravel()[0], info)


def with_jacobi(A, b, **options):
    return jaxcg.cg(A, b, M="jacobi", single_reduction=True, **options)


def minimising(A, b):
    fun = lambda v: jnp.vdot(x := joined(v), A @ x / 2 - b).real
    x, info = jaxcg.minimize(fun, split(jnp.zeros_like(b)), maxiter=2000)
    return joined(x), info


def fitting(A, b):
    x, info = jaxcg.least_squares(lambda v: A @ joined(v) - b, split(jnp.zeros_like(b)))
    return joined(x), info


@st.composite
def systems(draw, n, dtype, digits, defects=("none",), with_values=False):
    """With `with_values`, the least value of the quadratic is in range too."""
    seed, defect = draw(seeds), draw(st.sampled_from(defects))
    rng = np.random.default_rng(seed)
    levels = 10.0 ** -rng.uniform(0, draw(st.integers(0, digits)), draw(st.integers(1, n)))
    eigenvalues = rng.choice(levels / levels.max(), n)
    eigenvalues[0] *= {"singular": 0, "indefinite": -1}.get(defect, 1)
    A = with_spectrum(eigenvalues, seed, np.issubdtype(dtype, np.complexfloating))
    A = np.triu(A) if defect == "asymmetric" else A
    a = draw(exponents)
    lowest, highest = max(a - 24, -30), min(a + 24, 30)
    if with_values:
        lowest, highest = max(lowest, a // 2 - 9), min(highest, a // 2 + 9)
    c = draw(st.integers(lowest, highest))
    return (10.0**a * A).astype(dtype), (10.0**c * rng.standard_normal(n)).astype(dtype)


def assert_true_status(A, b, x, info, normal=False):
    """The solver recomputes the residual in its own precision, so that may err by its rounding."""
    epsilon, wide = np.finfo(b.dtype).eps, np.result_type(b, float)
    A, b, x = A.astype(wide), b.astype(wide), np.asarray(x).astype(wide)
    assert np.isfinite(x).all(), info.message
    if info.converged:
        residual, rounding = b - A @ x, 2 * epsilon * (abs(A) @ abs(x) + abs(b))
        if normal:
            residual, rounding = A.conj().T @ residual, 2 * abs(A).T @ rounding
        size = functools.partial(np.linalg.norm, ord=np.inf if hasattr(info, "grad_norm") else 2)
        assert size(residual) <= info.tolerance + size(rounding) + np.finfo(info.tolerance.dtype).tiny


DEFECTS = "none", "none", "singular", "indefinite"


def search_for_a_false_status(solve, n, dtype, normal=False, has_rtol=True, examples=150):
    @settings(search, max_examples=examples)
    @given(systems(n, dtype, 12, (*DEFECTS, "asymmetric")), st.integers(1, 14))
    def check(system, digits):
        x, info = solve(*system, **{"rtol": 10.0**-digits} if has_rtol else {})
        assert_true_status(*system, x, info, normal)
        if has_rtol and not normal:
            assert info.tolerance <= 1.001 * 10.0**-digits * np.linalg.norm(system[1].astype(complex))

    check()


@each_solver("linear")
@pytest.mark.parametrize("dtype", [in_float32("float32"), "float64"])
def test_converged_is_true_and_finite_input_gives_finite_output(name, dtype):
    solve = functools.partial(padded.solve, name)
    search_for_a_false_status(
        solve, 24, dtype, normal=name == "cgls", has_rtol=dtype == "float64", examples=40
    )


@pytest.mark.parametrize(
    ("solve", "n", "dtype"),
    [
        in_float32(on_pytrees, 1, "float32"),
        in_float32(with_jacobi, 24, "float32"),
        in_float32(two_columns, 3, "complex64"),
        (two_shifts, 7, "complex128"),
    ],
)
def test_the_same_for_other_sizes_and_structures(solve, n, dtype):
    search_for_a_false_status(jax.jit(solve), n, dtype)


@pytest.mark.parametrize(("method", "dtype"), problems.METHODS_AND_DTYPES)
def test_a_minimiser_tells_the_truth_and_stays_finite(method, dtype):
    @settings(search, max_examples=60)
    @given(systems(2, dtype, 8, DEFECTS, with_values=True))
    def check(system):
        assert_true_status(*system, *problems.solve(method, "quadratic", (0, 0), system=system, maxiter=2000))

    check()


@pytest.mark.parametrize(
    ("solve", "n", "dtype"),
    [
        in_float32(on_pytrees, 3, "complex64"),
        (minimising, 24, "float64"),
        in_float32(fitting, 3, "complex64"),
    ],
)
def test_well_posed_systems_converge_and_have_the_derivative_of_a_dense_solve(solve, n, dtype):
    is_linear = solve is on_pytrees

    @jax.jit
    def derivative(A, b, dA, db):
        (x, info), (dx, _) = jax.jvp(solve, (A, b), (dA, db))
        return x, dx, info

    @search
    @given(systems(n, dtype, 1 if solve is fitting else 2, with_values=not is_linear))
    def check(system):
        A, b = system
        # A minimiser's default test has a floor, below which it takes `x` for zero.
        assume(is_linear or np.abs(b).max() > 1e-4 * np.abs(A).max())
        # An objective sees only the Hermitian part of a change.
        dA = A[::-1] if is_linear else A[::-1, ::-1]
        x, dx, info = derivative(A, b, dA, b[::-1])
        assert info.converged, info.message
        A, b = A.astype(complex), b.astype(complex)
        exact = np.linalg.solve(A, b[::-1] - dA @ np.linalg.solve(A, b))
        assert_allclose(dx, exact, atol=3e-3 * (abs(exact).max() + np.abs(x).max()))

    @search
    @given(systems(n, dtype, 8, DEFECTS, with_values=True))
    def check_the_status_on_others(system):
        x, _, info = derivative(*system, *system)
        assert_true_status(*system, x, info, normal=solve is fitting)

    check()
    check_the_status_on_others()


@settings(search, max_examples=3)
@given(seeds, st.integers(2, 60), st.floats(0.01, 0.6), st.sampled_from([np.float32, np.float64]), exponents)
def test_any_sparsity_pattern(seed, n, density, dtype, exponent):
    rng = np.random.default_rng(seed)
    G = sp.random_array((n, n), density=density, rng=rng)
    A = sp.csr_array(10.0**exponent * (G @ G.T + sp.eye_array(n)), dtype=dtype)
    b = rng.standard_normal(n).astype(dtype)
    x, info = jaxcg.cg(A, b, M="auto")
    assert info.converged
    assert_true_status(A, b, x, info)
