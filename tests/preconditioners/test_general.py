"""What `auto` builds for a matrix without symmetry."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.simulation.advection import on_grid, on_mesh
from benchmarks.systems import laplacian, poisson
from jaxcg import preconditioners as P
from jaxcg.preconditioners._multigrid import petrov_galerkin
from jaxcg.preconditioners._shared.matrix import load


def iterations(A, apply):
    """Count those of SciPy's GMRES, to eight digits."""
    calls, b = [], np.random.default_rng(1).random(A.shape[0])
    operator = sla.LinearOperator(
        A.shape, lambda v: calls.append(1) or A @ np.asarray(apply(v)), dtype=A.dtype
    )
    assert sla.gmres(operator, b, rtol=1e-8, restart=40, maxiter=1)[1] == 0
    return len(calls) - 1


@pytest.mark.parametrize("make", [on_grid, on_mesh])
def test_the_iterations_hardly_grow_with_the_size(make):
    few, more = (
        iterations(A := make(side, 10), petrov_galerkin.set_up(load(A, "M")).apply) for side in (32, 160)
    )
    assert more <= min(1.5 * few, 25)


@pytest.mark.parametrize("kind", ["mesh", "central", "rows in unlike units"])
def test_a_refresh_under_jit_gives_the_cycle_of_the_set_up_and_its_transpose(kind):
    rng = np.random.default_rng(0)
    A = (
        on_mesh(45, 10)
        if kind == "mesh"
        else on_grid(24, 10 if kind == "central" else 1, upwind=kind != "central")
    )
    if kind == "rows in unlike units":
        A = sp.csr_array(sp.diags_array(np.exp(rng.uniform(-5, 5, 576) + 6j * rng.random(576))) @ A)
    op, (u, v) = jaxcg.as_operator(A), rng.standard_normal((2, A.shape[0])).astype(A.dtype)
    M = P.auto(op)
    assert str(M).startswith("multigrid without symmetry") and iterations(A, M) <= 30
    new = jax.jit(lambda M, data: M.refresh(op.with_values(data)))(M, -3 * A.data)
    assert_allclose(-3 * new(v), M(v), atol=1e-10 * abs(M(v)).max())
    if kind != "central":
        assert jax.jit(lambda M: jax.linear_transpose(M, v)(u)[0] @ v)(new) == pytest.approx(u @ new(v))


@pytest.mark.float32
def test_a_stencil_function_without_symmetry():
    advection = lambda speed: lambda u: laplacian(u) + speed * (u - jnp.pad(u[:-1], ((1, 0), (0, 0))))
    b = np.ones((33, 32), np.float32)
    M = P.auto(advection(0.3), like=b)
    x, info = jax.jit(
        lambda speed: jaxcg.gmres(advection(speed), b, M=M.refresh(advection(speed)), rtol=1e-4)
    )(1.0)
    assert info.converged and info.iterations <= 10 and "without symmetry" in str(M)
    with pytest.raises(ValueError, match="not symmetric"):
        P.multigrid(advection(1.0), like=b)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: on_grid(5, 1), "dense inverse without symmetry: `A` is small"),
        (lambda: on_grid(50, 1) + 10 * sp.eye_array(2500), "jacobi: no other preconditioner"),
        (lambda: on_grid(50, 1) - 3 * sp.eye_array(2500), "jacobi: multigrid does not converge"),
        (lambda: sp.eye_array(400, k=1) + sp.eye_array(400, k=-399), "dense inverse.*zero on its diagonal"),
    ],
)
def test_says_what_it_chose_and_why(make, words):
    assert re.match(words, str(P.auto(sp.csr_array(make()))))


def test_symmetric_methods_refuse_it_and_gmres_takes_a_saddle_point_by_name():
    A, b = on_grid(5, 1), np.ones(25)
    M = P.auto(A)
    for solve in jaxcg.cg, jaxcg.minres, lambda A, b, M: jaxcg.minimize(lambda x: x @ x, b, M=M):
        with pytest.raises(ValueError, match="not symmetric.*gmres"):
            solve(A, b, M=M)
    saddle = poisson(5, 5).toarray() - np.diag(np.arange(25) % 2 * 7.0)
    x, info = jaxcg.gmres(saddle, b, M="auto", rtol=1e-10)
    assert info.iterations == 1
    assert_allclose(saddle @ x, b)
