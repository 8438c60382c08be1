"""Gilbert and Nocedal's comparison of Fletcher-Reeves, Polak-Ribière and PR+.

    python -m benchmarks.gilbert_nocedal

Their figures are those of Nocedal and Wright, *Numerical Optimization*, table 5.1, which does not define its
problems. These are the nearest standard ones, from their standard starts. CALCVAR3 has none.
"""

import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks.harness import report


def genrose(x):
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def trigonometric(x):
    i = jnp.arange(1, x.size + 1)
    return jnp.sum((x.size - jnp.sum(jnp.cos(x)) + i * (1 - jnp.cos(x)) - jnp.sin(x)) ** 2)


def tridia(x):
    return (x[0] - 1) ** 2 + jnp.sum(jnp.arange(2, x.size + 1) * (2 * x[1:] - x[:-1]) ** 2)


ROOT = np.sin(np.arange(1.0, 1025) ** 2).reshape(32, 32)


def square_root(x):
    return jnp.sum((x @ x - ROOT @ ROOT) ** 2)


# Their name, ours, the objective, the start, and their iterations/evaluations for FR, PR and PR+.
PROBLEMS = [
    ("GENROS", "CUTEst GENROSE", genrose, np.arange(1, 501) / 501, ("fails", "1068/2151", "1067/2149")),
    (
        "XPOWSING",
        "extended Powell singular",
        powell_singular,
        np.tile([3.0, -1, 0, 1], 250),
        ("533/1102", "212/473", "97/229"),
    ),
    ("TRIGON", "trigonometric", trigonometric, np.full(1000, 1e-3), ("231/467", "40/92", "40/92")),
    ("TRIDIA1", "CUTEst TRIDIA", tridia, np.ones(1000), ("264/531", "262/527", "262/527")),
    ("MSQRT1", "CUTEst MSQRTALS", square_root, 0.2 * ROOT, ("422/849", "113/231", "113/231")),
]


def run(beta, fun, x0):
    """Return the `info` of a run under their rules."""
    method = jaxcg.NonlinearCG(beta, jaxcg.line_search.StrongWolfe(c1=1e-4, c2=0.1), restart=None)
    stop = lambda x, value, grad: jnp.max(jnp.abs(grad)) < 1e-5 * (1 + jnp.abs(value))
    return jaxcg.minimize(fun, x0, method=method, stop=stop, maxiter=10_000)[1]


def main():
    rows = []
    for name, ours, fun, x0, published in PROBLEMS:
        rows.append([name, ours, x0.size])
        for beta, theirs in zip(("fr", "pr", "pr+"), published, strict=True):
            info = run(beta, fun, x0)
            stopped = info.status == jaxcg.Status.STOPPED
            rows[-1].append(
                f"{f'{info.iterations}/{info.gradient_evaluations}' if stopped else 'fails'} ({theirs})"
            )
    report(
        "Gilbert and Nocedal: iterations/evaluations (theirs)",
        ["Theirs", "Ours", "n", "FR", "PR", "PR+"],
        rows,
    )


if __name__ == "__main__":
    main()
