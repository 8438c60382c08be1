"""Solve a Poisson problem on all the devices of several processes, each of which builds only its own rows.

Start the same command once for each process, here two on one machine:

    python examples/distributed.py --coordinator 127.0.0.1:9876 --processes 2 --id 0 &
    python examples/distributed.py --coordinator 127.0.0.1:9876 --processes 2 --id 1

Across machines, the coordinator is the address of process 0. Without options this uses the devices of one
process; `JAX_NUM_CPU_DEVICES=8` makes eight of them.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcg


def laplacian_rows(rows, side):
    """Return these rows of the five-point Laplacian on a square grid."""
    i, j = np.divmod(rows, side)
    steps = np.array([0, -side, -1, 1, side])
    inside = np.stack([i >= 0, i > 0, j > 0, j < side - 1, i < side - 1], axis=1)
    row, step = np.nonzero(inside)
    values = np.where(step == 0, 4.0, -1.0)
    return sp.csr_array((values, (row, rows[row] + steps[step])), shape=(len(rows), side**2))


def main(small=False):
    side = jax.device_count() * (4 if small else max(1, 256 // jax.device_count()))
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    rows = jaxcg.operators.owned_rows(side**2, mesh)
    A = laplacian_rows(rows, side)

    op = jaxcg.operators.partition(A, mesh)
    # With the row sums on the right, the solution is all ones.
    b = jax.make_array_from_process_local_data(op.sharding, A.sum(axis=1))
    x, info = jaxcg.cg(op, b, M="jacobi", rtol=1e-6, single_reduction=True)

    error = float(jnp.abs(x - 1).max())
    if jax.process_index() == 0:
        print(f"{side**2:,} unknowns on {jax.device_count()} devices of {jax.process_count()} processes")
        print(f"{info.message}\nLargest error: {error:.1e}")
    assert info.converged and error < 1e-3


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int, help="how many there are")
    parser.add_argument("--id", type=int, help="the number of this one, from 0")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.coordinator:
        # By default JAX would listen on every network interface.
        address = options.coordinator
        jax.distributed.initialize(address, options.processes, options.id, coordinator_bind_address=address)
    main()
