"""Seeded problems with known answers, in families that people bring. Importing this changes no JAX setting.

Each is posed in natural units, where NumPy and SciPy solve it in float64. A solver then gets it in other
units, which are powers of two and so change no digit. Data are rounded to float32 first, so both precisions
share them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.scipy.special import gammaln

# The decades that the units of one problem span, in turn.
SPREADS = 0, 5, 15, 30


def units(rng, size, decades):
    return 2.0 ** np.round(rng.uniform(-0.5, 0.5, size) * decades * np.log2(10))


def rounded(*arrays):
    return tuple(np.float32(a).astype(float) for a in arrays)


class Objective(NamedTuple):
    """A family of minimisations. `draw(rng)` gives the data, a point near the answer, and the start.

    `fun(p, *data)` is a negative log-likelihood, or else `residual(p, *data)` gives noisy residuals. A
    structure has no standard errors, and is compared by its `invariants`. `milder(*data)` gives data with
    the same minimiser and an ordinary scale, from which the reference and its standard errors come.
    """

    draw: Callable
    fun: Callable | None = None
    residual: Callable | None = None
    invariants: Callable | None = None
    held_out: bool = False
    milder: Callable | None = None

    def value(self, p, *data):
        return self.fun(p, *data) if self.residual is None else jnp.sum(self.residual(p, *data) ** 2) / 2


class SoftL1(Objective):
    """A family of fits under a robust loss. Its scale, the size of the noise, comes first in the data."""

    @classmethod
    def of(cls, family):
        def draw(rng):
            data, near, start = family.draw(rng)
            return (np.array(np.std(family.residual(near, *data))), *data), near, start

        return cls(draw, residual=lambda p, scale, *data: family.residual(p, *data), held_out=family.held_out)

    def value(self, p, scale, *data):
        return scale**2 * jnp.sum(jnp.hypot(1, self.residual(p, scale, *data) / scale) - 1)


def _raw_features(rng, rows, columns):
    """Columns such as ages, prices and years: each has its spread, and a mean of up to 100 times that."""
    spread = 10 ** rng.uniform(-2, 3, columns)
    X = spread * (rng.standard_normal((rows, columns)) + rng.choice([0, 3, 10, 100], columns))
    X[:, 0] = 1
    weights = rng.standard_normal(columns) / spread / columns**0.5
    weights[0] = 0
    weights[0] = 1 - np.mean(X @ weights)
    return X, weights


def _regression(rows, columns, observe):
    def draw(rng):
        X, weights = _raw_features(rng, rows, columns)
        return rounded(X, observe(rng, X @ weights)), weights, np.zeros(columns)

    return draw


def _trend(rng):
    t = rng.integers(1900, 2020) + np.arange(25.0)
    p = np.array([slope := rng.normal(0, 0.05), rng.uniform(5, 20) - slope * t[0]])
    return rounded(t, p[0] * t + p[1] + 0.05 * rng.standard_normal(25)), p, np.zeros(2)


def _curve(model, points, truth, start):
    def draw(rng):
        p = truth(rng)
        t = points(p)
        y = np.asarray(model(p, t, np))
        return rounded(t, y + 0.01 * np.ptp(y) * rng.standard_normal(len(t))), p, rounded(start(rng, p))[0]

    return draw, None, lambda p, t, y: model(p, t, jnp) - y


def _roughly(rng, p):
    return p * rng.uniform(0.6, 1.6, len(p))


def _gamma_nll(p, sample):
    shape, scale = jnp.exp(p)
    return -jnp.sum((shape - 1) * jnp.log(sample) - sample / scale - gammaln(shape) - shape * p[1])


def _gamma(rng):
    p = rng.uniform(0.5, 8, 2)
    return rounded(rng.gamma(*p, 40)), np.log(p), np.zeros(2)


def _distances(x, *_):
    points = x.reshape(-1, 3)
    i, j = np.triu_indices(len(points), 1)
    return jnp.linalg.norm(points[i] - points[j], axis=1)


def _structure(atoms):
    def draw(rng):
        x = rng.standard_normal(3 * atoms)
        lengths = np.asarray(_distances(x)) * rng.uniform(0.95, 1.05, atoms * (atoms - 1) // 2)
        return rounded(lengths), x, rounded(x + 0.1 * rng.standard_normal(x.size))[0]

    return draw


def _morse(x, lengths):
    decay = jnp.exp(lengths - _distances(x))
    return jnp.sum(decay**2 - 2 * decay)


def _decay_model(p, t, xp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


_decay = _curve(
    _decay_model,
    lambda p: np.linspace(0, 4, 40) / p[1],
    lambda rng: 10 ** rng.uniform([0, -3, 0], [3, 2, 2]),
    _roughly,
)


_parabola = _curve(
    lambda p, t, xp: p[0] + p[1] * t + p[2] * t**2,
    lambda p: np.linspace(-1, 3, 40),
    lambda rng: rng.uniform(1, 10, 3),
    _roughly,
)


def _unlike_sets(curve, count):
    """Curves with nothing in common. The residuals of the last are 3 to 8 decades smaller than the others."""

    def draw(rng):
        data, near, start = zip(*(curve[0](rng) for _ in range(count)), strict=True)
        t, y = np.moveaxis(data, 1, 0)
        smallness = np.r_[np.ones(count - 1), 10 ** -rng.uniform(3, 8)]
        return (*rounded(1 / np.ptp(y, axis=1), smallness), t, y.ravel()), np.ravel(near), np.ravel(start)

    def residual(p, weights, smallness, t, y):
        misfits = jax.vmap(curve[2])(p.reshape(count, -1), t, y.reshape(count, -1))
        return ((weights * smallness)[:, None] * misfits).ravel()

    return Objective(draw, residual=residual, milder=lambda w, smallness, *data: (w, smallness**0, *data))


def _wild_outlier(rng):
    """One datum of a decay is off by 1e5 to 1e32 times the noise, whose size is the first array."""
    (t, y), near, start = _decay[0](rng)
    scale = 0.01 * np.ptp(y)
    y[rng.integers(len(y))] += scale * 10 ** rng.uniform(5, 32)
    return (*rounded(scale), t, *rounded(y)), near, start


def _with_tame_outlier(scale, t, y):
    """Under a linear tail, an outlier pulls as hard from 1,000 times the noise as from any distance."""
    return scale, t, np.minimum(y, np.median(y) + 1000 * scale)


def _polynomial(terms, groups):
    """Polynomials in raw years or kelvins, whose columns are nearly parallel."""

    def draw(rng):
        first, span = rng.choice([(1950, 70), (1850, 170), (273, 50)] if terms == 3 else [(273, 150)])
        (X,) = rounded(np.vander(first + span * np.sort(rng.random(60)), terms))
        (y,) = rounded(np.sin(np.linspace(0, 3, 60)) + 0.1 * rng.standard_normal((groups, 60)))
        near = np.linalg.lstsq(X / X.max(0), y.T)[0].T / X.max(0)
        return (X, y.ravel()), near.ravel(), np.zeros(near.size)

    return Objective(draw, residual=lambda p, X, y: (p.reshape(groups, terms) @ X.T).ravel() - y)


_linear_residual = lambda p, X, y: X @ p - y
_noisy = lambda rng, y: y + 0.1 * rng.standard_normal(len(y))

OBJECTIVES = {
    "trend over years": Objective(_trend, residual=lambda p, t, y: p[0] * t + p[1] - y),
    "regression, 8 raw features": Objective(_regression(100, 8, _noisy), residual=_linear_residual),
    "regression, 30 raw features": Objective(_regression(200, 30, _noisy), residual=_linear_residual),
    "logistic regression": Objective(
        _regression(200, 5, lambda rng, z: rng.random(len(z)) < 1 / (1 + np.exp(-z))),
        lambda p, X, y: jnp.sum(jax.nn.softplus(X @ p) - y * (X @ p)),
    ),
    "gamma likelihood": Objective(_gamma, _gamma_nll),
    "peak": Objective(
        *_curve(
            lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
            lambda p: p[1] + p[2] * np.linspace(-4, 4, 60),
            lambda rng: np.array(
                [rng.uniform(1, 100), rng.uniform(1, 600), rng.uniform(0.5, 5), rng.uniform(1, 5)]
            ),
            lambda rng, p: np.where(
                np.arange(4) == 1, p[1] + p[2] * rng.uniform(-0.5, 0.5), _roughly(rng, p)
            ),
        )
    ),
    "decay": Objective(*_decay),
    "springs": Objective(
        _structure(5), lambda x, L: jnp.sum((_distances(x) - L) ** 2), invariants=_distances
    ),
    "Poisson regression": Objective(
        _regression(200, 20, lambda rng, z: rng.poisson(np.exp(z))),
        lambda p, X, y: jnp.sum(jnp.exp(X @ p) - y * (X @ p)),
        held_out=True,
    ),
    "dose and response": Objective(
        *_curve(
            lambda p, t, xp: p[0] + p[1] / (1 + xp.exp(p[3] * xp.log(p[2] / t))),
            lambda p: p[2] * np.logspace(-2, 2, 30),
            lambda rng: np.array([*rng.uniform(5, 100, 2), 10 ** rng.uniform(-3, 3), rng.uniform(0.8, 2)]),
            _roughly,
        ),
        held_out=True,
    ),
    "Morse cluster": Objective(_structure(7), _morse, invariants=_distances, held_out=True),
}
# Fits in which one number, the value or the norm of a residual, hides some of the parameters.
HARD_FITS = {
    "2 decays in unlike units": _unlike_sets(_decay, 2),
    "44 parabolas in unlike units": _unlike_sets(_parabola, 44),
    "wild outlier": SoftL1(
        _wild_outlier, residual=lambda p, scale, t, y: _decay_model(p, t, jnp) - y, milder=_with_tame_outlier
    ),
    "cubic in kelvins": _polynomial(4, 1),
    "12 parabolas in years": _polynomial(3, 12),
}

# Every linear system has this many unknowns, so that a solver compiles once for all.
SIZE = 128


class Linear(NamedTuple):
    """A family of systems. `draw(rng)` gives `A` and `b`. `x` counts only up to the null space of `A`."""

    draw: Callable
    held_out: bool = False


def _laplacian(edges, weights):
    incidence = sp.coo_array(
        (np.tile([1.0, -1.0], len(edges)), (np.arange(2 * len(edges)) // 2, np.ravel(edges))),
        (len(edges), SIZE),
    )
    return (incidence.T @ sp.diags_array(weights) @ incidence).toarray()


def _grid(rng):
    """Diffusion on 16 × 8 nodes with whole conductivities, which round exactly; and its two short sides."""
    nodes = np.arange(SIZE).reshape(16, 8)
    edges = np.vstack(
        [np.c_[nodes[1:].ravel(), nodes[:-1].ravel()], np.c_[nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]]
    )
    return _laplacian(edges, rng.integers(1, 10, len(edges)).astype(float)), np.r_[nodes[0], nodes[-1]]


def _truss(rng):
    """Bars between the neighbours of 8 × 8 nodes, diagonals included; and the unknowns of one side."""
    points, A = np.indices((8, 8)).reshape(2, -1).T, np.zeros((SIZE, SIZE))
    for i, j in zip(*np.triu_indices(64, 1), strict=True):
        if np.abs(along := points[i] - points[j]).max() == 1:
            stretch = np.zeros(SIZE)
            stretch[2 * i : 2 * i + 2], stretch[2 * j : 2 * j + 2] = along, -along
            A += rng.integers(1, 10) * np.outer(stretch, stretch)
    return A, np.arange(16)


def _with_boundary(body, way):
    def draw(rng):
        (A, fixed), b = body(rng), rng.standard_normal(SIZE)
        if way == "free":
            return A, A @ rng.integers(-9, 10, SIZE)
        if way == "penalty":
            penalty = 10 ** rng.uniform(6, 20)
            A[fixed, fixed] += penalty
            b[fixed] *= penalty
            return rounded(A, b)
        A[fixed], b[fixed] = 0, 0
        A[:, fixed] *= way == "replaced rows"
        A[fixed, fixed] = 1
        return rounded(A, b)

    return draw


def _graph(rng):
    edges = rng.integers(0, SIZE, (SIZE, 2))
    A = _laplacian(edges[edges[:, 0] != edges[:, 1]], np.ones(np.sum(edges[:, 0] != edges[:, 1])))
    return A, A @ rng.integers(-9, 10, SIZE)


def _kernel(rng):
    t = np.sort(rng.uniform(0, 10, SIZE))
    K = np.exp(-((t[:, None] - t) ** 2) / rng.uniform(0.1, 4)) + 10 ** rng.uniform(-2, 0) * np.eye(SIZE)
    return rounded(K, np.sin(t) + 0.1 * rng.standard_normal(SIZE))


SYSTEMS = {
    **{
        f"diffusion, {way}": Linear(_with_boundary(_grid, way))
        for way in ("eliminated", "penalty", "replaced rows", "free")
    },
    "graph": Linear(_graph),
    **{f"truss, {way}": Linear(_with_boundary(_truss, way), True) for way in ("eliminated", "penalty")},
    "kernel": Linear(_kernel, True),
}
