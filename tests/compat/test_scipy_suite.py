"""SciPy's own tests, from the installed package, with the drop-ins in place of its functions."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

# The manual lists these too.
EXCEPTIONS = {
    "test_cg": "pins SciPy's counts and trial points",
    "test_bfgs": "pins SciPy's counts and trial points",
    "test_ncg_hess": "pins SciPy's counts",
    "test_ncg_hessp": "pins SciPy's counts",
    "test_initial_step_scaling": "pins SciPy's first trial step",
    "test_bfgs_c1": "wants a small `c1` to cost more evaluations, which rounding decides",
    "test_bfgs_infinite": "wants an infinite result",
    "test_bfgs_nan_return": "wants a result of NaN",
}
OTHER_SOLVERS = (
    "coby or constr or powell or nelder or fmin or slsqp or Brute or Global or OptimizeScalar or Workers"
)


def outcomes(folder, selection, *modules):
    """Return the outcome and the name of each test that calls a drop-in."""
    options = ["-q", "-p", "no:cacheprovider", "-p", "tests.compat.in_place_of_scipy", "-k", selection]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTEST_ADDOPTS": ""}
    command = [sys.executable, "-m", "pytest", *options, "--pyargs", *modules]
    report = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout
    return re.findall(r"^DROP-IN (\w+) (?:\w+::)?(\w+)", report, re.MULTILINE)


def test_all_of_scipys_tests_of_cg_pass(tmp_path):
    found = outcomes(
        tmp_path, "cg and not bicg and not cgs", "scipy.sparse.linalg._isolve.tests.test_iterative"
    )
    assert len(found) > 30
    assert [name for outcome, name in found if outcome == "failed"] == []


def test_scipys_tests_of_minimize_pass_but_for_the_listed_ones(tmp_path):
    modules = "scipy.optimize.tests.test_optimize", "scipy.optimize.tests.test_trustregion"
    found = outcomes(tmp_path, f"not ({OTHER_SOLVERS})", *modules)
    assert len(found) > 100
    assert {name for outcome, name in found if outcome == "failed"} <= set(EXCEPTIONS)
