"""Many solves for the price of one: `python -m benchmarks.linear.many_solves [block shifts recycling gp]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import systems
from benchmarks.harness import peak_gigabytes, race, report, timed
from examples.gaussian_process import loss_and_gradient

RTOL = 1e-8


def matern(n, noise=0.1):
    """A Matérn 3/2 kernel of length 0.5 on random points of the unit cube, plus the variance of the noise."""
    points = np.random.default_rng(0).uniform(size=(n, 3))
    r = np.sqrt(3 * sum((c[:, None] - c) ** 2 for c in points.T)) / 0.5
    return (1 + r) * np.exp(-r) + noise * np.eye(n)


def require_solved(products, B):
    residuals = np.linalg.norm(B - products, axis=0) / np.linalg.norm(B, axis=0)
    assert residuals.max() <= 1.01 * RTOL, residuals.max()


def block_row(noise):
    K = matern(4000, noise)
    B = K @ np.random.default_rng(0).standard_normal((4000, 32))
    ours = jax.jit(lambda K, B: jaxcg.block_cg(K, B, rtol=RTOL))
    peer = jax.jit(jax.vmap(lambda K, b: jax.scipy.sparse.linalg.cg(K, b, tol=RTOL)[0], (None, 1), 1))
    given = jax.device_put((K, B))
    results, seconds = race({"ours": lambda: ours(*given), "peer": lambda: peer(*given)})
    for X in (results["ours"][0], results["peer"]):
        require_solved(K @ np.asarray(X), B)
    counts = int(results["ours"][1].iterations), int(jaxcg.cg(given[0], B[:, 0], rtol=RTOL)[1].iterations)
    return table_row(f"32 right-hand sides, noise {noise}", "`vmap` of `jax.scipy`", counts, seconds.values())


def table_row(problem, baseline, iterations, seconds=None):
    """`iterations` and `seconds` are pairs: ours, and the baseline's."""
    counts = "{:,} / {:,}".format(*iterations)
    if seconds is None:
        return [problem, baseline, counts, "", ""]
    ours, theirs = seconds
    return [problem, baseline, counts, f"{ours:.3g} / {theirs:.3g}", theirs / ours]


def block():
    return [block_row(noise) for noise in (0.1, 0.01)]


def shifts():
    K, values = matern(2000), np.geomspace(1e-2, 1e2, 50)
    b = K @ np.random.default_rng(0).standard_normal(2000)
    together = jax.jit(lambda K, b, s: jaxcg.multishift_cg(K, b, s, rtol=RTOL))
    alone = jax.jit(lambda K, b, s: jaxcg.cg(lambda v: K @ v + s * v, b, rtol=RTOL))
    given = jax.device_put((K, b))
    results, seconds = race(
        {"ours": lambda: together(*given, values), "apart": lambda: [alone(*given, s) for s in values]}
    )
    X = np.asarray(results["ours"][0]).T
    require_solved(K @ X + values * X, b[:, None])
    counts = int(results["ours"][1].iterations), sum(int(info.iterations) for _, info in results["apart"])
    return [table_row("50 shifts", "50 calls of `cg`", counts, seconds.values())]


def recycling():
    """Diffusion with five conducting inclusions, each adding a small eigenvalue. All drift by 2% a step."""
    m, rng = 64, np.random.default_rng(0)
    laplacian = systems.poisson(m, m).tocoo()
    edges = laplacian.row < laplacian.col
    i, j = laplacian.row[edges], laplacian.col[edges]
    region = np.zeros((m, m), int)
    for k, (row, column) in enumerate([(8, 8), (8, 44), (27, 27), (44, 8), (44, 44)], 1):
        region[row : row + 10, column : column + 10] = k
    inside = np.where(region.flat[i] == region.flat[j], region.flat[i], 0)
    contrast, b = np.array([1.0, *[1e4] * 5]), rng.standard_normal(m * m)
    recycler, starts, counts = jaxcg.Recycler.empty(b), [np.zeros(m * m)] * 2, []
    for _ in range(20):
        contrast, b = contrast * (1 + 0.02 * rng.standard_normal(6)), b + 0.02 * rng.standard_normal(m * m)
        w = contrast[inside] - 1
        A = (
            laplacian
            + type(laplacian)((np.r_[w, w, -w, -w], (np.r_[i, j, i, j], np.r_[i, j, j, i])), laplacian.shape)
        ).tocsr()
        runs = [
            jaxcg.cg(A, b, x0, rtol=RTOL, M="jacobi", deflate=d)
            for x0, d in zip(starts, (None, recycler), strict=True)
        ]
        starts, recycler = [x for x, _ in runs], runs[1][1].recycler
        require_solved(A @ np.stack(starts, 1), b[:, None])
        counts.append([int(info.iterations) for _, info in runs])
    return [
        table_row("20 changing systems, 8 recycled vectors", "Warm starts alone", np.sum(counts, 0)[::-1])
    ]


def gp():
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(20_000, 3))
    targets = np.sin(4 * points).sum(1) + 0.3 * rng.standard_normal(len(points))
    parameters = {"length": jnp.full(3, np.log(0.5)), "signal": jnp.zeros(()), "noise": jnp.log(0.1)}
    ((loss, converged), _), seconds = timed(
        lambda: loss_and_gradient(parameters, points, targets, jax.random.key(0))
    )
    assert converged
    report(
        "Gaussian process on 20,000 points",
        ["loss", "seconds, with compilation", "peak host memory (GB)"],
        [[float(loss), seconds, peak_gigabytes()]],
    )


if __name__ == "__main__":
    names = sys.argv[1:] or ["gp", "block", "shifts", "recycling"]
    # The peak memory is that of the whole process, so the Gaussian process goes first.
    if "gp" in names:
        gp()
    parts = {"block": block, "shifts": shifts, "recycling": recycling}
    if rows := [row for name in names if name != "gp" for row in parts[name]()]:
        report(
            "Many solves",
            ["Problem", "Baseline", "Iterations: jaxcg / baseline", "Seconds: jaxcg / baseline", "Speed-up"],
            rows,
        )
