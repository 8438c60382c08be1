"""CUTEst's unconstrained problems as ported by sif2jax, the peers' baselines, and the rule for "solved"."""

import contextlib
import csv
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.harness import BASELINES

BUDGET = 20_000
BASELINE_FILE = BASELINES / "cutest.tsv"


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray


class Run(NamedTuple):
    solved: bool
    work: float
    value: float

    def __str__(self):
        return f"{self.work:.0f}{'' if self.solved else ' (failed)'} at {self.value:.6g}"


def missing():
    """Return why the problems cannot be run, or None."""
    if importlib.util.find_spec("sif2jax") is None:
        return "Skipped: `pip install sif2jax` for the CUTEst problems."
    return None if BASELINE_FILE.exists() else "Skipped: set JAXCG_DATA to the folder of reference data."


@functools.cache
def problems():
    """Return the problems by name."""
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
    return info.gradient_evaluations + info.hvp_evaluations + info.value_evaluations / 3


def baselines():
    """Return `{solver: {problem: Run}}`. The JAX peers' work was not recorded, and is NaN."""
    runs = {}
    with BASELINE_FILE.open() as file:
        for row in csv.DictReader(file, delimiter="\t"):
            run = Run(row["solved"] == "1", float(row["work"] or "nan"), float(row["value"]))
            runs.setdefault(row["solver"], {})[row["problem"]] = run
    return runs


@functools.cache
def peer_tools(name="cutest_peers"):
    """Import the script that made a baseline file, so that the peers run exactly as they did there."""
    spec = importlib.util.spec_from_file_location(name, BASELINES.parent / "tools" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def run_peer(solver, problem, gradient, tol=None):
    """Run a host solver of the baseline file, on the jitted `value_and_grad` given as `gradient`."""
    tools = peer_tools()
    hvp = jax.jit(lambda x, v: jax.jvp(jax.grad(problem.fun), (x,), (v,))[1])
    oracle = tools.Oracle((jax.jit(problem.fun), gradient, hvp), tol or tolerance(gradient(problem.x0)[1]))
    with contextlib.suppress(tools.Stop, ValueError, FloatingPointError):
        tools.HOST[solver](oracle, problem.x0)
    return Run(oracle.solved, oracle.work, float(oracle.best))
