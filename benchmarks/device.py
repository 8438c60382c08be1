"""Check the answers on the default device, and time jaxcg there beside `jax.scipy`, Lineax and Optax.

    make bench-device JAX='jax[cuda13]'

It runs in float32, needs no reference data, and takes a few minutes. A wrong answer of ours is an error.
"""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
from jax.experimental.sparse import BCOO

import jaxcg
from benchmarks.harness import race, report, timed
from benchmarks.systems import laplacian, poisson

RTOL = 1e-4


def compare(title, contenders, args, error, allowed):
    """Return a row for each contender, a function of `args`, with the `error` that the host finds."""
    call = lambda jitted: lambda: jitted(*args)
    runs = {name: call(jax.jit(fun)) for name, fun in contenders.items()}
    first = {name: timed(run)[1] for name, run in runs.items()}
    results, seconds = race(runs)
    errors = {name: float(error(np.float64(x))) for name, x in results.items()}
    assert all(errors[name] <= allowed for name in errors if name.startswith("jaxcg")), (title, errors)
    return [[title, name, 1e3 * seconds[name], first[name], f"{errors[name]:.0e}"] for name in runs]


def linear_solvers(A, peers_A=None):
    """Each is a function of the operands of `A`, of `b` and of `M`."""
    peers = peers_A or A

    def with_lineax(operands, b, _):
        like = jax.ShapeDtypeStruct(b.shape, b.dtype)
        op = lineax.FunctionLinearOperator(peers(operands), like, lineax.positive_semidefinite_tag)
        # It tests the largest entry. This tolerance on that gives about the same residual as the others'.
        solver = lineax.CG(rtol=0, atol=5 * RTOL)
        return lineax.linear_solve(op, b, solver, throw=False).value

    return {
        "jaxcg": lambda operands, b, _: jaxcg.cg(A(operands), b, rtol=RTOL)[0],
        "jaxcg, `single_reduction`": lambda operands, b, _: jaxcg.cg(
            A(operands), b, rtol=RTOL, single_reduction=True
        )[0],
        "jaxcg, `auto`": lambda operands, b, M: jaxcg.cg(A(operands), b, rtol=RTOL, M=M)[0],
        "`jax.scipy`": lambda operands, b, _: jax.scipy.sparse.linalg.cg(peers(operands), b, tol=RTOL)[0],
        "Lineax": with_lineax,
    }


def stencil(side):
    A, b = poisson(side, side), np.float32(np.random.default_rng(0).standard_normal((side, side)))
    error = lambda x: np.linalg.norm(b.ravel() - A @ x.ravel()) / np.linalg.norm(b)
    args = None, jnp.asarray(b), jaxcg.preconditioners.auto(laplacian, like=b)
    return compare(f"Stencil, {side}²", linear_solvers(lambda _: laplacian), args, error, 1.1 * RTOL)


def sparse(side):
    order = np.random.default_rng(0).permutation(side**3)
    A, b = poisson(side, side, side)[order][:, order].astype(np.float32), np.float32(np.sin(order**2.0))
    op, error = jaxcg.as_operator(A), lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b)
    args = (op, BCOO.from_scipy_sparse(A)), jnp.asarray(b), jaxcg.preconditioners.auto(op)
    solvers = linear_solvers(lambda both: both[0], lambda both: lambda v: both[1] @ v)
    return compare(f"Shuffled matrix, {side}³", solvers, args, error, 1.1 * RTOL)


def gradient(side):
    """The derivative of `bᵀ (A + t I)⁻¹ b` in `t` is `-‖x‖²`, which the sine transform gives."""
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    sines, values = (
        np.sin(np.outer(angles, range(1, side + 1))) * (2 / (side + 1)) ** 0.5,
        2 - 2 * np.cos(angles),
    )
    b = np.random.default_rng(0).standard_normal((side, side))
    exact = -np.sum((sines @ b @ sines / (values[:, None] + values + 0.01)) ** 2)
    shifted = lambda t: lambda u: laplacian(u) + t * u
    slope = lambda solve: jax.grad(lambda t, b, M: jnp.sum(b * solve(t, b, M)))
    solvers = {name: slope(solve) for name, solve in linear_solvers(shifted).items()}
    args = jnp.float32(0.01), jnp.asarray(b), jaxcg.preconditioners.auto(shifted(0.01), like=b)
    return compare(f"Gradient, {side}²", solvers, args, lambda found: abs(found / exact - 1), 10 * RTOL)


def logistic_regression(samples, features, gtol=1e-4):
    rng = np.random.default_rng(0)
    X = np.float32(rng.standard_normal((samples, features)) * np.geomspace(1, 0.03, features))
    X *= np.sign(X @ rng.standard_normal(features) + rng.standard_normal(samples))[:, None]
    loss = lambda w, X: jnp.mean(jax.nn.softplus(-jnp.dot(X, w, precision="highest"))) + 1e-4 * jnp.sum(w**2)
    error = lambda w: abs(2e-4 * w - X.T @ (1 / (1 + np.exp(X @ w))) / samples).max()

    def with_optax(w, X):
        fun, optimiser = lambda w: loss(w, X), optax.lbfgs()

        def step(carry):
            w, state = carry
            value, grad = optax.value_and_grad_from_state(fun)(w, state=state)
            update, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=fun)
            return w + update, state

        def running(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < 1000) & (abs(grad).max() > gtol))

        return jax.lax.while_loop(running, step, (w, optimiser.init(w)))[0]

    solvers = {"jaxcg": lambda w, X: jaxcg.minimize(loss, w, (X,), gtol=gtol)[0], "Optax L-BFGS": with_optax}
    return compare(
        f"Logistic regression, {samples:,} × {features}",
        solvers,
        (jnp.zeros(features), jnp.asarray(X)),
        error,
        1.1 * gtol,
    )


def main():
    jax.config.update("jax_enable_x64", False)
    rows = stencil(64) + stencil(512) + sparse(48) + gradient(256) + logistic_regression(20_000, 200)
    report("On this device", ["Problem", "Solver", "Warm ms", "First call s", "Error"], rows)


if __name__ == "__main__":
    main()
