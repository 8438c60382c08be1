"""The systems of equations of Moré, Garbow and Hillstrom (1981), at the sizes that MINPACK was tested on.

Each takes `x` and the array module, NumPy or `jax.numpy`.
"""

import numpy as np


def rosenbrock(x, xp):
    return xp.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x, xp):
    a, b, c, d = x
    return xp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x, xp):
    return xp.stack([1e4 * x[0] * x[1] - 1, xp.exp(-x[0]) + xp.exp(-x[1]) - 1.0001])


def wood(x, xp):
    a, b, c, d = x
    first = [-200 * a * (b - a**2) - (1 - a), 200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1)]
    second = [-180 * c * (d - c**2) - (1 - c), 180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1)]
    return xp.stack(first + second)


def helical_valley(x, xp):
    turns = xp.arctan(x[1] / x[0]) / (2 * np.pi) + xp.where(x[0].real < 0, 0.5, 0)
    return xp.stack([10 * (x[2] - 10 * turns), 10 * (xp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def watson(x, xp):
    """The gradient of half of Watson's sum of squares."""
    t, j = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    powers, slopes, last = t**j, j * t ** (j - 1.0), x[1] - x[0] ** 2 - 1
    values = powers @ x
    fit = (slopes @ x - values**2 - 1) @ (slopes - 2 * values[:, None] * powers)
    return fit + (j == 0) * x[0] * (1 - 2 * last) + (j == 1) * last


def chebyquad(x, xp):
    before, T, means = xp.ones_like(x), 2 * x - 1, []
    for i in range(1, len(x) + 1):
        means.append(T.mean() + (0 if i % 2 else 1 / (i**2 - 1)))
        before, T = T, 2 * (2 * x - 1) * T - before
    return xp.stack(means)


def brown_almost_linear(x, xp):
    return xp.append(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


def _mesh(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x, xp):
    t, padded = _mesh(len(x)), xp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x, xp):
    t = _mesh(len(x))
    return x + t[0] / 2 * (np.minimum.outer(t, t) - np.outer(t, t)) @ (x + t + 1) ** 3


def trigonometric(x, xp):
    return len(x) - xp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - xp.cos(x)) - xp.sin(x)


def variably_dimensioned(x, xp):
    total = (j := np.arange(1.0, len(x) + 1)) @ (x - 1)
    return x - 1 + j * total * (1 + 2 * total**2)


def broyden_tridiagonal(x, xp):
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x, xp):
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


# Each function with its usual start. Chebyquad has no root for eight unknowns.
PROBLEMS = [
    (rosenbrock, np.array([-1.2, 1])),
    (powell_singular, np.array([3.0, -1, 0, 1])),
    (powell_badly_scaled, np.array([0.0, 1])),
    (wood, np.array([-3.0, -1, -3, -1])),
    (helical_valley, np.array([-1.0, 0, 0])),
    *((watson, np.zeros(n)) for n in (6, 9)),
    *((chebyquad, _mesh(n)) for n in (5, 6, 7, 8, 9)),
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (boundary_value, _mesh(10) * (_mesh(10) - 1)),
    *((integral_equation, _mesh(n) * (_mesh(n) - 1)) for n in (1, 10)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def farther(start, factor):
    """Return `factor` times the start. As in MINPACK, a start of zero becomes the factor itself."""
    return factor * start if start.any() or factor == 1 else np.full_like(start, factor)
