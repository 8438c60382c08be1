"""What each CG offers, for the README. Every cell is a run: `python -m benchmarks.features`."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxcg
from benchmarks.harness import report
from benchmarks.systems import poisson, relative_residual

SPARSE = poisson(24, 24)
A, B = SPARSE.toarray(), np.ones(24**2)


def with_jaxcg(A, b, rtol=1e-8, maxiter=None, M=None):
    x, info = jaxcg.cg(A, b, rtol=rtol, maxiter=maxiter, M=M)
    return x, info.converged


def with_jax_scipy(A, b, rtol=1e-8, maxiter=None, M=None):
    return jax.scipy.sparse.linalg.cg(A, b, tol=rtol, maxiter=maxiter, M=M)


def with_lineax(A, b, rtol=1e-8, maxiter=None, M=None):
    op = lineax.MatrixLinearOperator(A, lineax.positive_semidefinite_tag)
    solver, options = lineax.CG(rtol, rtol, max_steps=maxiter), {} if M is None else {"preconditioner": M}
    found = lineax.linear_solve(op, b, solver, options=options, throw=False)
    return found.value, found.result == lineax.RESULTS.successful


def solves(x, matrix=A):
    return relative_residual(matrix, x, B) < 1e-6


def tells_failure(cg):
    return bool(cg(jnp.asarray(A), B)[1]) and not cg(jnp.asarray(A), B, maxiter=3)[1]


def second_derivative(cg):
    total = lambda t: cg(t * jnp.asarray(A), B)[0].sum()
    return np.isclose(jax.hessian(total)(1.0), 2 * np.linalg.solve(A, B).sum())


def gradient_with_identity_rows(cg):
    """The forward solve succeeds, since `b` is zero in those rows; but the matrix is not symmetric."""
    held = np.arange(len(B)) < 24
    matrix = np.where(held[:, None], np.eye(len(B)), A)
    gradient = jax.grad(lambda b: cg(jnp.asarray(matrix), b)[0].sum())(B * ~held)
    return np.allclose(gradient, np.linalg.solve(matrix.T, B), rtol=1e-4)


CHECKS = {
    "Says whether it converged": tells_failure,
    "Second derivatives": second_derivative,
    "The right gradient when rows of the identity stand for a boundary": gradient_with_identity_rows,
    "Takes a SciPy sparse matrix": lambda cg: solves(cg(SPARSE, B)[0]),
    "Builds a preconditioner": lambda cg: solves(cg(jnp.asarray(A), B, maxiter=15, M="multigrid")[0]),
}


def outcome(check, cg):
    try:
        return "yes" if check(cg) else "no"
    except (TypeError, ValueError, AttributeError, RuntimeError) as refusal:
        print(f"{cg.__name__}: {type(refusal).__name__}: {str(refusal)[:100]}")
        return "no"


def main():
    solvers = with_jaxcg, with_jax_scipy, with_lineax
    rows = [[name, *(outcome(check, cg) for cg in solvers)] for name, check in CHECKS.items()]
    report("Features", ["", "jaxcg", "`jax.scipy`", "Lineax"], rows)


if __name__ == "__main__":
    main()
