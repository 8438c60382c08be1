"""Check every solver and preconditioner on the default device, and then run `benchmarks.device`.

    make check-device JAX='jax[cuda13]'

It needs no reference data. Each answer, and the gradient through it, is compared with SciPy's sparse LU on
the host. All runs in float32; off a TPU, `cg` with `auto` also runs in float64. Any failure ends in an error.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxcg
from benchmarks import device
from benchmarks.harness import hardware
from benchmarks.systems import laplacian, poisson
from jaxcg import preconditioners

SIDE, SHIFT = 36, 0.5
GRID = poisson(SIDE, SIDE) + SHIFT * sp.eye_array(SIDE**2, format="csr")
# The condition number is 17, so the default tolerances give three digits with room to spare.
ALLOWED_ERROR = 2e-3


def minimiser(method):
    energy = lambda x, A, b: jnp.sum(x * (A @ x / 2 - b))
    return lambda A, b: jaxcg.minimize(energy, jnp.zeros_like(b), (A, b), method=method)[0]


def equation_solver(solve):
    return lambda A, b: solve(lambda x, A, b: A @ x - b, jnp.zeros_like(b), (A, b))[0]


def by_conjugate_directions(A, b):
    krylov = jax.lax.scan(lambda v, _: (A @ v / jnp.linalg.norm(A @ v), v), b, length=3)[1]
    directions = jaxcg.linear.make_conjugate(A, jax.lax.stop_gradient(krylov))
    return jaxcg.conjugate_directions(A, b, directions)[0]


SOLVERS = {
    **{
        name: lambda A, b, name=name: getattr(jaxcg, name)(A, b)[0]
        for name in ("cg", "minres", "gmres", "bicgstab")
    },
    "cgls": lambda A, b: jaxcg.cgls(A, b, rtol=1e-5)[0],
    "block_cg": lambda A, b: jaxcg.block_cg(A, jnp.stack([b, b**2], 1))[0][:, 0],
    "multishift_cg": lambda A, b: jaxcg.multishift_cg(A, b, jnp.array([0.0, 1.0]))[0][0],
    "steihaug_cg": lambda A, b: jaxcg.steihaug_cg(A, -b, jnp.inf)[0],
    "unrolled_cg": lambda A, b: jaxcg.unrolled_cg(A, b, iterations=40)[0],
    "least_squares": equation_solver(jaxcg.least_squares),
    "root": equation_solver(jaxcg.root),
    **{f"minimize, {name}": minimiser(name) for name in ("cg", "newton-cg", "trust-ncg", "lbfgs")},
}


def relative_error(found, expected):
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def error_of(solve, matrix=GRID, operator=None):
    """Return the larger error of `x = (k A)⁻¹ b` and of the derivative of `bᵀ x` in `k`, at `k = 2`."""
    b = np.random.default_rng(0).random(matrix.shape[0])
    op, expected = jaxcg.as_operator(matrix), spsolve(2 * matrix.tocsc(), b)
    operator = operator or (lambda k: op.with_values(k * jnp.asarray(matrix.data)))

    def compliance(k, b):
        x = solve(operator(k), b)
        return jnp.sum(b * x), x

    slope, x = jax.jit(jax.grad(compliance, has_aux=True))(2.0, jnp.asarray(b))
    return max(relative_error(x, expected), relative_error(slope, -b @ expected / 2))


def error_with(build, matrix=GRID, operator=None):
    """The same for `cg` with a refreshed preconditioner. A broken one exceeds the limit on iterations."""
    M = build(matrix)
    return error_of(lambda A, b: jaxcg.cg(A, b, M=M.refresh(A), maxiter=40)[0], matrix, operator)


def error_with_a_stencil():
    stencil = lambda k: lambda v: k * (laplacian(v.reshape(SIDE, SIDE)).ravel() + SHIFT * v)
    return error_with(
        lambda _: preconditioners.multigrid(stencil(1.0), like=jnp.ones(SIDE**2)), GRID, stencil
    )


def error_of_logdet():
    exact = np.linalg.slogdet(GRID.toarray())[1]
    # Sixty-four probes leave a random error of about 0.1%.
    return relative_error(jaxcg.logdet(GRID, jax.random.key(0), probes=64)[0], exact) / 5


def error_in_float64():
    with jax.enable_x64(True):
        return error_with(preconditioners.auto)


def checks():
    order = np.random.default_rng(0).permutation(SIDE**2)
    three_eigenvalues = sp.diags_array(1.0 + np.arange(30) % 3, format="csr")
    yield from ((name, functools.partial(error_of, solve)) for name, solve in SOLVERS.items())
    yield "conjugate_directions", lambda: error_of(by_conjugate_directions, three_eigenvalues)
    yield "logdet", error_of_logdet
    for name in filter(str.islower, preconditioners.__all__):
        yield f"cg with {name}", functools.partial(error_with, getattr(preconditioners, name))
    shuffled = GRID[order][:, order].sorted_indices()
    yield "cg with multigrid by aggregates", lambda: error_with(preconditioners.multigrid, shuffled)
    yield "cg with multigrid for a function", error_with_a_stencil
    if jax.default_backend() != "tpu":
        yield "cg with auto, in float64", error_in_float64


def main():
    jax.config.update("jax_enable_x64", False)
    print(hardware())
    failed = []
    for name, check in checks():
        start = time.perf_counter()
        try:
            outcome = f"error {(error := check()):.0e}"
        except Exception as exception:
            error, outcome = np.nan, repr(exception)
        failed += [] if error <= ALLOWED_ERROR else [name]
        print(
            f"{'FAILED' if name in failed else 'ok':7}{name}: {outcome}, {time.perf_counter() - start:.1f} s",
            flush=True,
        )
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")
    device.main()


if __name__ == "__main__":
    main()
