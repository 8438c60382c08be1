"""The linear systems that benchmarks and tests share. Importing this changes no JAX setting."""

import csv
import functools
import importlib
import os
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse as sp

DATA = Path(os.environ.get("JAXCG_DATA", Path(__file__).parents[2] / "shared" / "data"))
TOOLS = DATA.parent / "tools"
NO_DATA = "Skipped the SuiteSparse matrices: set JAXCG_DATA to the folder of reference data."


def matrix_names():
    """The SuiteSparse matrices at hand; none without the data."""
    return sorted(path.name.split(".")[0] for path in (DATA / "matrices").glob("*.mtx.gz"))


def matrix(name):
    return sp.csr_array(scipy.io.mmread(DATA / "matrices" / f"{name}.mtx.gz", spmatrix=False))


def baseline_iterations(name, preconditioner):
    """SciPy's iterations to a true residual of 1e-8 for `right_hand_side`; None if it never gets there."""
    with open(DATA.parent / "baselines" / "linear.tsv") as file:
        (row,) = (row for row in csv.DictReader(file, delimiter="\t") if row["matrix"] == name)
    return int(row[preconditioner]) if row[preconditioner] else None


def poisson(*grid):
    """The Laplacian with zero boundary values on a grid such as `(512, 512)` or `(9, 9, 9)`."""
    lines = [sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in reversed(grid)]
    return sp.csr_array(functools.reduce(functools.partial(sp.kronsum, format="csr"), lines))


def right_hand_side(A):
    return A @ np.random.default_rng(0).standard_normal(A.shape[1])


def relative_residual(A, x, b):
    """`‖b - A x‖ / ‖b‖`, recomputed on the host in double precision."""
    x = np.asarray(x)
    return float(np.linalg.norm(b - A @ x.astype(np.result_type(x, float))) / np.linalg.norm(b))


def laplacian(u):
    """`poisson` in two dimensions, as a function."""
    padded = jnp.pad(u, 1)
    return 4 * u - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def reference_tool(name):
    """Import one of the scripts that come with the reference data."""
    if str(TOOLS) not in sys.path:
        sys.path.append(str(TOOLS))
    return importlib.import_module(name)
