"""The Lineax solver against dense solves."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcg.compat.lineax import CG
from tests.support import A2, B2, X2, with_spectrum


def test_gradients_of_a_complex_system_with_options():
    A, b = with_spectrum([1.0, 2, 5], complex_valued=True), jnp.array([1, 2j, 3])
    options = {"preconditioner": lx.DiagonalLinearOperator(jnp.asarray(1 / np.diag(A))), "y0": b}
    ours = lambda A, b: lx.linear_solve(lx.MatrixLinearOperator(A), b, CG(1e-12), options=options).value
    gradient = lambda solve: jax.jit(jax.grad(lambda A, b: jnp.abs(solve(A, b)).sum(), (0, 1)))(A, b)
    for found, expected in zip(gradient(ours), gradient(jnp.linalg.solve), strict=True):
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.float32
def test_results_of_a_batch_tagged_as_negative():
    def solve(A, rtol):
        operator = lx.MatrixLinearOperator(-A, lx.negative_semidefinite_tag)
        found = lx.linear_solve(operator, -B2, CG(rtol, max_steps=1), throw=False)
        return found.value, jnp.array([found.result == kind for kind in kinds]).argmax()

    kinds = [lx.RESULTS.singular, lx.RESULTS.successful, lx.RESULTS.max_steps_reached, lx.RESULTS.breakdown]
    x, results = jax.vmap(solve)(jnp.array([2 * np.eye(2), A2, A2, -A2]), jnp.array([1e-5, 1e-5, 0, 1e-5]))
    assert results.tolist() == [1, 2, 1, 3]
    assert_allclose(x[:3], [B2 / 2, [0.25, 0.5], [0.25, 0.5]], rtol=1e-6)


def test_least_squares_through_normal():
    operator = lx.MatrixLinearOperator(jnp.asarray(np.vstack([A2, A2])))
    assert_allclose(lx.linear_solve(operator, np.tile(B2, 2), lx.Normal(CG(1e-12))).value, X2)
    with pytest.raises(ValueError, match="square"):
        lx.linear_solve(operator, np.tile(B2, 2), CG())


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="`rtol`"):
        CG(-1.0)
    with pytest.raises(TypeError, match="`preconditioner`"):
        lx.linear_solve(lx.MatrixLinearOperator(A2), B2, CG(), options={"preconditioner": A2})
