"""Sharded pytrees, for every solver in the table. `test_sharding.py` runs this in a process of its own."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import jaxcg
from tests.contract.diagonal import answer, first_update, problem, solve, sum_of_cubes, times
from tests.contract.solvers import SOLVERS, names_with, tree_map

ROWS, ONE = jax.P("rows"), np.float64(1)


def sharded_problem(kind, name="cg"):
    """Leaves are the shared code's concern, so only `cg` gets several. A variant's leaf is complex."""
    mesh = jax.make_mesh((8,), ("rows",), axis_types=(kind,))
    d, b = problem(complex_leaf=SOLVERS[name].has("variant"))
    return mesh, jax.device_put(
        (d, b) if name == "cg" else ({"v": d["v"]}, {"v": b["v"]}), NamedSharding(mesh, ROWS)
    )


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["automatic", "explicit"])
def test_the_solution_and_its_gradient_are_found_without_gathering(kind):
    mesh, (d, b) = sharded_problem(kind)

    def loss(t, d, b):
        x, info = solve("cg", tree_map(lambda a: t * a, d), b)
        return sum(jnp.sum(a**3) for a in x.values()), (x, info)

    with jax.set_mesh(mesh):
        run = jax.jit(jax.grad(loss, has_aux=True)).lower(ONE, d, b).compile()
        slope, (x, info) = run(ONE, d, b)
    assert info.converged and "all-gather" not in run.as_text()
    assert all(x[k].sharding.is_equivalent_to(b[k].sharding, b[k].ndim) for k in b)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)
    assert_allclose(slope, -3 * sum_of_cubes(d, b), rtol=1e-4)


@pytest.mark.parametrize("name", names_with(but=["cg", "baseline"]))
def test_explicit_axes_are_kept(name):
    """A sharding is then part of a type, so tracing shows that nothing is gathered."""
    mesh, (d, b) = sharded_problem(AxisType.Explicit, name)

    def run(d, b):
        if SOLVERS[name].has("variant"):
            x, _ = solve(name, d, b)
        else:
            x, pull_back, _ = jax.vjp(lambda d: solve(name, d, b), d, has_aux=True)
            assert tree_map(jax.typeof, pull_back(x)[0]) == tree_map(jax.typeof, d)
        assert tree_map(jax.typeof, x) == tree_map(jax.typeof, b)

    with jax.set_mesh(mesh):
        jax.jit(run).trace(d, b)


def test_explicit_axes_in_an_eager_call_without_a_current_mesh():
    _, (d, b) = sharded_problem(AxisType.Explicit)
    x, info = jaxcg.cg(times(d), b, b, null_space=[tree_map(jnp.zeros_like, b)], check=True)
    assert x["v"].sharding.is_equivalent_to(b["v"].sharding, 2)
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)


@pytest.mark.parametrize("name", names_with(but=["baseline"]))
def test_manual_axes(name):
    mesh, (d, b) = sharded_problem(AxisType.Explicit, name)

    # Declaring `info` replicated makes `shard_map` prove that every shard has the same.
    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), ROWS, ROWS), out_specs=(jax.P(), (ROWS, jax.P())))
    def run(t, d, b):
        x, info = solve(name, tree_map(lambda a: t * a, d), b, axis_name="rows")
        return jax.lax.psum(sum(jnp.sum(a.real**3) for a in x.values()), "rows"), (x, info.converged)

    has_gradient = name in ("cg", "cgls", "minimize-cg")  # The others take their rule from these.
    with jax.set_mesh(mesh):
        found, (x, converged) = jax.jit(jax.grad(run, has_aux=True) if has_gradient else run)(ONE, d, b)
    assert converged
    chex.assert_trees_all_close(jax.device_get(x), answer(d, b), atol=1e-4)
    assert_allclose(found, (-3 if has_gradient else 1) * sum_of_cubes(d, b), rtol=1e-4)


@pytest.mark.parametrize("kind", ["explicit", "manual"])
def test_shards_share_one_bar_and_each_is_heard_in_order(kind, capsys):
    (mesh, (d, b)), seen = sharded_problem(AxisType.Explicit), []
    watch = dict(progress=True, callback=lambda x, info: seen.append((x["u"].size, int(info.iterations))))
    run = lambda d, b, **axes: solve("cg", d, b, rtol=1e-9, **watch, **axes)[0]
    if kind == "manual":
        run = jax.shard_map(
            functools.partial(run, axis_name="rows"), mesh=mesh, in_specs=ROWS, out_specs=ROWS
        )
    jax.block_until_ready(jax.jit(run)(d, b))
    jax.effects_barrier()
    shards = 8 if kind == "manual" else 1
    assert sorted(seen) == [(8 // shards, k) for k in (1, 2, 3) for _ in range(shards)]
    # No shard is heard at an iteration before it was heard at the one before.
    assert all(
        seen[:i].count((size, k - 1)) > seen[:i].count((size, k)) for i, (size, k) in enumerate(seen) if k > 1
    )
    (bar,) = capsys.readouterr().err.strip().split("\n")
    assert "3it" in bar and "CONVERGED" in bar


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


@pytest.mark.parametrize(
    ("kind", "single_reduction"),
    [("automatic", True), ("explicit", False), ("manual", False), ("manual", True)],
)
def test_reductions_per_iteration_whatever_the_number_of_leaves(kind, single_reduction):
    mesh, (d, b) = sharded_problem(AxisType.Auto if kind == "automatic" else AxisType.Explicit)
    axis_name = "rows" if kind == "manual" else None

    def run(d, b):
        M = jaxcg.preconditioners.jacobi(diagonal=tree_map(jnp.sqrt, d))
        return jaxcg.cg(times(d), b, M=M, rtol=1e-8, single_reduction=single_reduction, axis_name=axis_name)[
            0
        ]

    run = jax.shard_map(run, mesh=mesh, in_specs=ROWS, out_specs=ROWS) if axis_name else run
    text = jax.jit(run).lower([d] * 3, [b] * 3).compile().as_text()
    in_inner_loop = re.findall(r" all-reduce(?:-start)?\(.*op_name=\"[^\"]*cg_iteration", text)
    assert len(in_inner_loop) == (1 if single_reduction else 2)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("nonlinear_cg", AxisType.Explicit), ("newton_cg", AxisType.Auto), ("hessian_free", AxisType.Explicit)],
)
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
        x, _ = jaxcg.unrolled_cg(times(tree_map(lambda a: t * a, d)), b, iterations=3, axis_name=axis_name)
        total = sum(jnp.sum(a**3) for a in x.values())
        return jax.lax.psum(total, axis_name) if axis_name else total

    specs = dict(mesh=mesh, in_specs=(jax.P(), ROWS, ROWS), out_specs=jax.P())
    with jax.set_mesh(mesh):
        found = jax.jit(jax.value_and_grad(jax.shard_map(loss, **specs) if axis_name else loss))(ONE, d, b)
    assert_allclose(jax.device_get(found), np.array([1, -3]) * sum_of_cubes(d, b))
