"""NIST's Statistical Reference Datasets for nonlinear regression. Importing this changes no JAX setting."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.systems import DATA


def _decays(b, t):
    return sum(size * jnp.exp(-rate * t) for size, rate in b.reshape(-1, 2))


def _peaks_on_a_decay(b, t):
    peaks = (
        height * jnp.exp(-(((t - centre) / width) ** 2)) for height, centre, width in b[2:].reshape(2, 3)
    )
    return sum(peaks, _decays(b[:2], t))


def _rational(b, t):
    split = len(b) // 2 + 1
    return sum(c * t**k for k, c in enumerate(b[:split])) / sum(
        (c * t**k for k, c in enumerate(b[split:], 1)), 1
    )


# By the file's name, or by that name without its number.
MODELS = {
    "Chwirut": lambda b, t: jnp.exp(-b[0] * t) / (b[1] + b[2] * t),
    "DanWood": lambda b, t: b[0] * t ** b[1],
    "Eckerle": lambda b, t: b[0] / b[1] * jnp.exp(-(((t - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _peaks_on_a_decay,
    "Kirby": _rational,
    "Lanczos": _decays,
    "MGH09": lambda b, t: b[0] * t * (t + b[1]) / (t * (t + b[2]) + b[3]),
    "Misra1a": lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)),
    "Misra1b": lambda b, t: b[0] * (1 - 1 / (1 + b[1] * t / 2) ** 2),
    "Misra1d": lambda b, t: b[0] * b[1] * t / (1 + b[1] * t),
    "Nelson": lambda b, t, temperature: b[0] - b[1] * t * jnp.exp(-b[2] * temperature),
    "Rat42": lambda b, t: b[0] / (1 + jnp.exp(b[1] - b[2] * t)),
    "Thurber": _rational,
}


class Problem(NamedTuple):
    residual: Callable
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def names():
    """The problems at hand; none without the data."""
    return sorted(path.stem for path in (DATA / "nist").glob("*.dat") if _model(path.stem))


def problem(name):
    header, _, table = (DATA / "nist" / f"{name}.dat").read_text().rpartition("Data:")
    columns = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", header, re.MULTILINE)).T
    y, *predictors = np.loadtxt(table.splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return Problem(lambda b: _model(name)(b, *predictors) - y, columns[:2], *columns[2:4])


def correct_digits(found, certified):
    """Those of the worst parameter, up to the 11 that NIST certifies."""
    error = np.max(np.abs(np.asarray(found) - certified) / np.abs(certified))
    return float(abs(np.log10(np.clip(error, 1e-11, 1)))) if np.isfinite(error) else 0.0


def _model(name):
    return MODELS.get(name) or MODELS.get(name.rstrip("0123456789"))
