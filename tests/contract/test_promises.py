"""The five promises, for every solver in the table. Each test compiles one program, which shows several."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import SolverError, Status
from tests.contract import images
from tests.contract.diagonal import answer, cubes, first_update, problem, solve, sum_of_cubes
from tests.contract.solvers import SOLVERS, each_solver, names_with, tree_map
from tests.support import assert_lowers_for_accelerators, compilations, every_check_on, leak_checks


def measured(report):
    return report.grad_norm if hasattr(report, "grad_norm") else report.residual_norm


def multiples(factors, v):
    """Return a batch of multiples of a pytree."""
    return jax.device_put(
        tree_map(lambda a: np.multiply.outer(factors, a).astype(a.dtype), jax.device_get(v))
    )


def lane(batch, index):
    return tree_map(lambda a: a[index], jax.device_get(batch))


@each_solver(but=["variant"])
def test_eager_batches_of_mixed_pytrees_are_right_compile_once_and_are_never_stale(name, capfd):
    d, b = problem(complex_leaf=True)
    for scale, last in (1.0, 3), (2.0, 3), (0.3, np.nan):
        scaled, bs = lane(multiples([scale], d), 0), multiples([1, 0, last], b)
        with every_check_on(nans=last == 3), compilations() as compiled:
            xs, infos = jax.vmap(lambda b, d=scaled: solve(name, d, b, history=True))(bs)
        assert scale == 1 or not compiled
        x, info = lane((xs, infos), 0)
        assert info.converged and measured(info) <= info.tolerance and "CONVERGED" in str(info)
        chex.assert_trees_all_equal_shapes_and_dtypes(x, b)
        chex.assert_trees_all_close(x, answer(scaled, b), atol=1e-4)
        record = measured(info.history)
        assert record[0] > record[info.iterations] == record[-1] == measured(info)
    (_, zero, spoilt), statuses = np.asarray(xs["u"]), np.asarray(infos.status).tolist()
    assert statuses == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    assert not zero.any() and np.isnan(spoilt).all() and capfd.readouterr() == ("", "")


@pytest.mark.float32
@each_solver("main", but=["minimize-cg"])
def test_watched_lanes_end_alone_at_any_scale_with_a_traced_cap(name, capsys):
    """The two minimisers share the loop that is watched."""
    (d, b), seen = problem(np.float32), []
    watch = dict(progress=True, callback=lambda x, info: seen.append(int(info.iterations)))

    @jax.jit
    def run(bs, cap):
        return jax.vmap(lambda b: solve(name, d, b, maxiter=cap, **watch))(bs)

    scales = [1, 0, np.nan, 1e-12, 1e12]
    bs, cap = multiples(scales, b), jax.device_put(np.int32(200))
    with jax.transfer_guard_host_to_device("disallow"):
        x, info = jax.device_get(run(bs, cap))
    jax.effects_barrier()
    assert info.status[2] == Status.NON_FINITE and np.isnan(x["u"][2]).all() and info.history is None
    assert np.all(np.delete(info.status, 2) == Status.CONVERGED) and not np.any(x["u"][1])
    for i in (0, 3, 4):
        assert_allclose(x["v"][i] / scales[i], answer(d, b)["v"], atol=1e-3)
    (bar,) = capsys.readouterr().err.strip().split("\n")
    assert "CONVERGED, NON_FINITE" in bar and max(seen) == info.iterations.max()
    seen.clear()
    _, info = jax.device_get(run(multiples([1, 0, 0, 0, 0], b), jax.device_put(np.int32(1))))
    jax.effects_barrier()
    assert info.status[0] == Status.MAX_ITERATIONS and "maxiter" in info.message
    assert seen.count(1) == len(seen) == info.iterations.sum() and "MAX_ITERATIONS" in capsys.readouterr().err


@each_solver(but=["variant"])
def test_first_and_second_derivatives_and_a_check_under_jit(name):
    d, b = problem(complex_leaf=True)
    # The default tolerance doubles the size of a program, and the main solvers stand for it.
    options = {} if SOLVERS[name].has("main") else {"rtol": 1e-8}
    loss, one = cubes(name, b, check=True, **options), jnp.ones(())
    with every_check_on():
        both = jax.jit(lambda t: jax.jvp(lambda t: jax.grad(loss)(t, d), (t,), (one,))).lower(one).compile()
    assert_allclose(both(one), np.array([-3, 12]) * sum_of_cubes(d, b), rtol=1e-4)
    with pytest.raises((RuntimeError, ValueError), match="NON_FINITE"):
        jax.block_until_ready(both(np.nan * one))


@each_solver("linear", but=["variant"])
def test_a_watched_run_that_is_cut_short_raises_in_python(name, capsys):
    seen, has_cap = [], SOLVERS[name].has("maxiter")
    watch = dict(progress=True, callback=lambda x, info: seen.append(int(info.iterations)))
    options, cure = ({"maxiter": 1}, "maxiter") if has_cap else ({"count": 1}, "directions ran out")
    with pytest.raises(SolverError, match=f"(?s)MAX_ITERATIONS.*{cure}"):
        solve(name, *problem(), rtol=1e-8, check=True, **options, **watch)
    jax.effects_barrier()
    assert seen == [1] and "MAX_ITERATIONS" in capsys.readouterr().err


def test_check_raises_for_one_member_of_a_batch():
    d, b = problem()
    run = jax.jit(jax.vmap(lambda b: solve("cg", d, b, rtol=1e-8, check=True)[0]["u"]))
    assert_allclose(run(multiples([1, 1], b))[1], answer(d, b)["u"], atol=1e-4)
    with pytest.raises((RuntimeError, ValueError), match="NON_FINITE"):
        run(multiples([1, np.nan], b)).block_until_ready()


@pytest.mark.parametrize("name", SOLVERS)
def test_a_float32_solve_in_the_callers_class_lowers_for_accelerators(name):
    """So does its gradient, which a variant shares with another solver."""

    def loss(t):
        d, b = images.problem()
        x, _ = solve(name, tree_map(lambda a: t * a, d), b)
        assert type(x) is images.StrictImage and tree_map(np.shape, x.channels) == tree_map(
            np.shape, images.B
        )
        return images.dot(x, d)

    assert_lowers_for_accelerators(
        loss if SOLVERS[name].has("variant") else jax.value_and_grad(loss), jnp.float32(1)
    )


@pytest.mark.parametrize("name", names_with(but=["baseline"]))
def test_a_solver_exports_with_a_symbolic_size(name):
    vector = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    run = jax.jit(lambda d, b: solve(name, d, b, history=True))
    loaded = jax.export.deserialize(jax.export.export(run)(vector, vector).serialize())
    d, b = 1 + np.arange(6.0) % 3, np.arange(6.0)
    assert jax.eval_shape(loaded.call, d, b)[0].shape == b.shape
    if name == "cg":
        x, info = loaded.call(d, b)
        assert info.converged and "CONVERGED" in info.message
        assert_allclose(x, b / d, atol=1e-6)


@pytest.mark.parametrize("name", ["cg", "minimize-steepest-descent"])
def test_a_gradient_leaks_no_tracer(name):
    d, b = problem()
    options = {"rtol": 1e-8} if name == "cg" else {}
    with leak_checks():
        assert jax.eval_shape(jax.grad(cubes(name, b["u"], **options)), jnp.ones(()), d["u"]).shape == ()


@pytest.mark.parametrize("name", ["nonlinear_cg", "newton_cg", "hessian_free"])
def test_an_optax_transform_lowers_for_accelerators(name):
    assert_lowers_for_accelerators(lambda d, b: first_update(name, d, b), *problem(np.float32))


@pytest.mark.float32
def test_the_logdet_of_a_kernel_lowers_for_accelerators():
    def estimate(points):
        K = jaxcg.operators.kernel(lambda s, t: jnp.exp(-abs(s - t)), points, 0.1)
        return jaxcg.logdet(K, jax.random.key(0), M=jaxcg.preconditioners.nystrom(K, 4))[0]

    assert_lowers_for_accelerators(jax.value_and_grad(estimate), jnp.arange(9.0))
