"""Multigrid on eight devices, against one. `test_partition.py` runs these tests in a process of their own."""

import jax
import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from jax.sharding import AxisType

import jaxcg
from benchmarks.systems import poisson, right_hand_side
from jaxcg import preconditioners as P
from jaxcg.operators import partition
from tests.distributed.communication import collectives, compile_solve
from tests.distributed.on_eight_devices import mesh_of
from tests.preconditioners import test_stencils as stencils
from tests.preconditioners.support import iterations, kept_bytes, rough_diffusion, with_phases


def on_one_device(M):
    return sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(M))


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order].sorted_indices()


MATRICES = {
    "cube": lambda: (poisson(24, 24, 24), None),
    "nodes that shares cut": lambda: pyamg.gallery.linear_elasticity((35, 35), format="csr"),
    "complex": lambda: (with_phases(poisson(40, 40)), None),
    "shuffled": lambda: (shuffled(poisson(60, 60)), None),
    "diagonal": lambda: (sp.diags_array(np.arange(1.0, 3000), format="csr"), None),
    "tiny": lambda: (poisson(5), None),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_partitioned_matrix_takes_about_as_many_iterations(name):
    A, modes = MATRICES[name]()
    op = partition(A := sp.csr_array(A), mesh_of())
    M = P.multigrid(op, near_null=modes)
    most = 1.5 * iterations(A, P.multigrid(A, near_null=modes))
    assert iterations(A, M) <= most
    if name in ("nodes that shares cut", "complex", "diagonal"):
        assert iterations(A, M.refresh(op)) <= most


def test_refresh_gives_the_hierarchy_of_the_host():
    """The host multiplies SciPy's matrices, and the device follows its plan. Only `λ` is estimated apart."""
    A = rough_diffusion(48)
    op, v = partition(A, mesh_of(AxisType.Auto)), right_hand_side(A)
    M = P.auto(op)
    assert "2 of the levels sharded" in str(M)
    expected = M @ v / 8
    assert np.linalg.norm(M.refresh(op.with_values(8 * A.data)) @ v - expected) < 0.02 * np.linalg.norm(
        expected
    )


@pytest.mark.float32
def test_the_gradient_through_a_refreshed_cycle():
    A, other, b = poisson(36, 36), rough_diffusion(36), np.ones(36**2, np.float32)
    op = partition(A, mesh_of())
    M = P.multigrid(op)

    def loss(data, op, M):
        x, info = jaxcg.cg(changed := op.with_values(data), b, M=M.refresh(changed), rtol=1e-5)
        return x.sum(), info.iterations

    gradient, count = jax.jit(jax.grad(loss, has_aux=True))(other.data, op, M)
    x, (rows, columns) = sp.linalg.spsolve(other, b), other.nonzero()
    np.testing.assert_allclose(gradient, -x[rows] * x[columns], rtol=1e-3)
    assert count <= 10


def test_no_device_holds_or_receives_a_fine_level():
    A = poisson(256, 64)
    op = partition(A, mesh_of())
    M = P.multigrid(op)
    assert on_one_device(M) < kept_bytes(P.multigrid(shuffled(A))) / 3
    sent = collectives(compile_solve(op, M, jax.device_put(np.ones(A.shape[0]), op.sharding)))
    assert max(map(max, sent.values())) <= 8 * A.shape[0] / 16


def fourth_order(k):
    return lambda u: stencils.fourth_order(u) + 1e-3 * k * u


@pytest.mark.parametrize(
    ("devices", "kind", "shape", "operator"),
    [
        ((8,), AxisType.Explicit, (200, 48), stencils.diffusion),
        ((2, 4), AxisType.Auto, (64, 72), fourth_order),
    ],
    ids=["odd boxes", "wide and periodic"],
)
def test_a_sharded_stencil_takes_about_as_many_iterations(devices, kind, shape, operator):
    names = ("x", "y")[: len(devices)]
    sharding = jax.NamedSharding(jax.make_mesh(devices, names, (kind,) * len(names)), jax.P(*names[::-1]))
    k, b = stencils.patches(shape, 2), stencils.load(shape)

    def sharded(k):
        # JAX refuses to roll along an explicit axis.
        apply = jax.sharding.auto_axes(lambda k, u: operator(k)(u), out_sharding=sharding)
        return (lambda u: apply(k, u)) if kind == AxisType.Explicit else operator(k)

    @jax.jit
    def solve(k, b, M):
        return jaxcg.cg(sharded(k), b, M=(M := M.refresh(sharded(k))), rtol=1e-8), M

    ones, *placed = jax.device_put((np.ones(shape), k, b), sharding)
    (x, info), M = solve(*placed, P.auto(sharded(ones), like=ones))
    alone = P.multigrid(operator(k), like=b)
    assert np.linalg.norm(operator(k)(np.asarray(x)) - b) <= 1.01e-8 * np.linalg.norm(b)
    assert info.iterations <= 1.5 * stencils.iterations(operator(k), b, alone)
    assert x.sharding.is_equivalent_to(sharding, 2) and on_one_device(M) < 0.6 * kept_bytes(alone)
