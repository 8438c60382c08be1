"""New values at every step: the complete factor, and what stays good as a design changes."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.systems import poisson
from examples.topology import Beam
from jaxcg import preconditioners as P
from tests.preconditioners.support import apply, iterations, kept_bytes, random_definite


@pytest.mark.parametrize(
    "make",
    [
        lambda: poisson(37, 41),
        lambda: random_definite(300, 0.02, 0, complex),
        lambda: sp.csr_array(sp.block_diag([poisson(400), [[3.0]], poisson(6, 7, 8)])),
        lambda: sp.csr_array([[2.0]]),
    ],
    ids=["grid", "random", "pieces", "one"],
)
def test_cholesky_is_the_inverse_from_the_host_and_from_the_device(make):
    A = make()
    b = np.cos(np.arange(A.shape[0]))
    M, expected = P.cholesky(A), np.linalg.solve(A.toarray(), b)
    np.testing.assert_allclose(apply(M, b), expected, atol=1e-9 * abs(expected).max())
    np.testing.assert_allclose(4 * apply(M.refresh(4 * A), b), expected, atol=1e-9 * abs(expected).max())


def test_cholesky_refuses_an_indefinite_matrix():
    with pytest.raises(ValueError, match="not positive definite"):
        P.cholesky(poisson(12, 12) - sp.eye_array(144))


@pytest.mark.parametrize("name", ["incomplete_cholesky", "multigrid", "auto"])
def test_a_grey_design_prepares_for_a_black_and_white_one(name):
    beam = Beam.of(24)
    x, y = np.indices(beam.shape) / 24
    truss = 1.0 * ((abs(y - 0.5) > 0.35) | (abs(abs(x % 1.5 / 0.75 - 1) - y) < 0.15))
    first, last = beam.stiffness(beam.uniform()), beam.stiffness(truss)
    options = {} if name == "incomplete_cholesky" else {"near_null": beam.modes}
    old, new = (getattr(P, name)(A, **options) for A in (first, last))
    count = lambda M: iterations(last.to_scipy(), M, beam.load)
    assert count(old.refresh(last)) <= 2 * count(new) + 5
    assert kept_bytes(old) <= 10 * 12 * first.to_scipy().nnz


def test_auto_asks_for_the_modes_and_hears_that_values_will_change():
    beam = Beam.of(72)
    A = beam.stiffness(beam.uniform())
    assert "`near_null` would help" in str(P.auto(A, backend="tpu"))
    assert str(P.auto(A, near_null=beam.modes, changing=True)).startswith("cholesky")
