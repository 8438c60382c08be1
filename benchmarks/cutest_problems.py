"""CUTEst's unconstrained problems as ported by sif2jax, the peers' baselines, and the rule for "solved"."""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.harness import BASELINES

BUDGET = 20_000
LARGEST = 10_000
BASELINE_FILE = BASELINES / "cutest.tsv"


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray


class Run(NamedTuple):
    solved: bool
    work: float


def missing():
    """Return why the problems cannot be run, or None."""
    if importlib.util.find_spec("sif2jax") is None:
        return "Skipped: `pip install sif2jax` for the CUTEst problems."
    return None if BASELINE_FILE.exists() else "Skipped: set JAXCG_DATA to the folder of reference data."


@functools.cache
def problems():
    """Return the problems of at most `LARGEST` unknowns, by name."""
    if "sif2jax" not in sys.modules:
        # The package's own import builds every constrained problem as well, which takes two minutes.
        root = importlib.util.find_spec("sif2jax").submodule_search_locations[0]
        for name, path in (("sif2jax", root), ("sif2jax.cutest", f"{root}/cutest")):
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [path]
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    found = {p.name: p for p in module.unconstrained_minimisation_problems}
    return {name: found[name] for name in sorted(found)}


def problem(name):
    p = problems()[name]
    return Problem(name, lambda x: p.objective(x, p.args), np.asarray(p.y0, float))


def tolerance(initial_gradient):
    return max(1e-6, 1e-12 * float(np.abs(initial_gradient).max()))


def work(info):
    """Return gradients + Hessian-vector products + values / 3."""
    return float(info.gradient_evaluations + info.hvp_evaluations + info.value_evaluations / 3)


def baselines():
    """Return `{solver: {problem: Run}}`. The JAX peers' work was not recorded, and is NaN."""
    runs = {}
    with BASELINE_FILE.open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            run = Run(row["solved"] == "1", float(row["work"] or "nan"))
            runs.setdefault(row["solver"], {})[row["problem"]] = run
    return runs
