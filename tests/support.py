"""Systems, data and probes that several test files share."""

import contextlib
import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcg
from benchmarks.systems import DATA
from jaxcg.core import jaxprs

ROOT = Path(__file__).parent.parent
BASELINES = DATA.parent / "baselines"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="set JAXCG_DATA to the folder of reference data")

READS_JAXPRS = jaxprs._Listing is not None
reuses_programs = pytest.mark.skipif(not READS_JAXPRS, reason="every program is compiled anew")


def near_rounding(test):
    """Mark a test that depends on rounding or overflow: it runs in float32, and is compiled as users' are."""
    return pytest.mark.float32(pytest.mark.optimised(test))


def in_float32(*values, **options):
    """Mark one case of a test in the same way."""
    return pytest.param(*values, marks=[pytest.mark.float32, pytest.mark.optimised], **options)


A2 = np.array([[4.0, 1.0], [1.0, 3.0]])
B2 = np.array([1.0, 2.0])
X2 = np.array([1.0, 7.0]) / 11


def tridiagonal(n, dtype=float):
    """The matrix (-1, 2, -1)."""
    return (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype(dtype)


def with_spectrum(eigenvalues, seed=0, complex_valued=False):
    """A Hermitian matrix with these eigenvalues and random eigenvectors."""
    rng, n = np.random.default_rng(seed), len(eigenvalues)
    G = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if complex_valued else 0)
    Q = np.linalg.qr(G)[0]
    A = (Q * np.asarray(eigenvalues)) @ Q.conj().T
    return (A + A.conj().T) / 2


@contextlib.contextmanager
def compilations():
    """Yield a list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        # The check for leaks turns JAX's own caches off, and `make test-fallback` ours.
        if (
            event.endswith("backend_compile_duration")
            and READS_JAXPRS
            and not jax.config.jax_check_tracer_leaks
        ):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def every_check_on(nans=True):
    with jax.debug_nans(nans), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@contextlib.contextmanager
def leak_checks():
    """JAX's check searches the heap after each trace. Hide from it what earlier tests have left there."""
    gc.collect()
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def assert_lowers_for_accelerators(fun, *args):
    """Call it with 64-bit types enabled, so that one which slips in is seen."""
    text = jax.export.export(jax.jit(fun), platforms=["cuda", "rocm", "tpu"])(*args).mlir_module()
    assert "callback" not in text
    assert not re.search(r"xf64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def flax_nnx():
    """Import Flax's NNX, or skip the test. Flax uses private names of JAX, and may lag behind it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def negated_gradient(value):
    """The same value with a derivative of the wrong sign. A `custom_jvp` would compile at every call."""
    return 2 * jax.lax.stop_gradient(value) - value


def path_laplacian(n):
    """The Laplacian of a path: singular, with the constants as its null space."""
    A = tridiagonal(n)
    A[0, 0] = A[-1, -1] = 1
    return A


def scaled_system():
    """`1e4 T_20` in float32, its Jacobi preconditioner, and the solution for a `b` of ones."""
    A, i = 1e4 * tridiagonal(20, np.float32), np.arange(1, 21)
    return A, jaxcg.preconditioners.jacobi(A), i * (21 - i) / 2e4


def run_on_eight_devices(*pytest_arguments):
    """Run tests in a process that has eight CPU devices, and fail with its report if they fail."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        *pytest_arguments,
    ]
    if not jax.config.values["jax_disable_most_optimizations"]:
        command.append("--optimise-all")
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "8"}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-20_000:] + result.stderr[-5_000:]
