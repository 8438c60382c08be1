"""One of two processes that solve together, each from its own rows. Arguments: the address, and 0 or 1."""

import sys

import jax
import numpy as np
import scipy.sparse as sp

import jaxcg
from benchmarks.systems import poisson, relative_residual, right_hand_side
from examples import distributed
from tests.preconditioners.test_stencils import diffusion, load, patches


def main(address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert jax.device_count() == 4 and jax.local_device_count() == 2
    distributed.main(small=True)

    # The processes differ in structure, and four devices do not divide the 35 rows.
    A = sp.block_diag([poisson(4, 5), np.full((15, 15), 0.5) + np.eye(15)]).tolil()
    A[0, 34] = A[34, 0] = 0.25
    A, b = sp.csr_array(A), np.arange(35.0)
    mesh = jax.make_mesh((4,), ("rows",))
    own = jaxcg.operators.owned_rows(35, mesh)
    assert list(own) == list(range(18) if jax.process_index() == 0 else range(18, 35))
    op = jaxcg.operators.partition(A[own], mesh)
    x, info = jaxcg.cg(op, b, M="fsai", rtol=1e-12)
    assert info.converged
    np.testing.assert_allclose(x, np.linalg.solve(A.toarray(), b), atol=1e-9)
    A.data = np.arange(A.nnz, dtype=float)
    np.testing.assert_allclose(op.with_values(A.data) @ b, A @ b)
    multigrid_from_own_rows(mesh)
    multigrid_for_a_stencil()
    jax.distributed.shutdown()


def multigrid_from_own_rows(mesh):
    A = poisson(71, 69)
    b = right_hand_side(A)
    op = jaxcg.operators.partition(A[jaxcg.operators.owned_rows(len(b), mesh)], mesh)
    M = jaxcg.preconditioners.auto(op)
    x, info = jaxcg.cg(op, b, M=M, rtol=1e-8)
    assert relative_residual(A, x, b) <= 1e-8 and info.iterations <= 9
    x, info = jaxcg.cg(doubled := op.with_values(2 * A.data), b, M=M.refresh(doubled), rtol=1e-8)
    assert relative_residual(2 * A, x, b) <= 1e-8 and info.iterations <= 9


def multigrid_for_a_stencil():
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    b = jax.device_put(load((100, 60)), jax.NamedSharding(mesh, jax.P("rows")))
    A = diffusion(patches(b.shape, 1))
    x, info = jaxcg.cg(A, b, M=jaxcg.preconditioners.multigrid(A, like=b).refresh(A), rtol=1e-8)
    assert info.iterations <= 20 and jax.numpy.linalg.norm(A(x) - b) <= 1.01e-8 * jax.numpy.linalg.norm(b)


if __name__ == "__main__":
    main(*sys.argv[1:])
