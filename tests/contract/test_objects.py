"""Objects can be copied and pickled, and programs exported."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import preconditioners
from jaxcg.nonlinear.minimize import METHODS
from jaxcg.preconditioners._resolve import _FROM_ENTRIES, _FROM_PRODUCTS
from tests.support import A2, B2, tridiagonal

A = scipy.sparse.csr_array(tridiagonal(6))
V = np.arange(6.0)
OPERATORS = {
    "dense": lambda: jaxcg.as_operator(A.toarray()),
    "sparse": lambda: jaxcg.as_operator(A),
    "function": lambda: jaxcg.as_operator(jnp.flip),
    "host": lambda: jaxcg.as_operator(scipy.sparse.linalg.aslinearoperator(A)),
    "kernel": lambda: jaxcg.operators.kernel(lambda s, t: jax.nn.softplus(jnp.where(s > t, t, s)), V, 0.5),
    "hessian": lambda: jaxcg.hessian(lambda x: jax.nn.logsumexp(jnp.cumsum(x)), V / 9),
    "gauss_newton": lambda: jaxcg.gauss_newton(jnp.sin, lambda y: y @ y, V),
    "chebyshev of a function": lambda: preconditioners.chebyshev(lambda v: (1 + V) * v, like=V),
} | {name: lambda name=name: getattr(preconditioners, name)(A) for name in _FROM_PRODUCTS | _FROM_ENTRIES}


def copies(thing):
    return copy.copy(thing), copy.deepcopy(thing), pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_survives_copying(name):
    for other in copies(op := OPERATORS[name]()):
        assert_allclose(other @ V, op @ V)


def test_a_copied_kernel_keeps_its_derivatives():
    K = pickle.loads(pickle.dumps(jaxcg.operators.kernel(lambda s, t: jax.nn.relu(s - t), V)))
    grad = jax.grad(lambda K: jnp.sum(K @ np.eye(6)[2]))(K)
    assert_allclose(grad.points, [0, 0, -3, 1, 1, 1])


def test_methods_and_reports_survive_copying():
    for method in METHODS.values():
        assert all(repr(other) == repr(method) for other in copies(method))
    info = jaxcg.cg(A2, B2, history=True)[1]
    assert all(other.message == info.message for other in copies(info))


def test_an_exported_cgls_has_a_derivative_only_while_it_is_tall():
    (n,) = jax.export.symbolic_shape("n")
    shapes = jax.ShapeDtypeStruct((n, 3), float), jax.ShapeDtypeStruct((n,), float)
    grad = jax.export.export(jax.jit(jax.grad(lambda A, b: jaxcg.cgls(A, b)[0].sum(), 1)))(*shapes).call
    matrix = np.random.default_rng(0).standard_normal((6, 3))
    assert_allclose(grad(matrix, V), np.linalg.pinv(matrix).sum(0))
    assert np.isnan(grad(matrix[:2], V[:2])).all()


def test_a_masked_array_is_refused_unless_nothing_is_masked():
    b, matrix = np.ma.masked_greater(B2, 1), np.ma.masked_greater(A2, 3)
    for call in (
        lambda: jaxcg.cgls(A2, b),
        lambda: jaxcg.cg(matrix, B2),
        lambda: jaxcg.cg(A2, B2, b),
        lambda: jaxcg.block_cg(A2, [b, b]),
        lambda: jaxcg.minimize(jnp.sum, b),
        lambda: preconditioners.auto(matrix),
        lambda: preconditioners.ssor(A2) @ b,
        lambda: preconditioners.jacobi(diagonal=b),
    ):
        with pytest.raises(TypeError, match="masked array"):
            call()
    assert jaxcg.cg(A2, np.ma.array(B2), history=True)[1].converged


def test_the_message_for_a_complex_matrix_is_true():
    with pytest.raises(ValueError, match="on the diagonal and not real"):
        preconditioners.cholesky(A2 + 1j * np.eye(2))
    with pytest.raises(ValueError, match="not the conjugate"):
        preconditioners.cholesky(A2 + 1j * np.eye(2)[::-1])
