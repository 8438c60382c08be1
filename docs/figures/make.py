"""Draw the figures of the manual, and print the table of `how-cg-works.md`: `python docs/figures/make.py`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from matplotlib import pyplot
from PIL import Image

import jaxcg
from jaxcg import plot
from jaxcg.line_search import Exact, StrongWolfe

FOLDER = Path(__file__).parent


def panels(columns, width=9.0, height=3.5):
    return pyplot.subplots(1, columns, figsize=(width, height), layout="constrained")[1]


def save(name):
    path = FOLDER / f"{name}.png"
    pyplot.savefig(path, dpi=100)
    pyplot.close()
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def both_methods(A, b, x0, maxiter):
    """Return the quadratic of `A x = b`, and the runs of CG and of steepest descent with exact steps."""
    fun = lambda x: x @ A @ x / 2 - b @ x
    options = {"maxiter": maxiter, "history": "iterates"}
    steepest = jaxcg.SteepestDescent(line_search=Exact())
    return fun, {
        "CG": jaxcg.cg(A, b, x0, rtol=1e-12, **options)[1],
        "steepest descent": jaxcg.minimize(fun, x0, method=steepest, **options)[1],
    }


def zigzag():
    left, right = panels(2)
    fun, runs = both_methods(np.array([[5.5, -4.5], [-4.5, 5.5]]), np.ones(2), np.array([-2.0, -1.3]), 40)
    plot.path(fun, runs, ax=left).set_title("2 unknowns, κ = 10")
    eigenvalues = np.linspace(1, 100, 200)
    A, b = np.diag(eigenvalues), np.ones(200)
    runs = both_methods(A, b, 0 * b, 70)[1]
    plot.convergence(runs, A=A, solution=b / eigenvalues, condition=100, ax=right)
    right.set_title("200 unknowns, κ = 100")
    save("steepest-descent")


def clusters():
    n = 200
    spectra = {
        "spread evenly": np.linspace(0.95, 50, n),
        "five outliers": np.r_[np.linspace(0.95, 1.05, n - 5), 10, 20, 30, 40, 50],
        "four clusters": np.r_[np.linspace(0.95, 1.05, 10), 9.99, 10.01, 120, 140],
    }
    left, right = panels(2)
    runs = {}
    for label, eigenvalues in spectra.items():
        A, solution = np.diag(eigenvalues), eigenvalues**-0.5 / len(eigenvalues) ** 0.5
        runs[label] = jaxcg.cg(A, A @ solution, rtol=1e-9, maxiter=20, history="iterates", spectrum=True)[1]
        plot.convergence({label: runs[label]}, A=A, solution=solution, ax=left)
    plot.spectrum(runs, ax=right).set_xlabel("Ritz value")
    save("clusters")


def ill_conditioned():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, n)) for n in (10, 50, 100)]
    families = {
        "Hilbert": [scipy.linalg.hilbert(n) for n in (5, 8, 12, 20)],
        "T Tᵀ": [T @ T.T for T in factors],
    }
    print("| Matrix | n | κ | Iterations | Residual | Status |\n|---|---|---|---|---|---|")
    for ax, (name, matrices) in zip(panels(2), families.items(), strict=True):
        runs = {}
        for A in matrices:
            n = len(A)
            info = runs[f"n = {n}"] = jaxcg.cg(A, np.ones(n), rtol=0, atol=1e-6, history=True)[1]
            status = jaxcg.Status(info.status).name
            figures = f"{np.linalg.cond(A):.0e} | {info.iterations} | {info.residual_norm:.0e}"
            print(f"| {name} | {n} | {figures} | `{status}` |")
        plot.convergence(runs, ax=ax).set_title(name)
    save("ill-conditioned")


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def jamming():
    variants = {
        "Fletcher-Reeves": {"beta": "fr", "restart": None},
        "with Powell's restarts": {"beta": "fr", "restart": "powell"},
        "Polak-Ribière": {"beta": "pr", "restart": None},
    }
    left, right = panels(2)
    runs, x0 = {}, np.tile([-1.2, 1.0], 10)
    for label, options in variants.items():
        method = jaxcg.NonlinearCG(line_search=StrongWolfe(c2=0.1), **options)
        info = jaxcg.minimize(rosenbrock, x0, method=method, gtol=1e-5, maxiter=600, history="iterates")[1]
        runs[label], x = info, np.asarray(info.history.x)[: info.iterations + 1]
        steps, gradients = np.diff(x, axis=0), np.asarray(jax.vmap(jax.grad(rosenbrock))(x[:-1]))
        lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(gradients, axis=1)
        right.semilogy(-np.sum(steps * gradients, axis=1) / lengths, linewidth=0.8)
        print(f"{label}: {info}")
    plot.convergence(runs, quantity="value", ax=left)
    right.set(xlabel="iteration", ylabel="cosine between the step and −grad")
    right.grid(alpha=0.25)
    save("jamming")


def watching():
    """The three pictures of `watching.md`, from the code on that page."""
    first, second, third = panels(3, width=11.0, height=3.3)
    A = np.diag(np.linspace(2.1, 12, 60)) - np.eye(60, k=1) - np.eye(60, k=-1)
    options = {"history": True, "spectrum": True}
    runs = {
        name: jaxcg.cg(A, np.ones(60), M=M, **options)[1]
        for name, M in [("plain", None), ("Jacobi", "jacobi")]
    }
    plot.convergence(runs, condition=np.linalg.cond(A), ax=first).legend(fontsize="small")
    plot.spectrum(runs, ax=second)
    plot.path(rosenbrock, jaxcg.minimize(rosenbrock, jnp.array([-1.2, 1.0]), history="iterates")[1], ax=third)
    save("plots")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw in (zigzag, clusters, ill_conditioned, jamming, watching):
        draw()
