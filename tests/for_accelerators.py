"""What XLA's compilers for an A100 and a TPU v5e make of the library. `make test-accelerators` runs this.

Nothing is executed. The devices' descriptions, and the count of launches, come with the reference data.
"""

import functools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import topologies

import jaxcg
from benchmarks.systems import laplacian, poisson, reference_tool
from jaxcg import preconditioners as P
from tests.contract import diagonal
from tests.contract.solvers import SOLVERS
from tests.preconditioners.support import rough_diffusion

PLATFORM = os.environ.get("ACCELERATOR")
pytestmark = pytest.mark.float32
on = lambda platform: pytest.mark.skipif(PLATFORM != platform, reason=f"a target for {platform}")


@functools.cache
def device():
    # The TPU's library would ask a cloud metadata server about its host.
    with open("/proc/net/route") as routes:
        assert len(routes.readlines()) <= 1, "Cut the network off, with `unshare --net`."
    return reference_tool("accelerators").device(PLATFORM)


def four_devices():
    device()
    if PLATFORM == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    a100 = reference_tool("accelerators").A100
    return topologies.get_topology_desc("a100", "cuda", target_config=a100, topology="1x1x4").devices


def custom_calls(text):
    return re.findall(r'custom_call_target="([^"]*)"', text)


def compiled(fun, *args):
    result = reference_tool("accelerators").compile_for(device(), fun, *args)
    assert "callback" not in " ".join(custom_calls(result.as_text()))
    assert "is_host_transfer=true" not in result.as_text()
    return result


def launches(fun, *args):
    """Return the depth and the launches of each loop, inner ones first."""
    return [
        (depth, kinds.total()) for depth, kinds in reference_tool("accelerators").loops(compiled(fun, *args))
    ]


def in_an_iteration(fun, *args):
    """With an explicit `rtol`, the first loop is the iteration."""
    return launches(fun, *args)[0][1]


def with_multigrid(A):
    op = jaxcg.as_operator(A)
    return lambda op, b, M: jaxcg.cg(op, b, M=M, rtol=1e-5)[0], op, jnp.ones(A.shape[0]), P.multigrid(op)


def shuffled_grid():
    order = np.random.default_rng(0).permutation(256**2)
    return poisson(256, 256)[order][:, order]


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_and_its_gradient(name):
    d, b = diagonal.problem(np.float32)
    loss = diagonal.cubes(name, b)
    assert " while(" in compiled(jax.value_and_grad(loss), jnp.float32(1), d).as_text()


@pytest.mark.parametrize("name", ["nonlinear_cg", "newton_cg"])
def test_an_optax_transform(name):
    assert (
        " while("
        in compiled(functools.partial(diagonal.first_update, name), *diagonal.problem(np.float32)).as_text()
    )


@pytest.mark.parametrize("name", [name for name in P.__all__ if name.islower()])
def test_a_preconditioner_is_refreshed_and_applied_on_the_device(name):
    op = jaxcg.as_operator(A := rough_diffusion(24), backend=PLATFORM)
    # A factor with fill is refreshed on the host, so `auto` does not choose it here.
    options = {"incomplete_cholesky": {"fill_factor": 0}, "auto": {"backend": PLATFORM}}.get(name, {})

    def loss(data, op, M):
        return jaxcg.cg(op := op.with_values(data), jnp.ones(A.shape[0]), M=M.refresh(op))[0].sum()

    assert " while(" in compiled(jax.grad(loss), A.data, op, getattr(P, name)(op, **options)).as_text()


@on("cuda")
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_in_float64(name):
    with jax.enable_x64(True):
        d, b = diagonal.problem(np.float64)
        assert "f64[" in compiled(jax.value_and_grad(diagonal.cubes(name, b)), np.float64(1), d).as_text()


@on("cuda")
@pytest.mark.parametrize("name", [name for name in P.__all__ if name.islower()])
def test_a_preconditioner_in_float64(name):
    with jax.enable_x64(True):
        test_a_preconditioner_is_refreshed_and_applied_on_the_device(name)


def test_multigrid_for_a_function_and_by_aggregates():
    def loss(k, b, M, apply):
        return jaxcg.cg(A := apply(k), b, M=M.refresh(A))[0].sum()

    b, op = jnp.ones((65, 63)), jaxcg.as_operator(A := poisson(30, 30))
    cases = {
        lambda k: lambda u: k * laplacian(u): (b, P.auto(laplacian, like=b, backend=PLATFORM)),
        lambda k: op.with_values(k * A.data): (jnp.ones(900), P.multigrid(op, block_size=2)),
    }
    for apply, args in cases.items():
        assert " while(" in compiled(jax.grad(functools.partial(loss, apply=apply)), 2.0, *args).as_text()


@on("cuda")
def test_launches_of_cg():
    b = jnp.ones((512, 512))
    ours = lambda single: in_an_iteration(
        lambda b: jaxcg.cg(laplacian, b, rtol=1e-5, single_reduction=single)[0], b
    )
    assert (
        ours(True) < ours(False) <= in_an_iteration(lambda b: jax.scipy.sparse.linalg.cg(laplacian, b)[0], b)
    )


@on("cuda")
@pytest.mark.parametrize("make", [lambda: poisson(256, 256), shuffled_grid], ids=["grid", "aggregates"])
def test_launches_with_multigrid(make):
    assert in_an_iteration(*with_multigrid(make())) <= 35


@on("cuda")
def test_launches_of_minimize():
    rosenbrock = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    optimiser, x0 = optax.lbfgs(), jnp.zeros(100_000)

    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        update, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return x + update, state

    running = lambda carry: optax.tree.norm(carry[0] - 1) > 1e-3
    *inner, (_, outer) = launches(lambda x: jax.lax.while_loop(running, step, (x, optimiser.init(x)))[0], x0)
    # Its two loops over the memory make ten trips each, and its line search one.
    peer = outer + sum(trips * count for trips, (_, count) in zip((10, 10, 1), inner, strict=True))
    # A first guess, the probes and the bracket lie within a step. An accepted trial is one trip of the last.
    _, _, (_, trial), (depth, ours), *_ = launches(lambda x: jaxcg.minimize(rosenbrock, x)[0], x0)
    print(f"minimize: {ours + trial} launches; optax.lbfgs: {peer}")
    assert depth == 2 and ours + trial <= 0.4 * peer


@on("tpu")
def test_a_cycle_has_no_scatter_and_on_a_grid_no_gather():
    def kinds(A):
        _, op, b, M = with_multigrid(A)
        return set(
            re.findall(r" (gather|scatter)\(", compiled(lambda op, b, M: op @ (M @ b), op, b, M).as_text())
        )

    assert (kinds(poisson(256, 256)), kinds(shuffled_grid())) == (set(), {"gather"})


@pytest.mark.skipif(jax.device_count() != 4, reason="needs JAX_NUM_CPU_DEVICES=4")
@pytest.mark.parametrize("kind", ["matrix", "function"])
def test_multigrid_on_four_devices(kind):
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    if kind == "matrix":
        op = jaxcg.operators.partition(A := poisson(72, 70), mesh)
        b, M, scaled = (
            jax.device_put(np.ones(A.shape[0]), op.sharding),
            P.auto(op),
            lambda k: op.with_values(k * A.data),
        )
    else:
        b = jax.device_put(np.ones((100, 60)), jax.NamedSharding(mesh, jax.P("rows")))
        M, scaled = P.multigrid(laplacian, like=b), lambda k: lambda u: k * laplacian(u)
    slope = jax.jit(jax.grad(lambda k, b: jaxcg.cg(A := scaled(k), b, M=M.refresh(A))[0].sum()))
    # An exported program is free of the CPU's devices, which `M` names.
    exported = jax.export.export(slope, platforms=[PLATFORM])(2.0, b)
    target = jax.sharding.Mesh(four_devices(), "rows")
    types = [
        jax.ShapeDtypeStruct(shape, b.dtype, sharding=jax.NamedSharding(target, spec))
        for shape, spec in [((), jax.P()), (b.shape, jax.P("rows"))]
    ]
    text = jax.jit(exported.call).lower(*types).compile().as_text()
    assert "collective-permute" in text and "callback" not in " ".join(custom_calls(text))
