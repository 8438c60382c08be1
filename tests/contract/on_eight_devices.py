"""Sharded pytrees, for every solver in the table. `test_sharding.py` runs this in a process of its own."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxcg
from tests.contract.solvers import (
    SOLVERS,
    answer,
    cubes,
    first_update,
    problem,
    sum_of_cubes,
    times,
    tree_map,
)

each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
ROWS, ONE = jax.P("rows"), np.float64(1)


def sharded_problem(kind):
    mesh = jax.make_mesh((8,), ("rows",), axis_types=(kind,))
    return mesh, jax.device_put(problem(), NamedSharding(mesh, ROWS))


def check_mesh_axes(solve, kind):
    mesh, (d, b) = sharded_problem(kind)
    with jax.set_mesh(mesh):
        run = (
            jax.jit(lambda d, b: (solve(d, b), jax.grad(cubes(solve, b))(jnp.ones(()), d)))
            .lower(d, b)
            .compile()
        )
        (x, info), slope = run(d, b)
    assert np.all(info.converged) and "all-gather" not in run.as_text()
    assert all(x[k].sharding.is_equivalent_to(b[k].sharding, b[k].ndim) for k in b)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)
    assert_allclose(slope, -3 * sum_of_cubes(d, b), rtol=1e-4)


@each_solver
def test_automatic_axes(solve):
    check_mesh_axes(solve, AxisType.Auto)


@each_solver
def test_explicit_axes(solve):
    check_mesh_axes(solve, AxisType.Explicit)


def test_explicit_axes_in_an_eager_call_without_a_current_mesh():
    _, (d, b) = sharded_problem(AxisType.Explicit)
    x, info = jaxcg.cg(times(d), b, b, null_space=[tree_map(jnp.zeros_like, b)], check=True)
    assert x["v"].sharding.is_equivalent_to(b["v"].sharding, 2)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)


@each_solver
def test_manual_axes(solve):
    mesh, (d, b) = sharded_problem(AxisType.Explicit)

    # Declaring `info` replicated makes `shard_map` prove that every shard has the same.
    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), ROWS, ROWS), out_specs=(jax.P(), (ROWS, jax.P())))
    def run(t, d, b):
        x, info = solve(tree_map(lambda a: t * a, d), b, axis_name="rows")
        return jax.lax.psum(sum(jnp.sum(a**3) for a in x.values()), "rows"), (x, info.converged)

    with jax.set_mesh(mesh):
        slope, (x, converged) = jax.jit(jax.grad(run, has_aux=True))(ONE, d, b)
    assert np.all(converged)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)
    assert_allclose(slope, -3 * sum_of_cubes(d, b), rtol=1e-4)


def test_manual_axes_restart_as_one_device_does():
    mesh, (d, b) = sharded_problem(AxisType.Explicit)
    method, d, b = jaxcg.NonlinearCG(memory=3, restart="periodic"), d["v"], b["v"]

    def steps(d, b, axis_name=None):
        fun = lambda x: jnp.sum(d * jnp.cosh(d * x - b))
        return jaxcg.minimize(fun, jnp.zeros_like(b), method=method, maxiter=5, axis_name=axis_name)[0]

    sharded = jax.shard_map(lambda d, b: steps(d, b, "rows"), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    assert_allclose(jax.jit(sharded)(d, b), steps(*jax.device_get((d, b))), rtol=1e-8)


@pytest.mark.parametrize("check_vma", [True, False])
def test_manual_axes_span_one_solve_only_when_named(check_vma):
    mesh, (d, b) = sharded_problem(AxisType.Explicit)
    d, b = d["v"], b["v"]

    def one_step(axis_name):
        local = lambda d, b: jaxcg.cg(lambda v: d * v, b, maxiter=1, axis_name=axis_name, history=True)[0]
        return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=ROWS, out_specs=ROWS, check_vma=check_vma))(
            d, b
        )

    D, B = np.asarray(d), np.asarray(b)
    assert_allclose(one_step("rows"), B * np.sum(B * B) / np.sum(B * D * B))
    assert_allclose(one_step(None), B * (np.sum(B * B, 1) / np.sum(B * D * B, 1))[:, None])


def test_manual_axes_with_a_replicated_leaf_beside_a_sharded_one():
    mesh, (d, b) = sharded_problem(AxisType.Explicit)

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), ROWS, ROWS), out_specs=jax.P())
    def run(t, d, b):
        A = lambda v: (d * v[0] + v[1], t * v[1] + jax.lax.psum(v[0].sum(), "rows"))
        (x, y), _ = jaxcg.cg(A, (b, jnp.ones(())), axis_name="rows", rtol=1e-12)
        return y + jax.lax.psum(x @ x, "rows")

    def dense(t):
        A = jnp.block([[np.diag(d["u"]), np.ones((8, 1))], [np.ones(8), t]])
        x = jnp.linalg.solve(A, np.append(b["u"], 1))
        return x[-1] + x[:-1] @ x[:-1]

    found = jax.jit(jax.value_and_grad(run))(10.0, d["u"], b["u"])
    assert_allclose(jax.device_get(found), jax.value_and_grad(dense)(10.0))


@pytest.mark.parametrize("kind", ["automatic", "explicit", "manual"])
@pytest.mark.parametrize("single_reduction", [False, True])
def test_reductions_per_iteration_whatever_the_number_of_leaves(kind, single_reduction):
    mesh, (d, b) = sharded_problem(AxisType.Auto if kind == "automatic" else AxisType.Explicit)
    axis_name = "rows" if kind == "manual" else None

    def run(d, b):
        M = jaxcg.preconditioners.jacobi(diagonal=tree_map(jnp.sqrt, d))
        return jaxcg.cg(times(d), b, M=M, single_reduction=single_reduction, axis_name=axis_name)[0]

    run = jax.shard_map(run, mesh=mesh, in_specs=ROWS, out_specs=ROWS) if axis_name else run
    text = jax.jit(run).lower([d] * 3, [b] * 3).compile().as_text()
    in_inner_loop = re.findall(r" all-reduce(?:-start)?\(.*op_name=\"[^\"]*cg_iteration", text)
    assert len(in_inner_loop) == (1 if single_reduction else 2)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"])
@pytest.mark.parametrize("name", ["nonlinear_cg", "newton_cg", "hessian_free"])
def test_an_optax_transform_steps_as_on_one_device(name, kind):
    mesh, sharded = sharded_problem(kind)
    with jax.set_mesh(mesh):
        updates = jax.jit(first_update, static_argnums=0)(name, *sharded)
    assert updates["v"].sharding.is_equivalent_to(sharded[1]["v"].sharding, 2)
    alone = jax.jit(first_update, static_argnums=0)(name, *problem())
    chex.assert_trees_all_close(*jax.device_get((updates, alone)), atol=1e-6)


@pytest.mark.parametrize("kind", ["automatic", "explicit", "manual"])
def test_unrolled_cg_and_its_gradient(kind):
    mesh, (d, b) = sharded_problem(AxisType.Auto if kind == "automatic" else AxisType.Explicit)
    axis_name = "rows" if kind == "manual" else None

    def loss(t, d, b):
        solve = lambda d, b: jaxcg.unrolled_cg(times(d), b, iterations=3, axis_name=axis_name)
        total = cubes(solve, b)(t, d)
        return jax.lax.psum(total, axis_name) if axis_name else total

    specs = dict(mesh=mesh, in_specs=(jax.P(), ROWS, ROWS), out_specs=jax.P())
    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(jax.shard_map(loss, **specs) if axis_name else loss))(ONE, d, b)
    assert_allclose(jax.device_get(found), np.array([1, -3]) * sum_of_cubes(d, b))
