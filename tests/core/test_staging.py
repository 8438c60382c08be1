"""Eager calls are keyed on the program, never on the function's identity."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import jaxcg
from tests.support import A2, B2, X2, compilations


def test_new_lambdas_and_new_python_numbers_compile_nothing():
    solve = lambda s: jaxcg.cg(lambda v: A2 @ v + s * jax.nn.relu(jnp.ones(2)) * v, B2, rtol=s / 1e9)[0]
    solve(1.0)
    with compilations() as compiled:
        solutions = {s: solve(s) for s in (2.0, 3.0, 0.5)}
    assert not compiled
    for s, x in solutions.items():
        assert_allclose(x, np.linalg.solve(A2 + s * np.eye(2), B2))


def test_a_closed_over_array_that_is_rebound_or_edited_is_seen():
    A = A2.copy()
    product = lambda v: A @ v
    assert_allclose(jaxcg.cg(product, B2)[0], X2)
    A = 2 * A
    assert_allclose(jaxcg.cg(product, B2)[0], X2 / 2)
    A *= 2
    assert_allclose(jaxcg.cg(product, B2)[0], X2 / 4)


def test_constants_inside_jitted_functions_are_told_apart():
    for s in (1, 2):
        assert_allclose(jaxcg.cg(jax.jit(lambda v, A=s * A2: A @ v), B2)[0], X2 / s)


def test_classes_with_like_fields_are_told_apart():
    weak, strong = jaxcg.line_search.Wolfe(), jaxcg.line_search.StrongWolfe()
    assert jax.tree.structure(weak) != jax.tree.structure(strong)


def test_a_repeated_eager_gradient_compiles_nothing():
    gradient = lambda t: jax.grad(lambda t: jaxcg.cg(lambda v: t * (A2 @ v), B2)[0].sum())(t)
    gradient(1.0)
    with compilations() as compiled:
        assert_allclose(gradient(2.0), -2 / 11)
    assert not compiled


def test_a_new_operator_does_not_retrace_a_jitted_function():
    solve = jax.jit(chex.assert_max_traces(lambda op: jaxcg.cg(op, B2)[0], 1))
    for s in (1, 2):
        assert_allclose(solve(jaxcg.as_operator(s * A2)), X2 / s)


@pytest.mark.parametrize(
    "solve",
    [
        lambda A: jaxcg.cg(lambda v: A @ v, B2),
        lambda A: jaxcg.cg(sp.csr_array(A), B2, M="jacobi"),
        lambda A: jaxcg.minimize(lambda x: x @ (A @ x), B2),
    ],
    ids=["function", "sparse", "minimize"],
)
def test_a_thousand_eager_solves_keep_nothing_alive(solve):
    def objects_after(solves):
        for i in range(solves):
            solve((i + 1) * A2)
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    (arrays, objects), (later_arrays, later_objects) = objects_after(100), objects_after(1000)
    assert later_arrays <= arrays and later_objects < objects + 500
