"""The example that solves a Matrix Market file."""

import bz2
import gzip
import io
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from examples import solve_matrix
from tests.support import ROOT, path_laplacian, tridiagonal

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
FILE = BANNER + "% größe\n3 3 5\n1 1 2\n2 1 -1\n2 2 2.0\n3 2 -1e0\n3 3 2\n"


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        (path := tmp_path / "matrix.mtx").write_bytes(
            contents if isinstance(contents, bytes) else contents.encode()
        )
        return str(path)

    return save


def written(A, **options):
    scipy.io.mmwrite(buffer := io.BytesIO(), A, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "contents",
    [
        gzip.compress(FILE.encode()),
        bz2.compress(FILE.encode()),
        *(FILE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        *(FILE.replace("\n", end) for end in ("\r\n", "\r", "\n\n  \n", "\n% note\n", " % note\n\t")),
        FILE.replace(" ", "\t").upper().rstrip(),
        FILE.replace("-1e0", "-0.1D+01"),
        FILE.replace("2 1 -1", "1 2 -1"),
        FILE.replace("3 3 5", "3 3 6").replace("3 3 2", "3 3 1.5\n3 3 0.5"),
    ],
    ids=lambda _: "",
)
def test_spellings_of_one_matrix(saved, contents):
    np.testing.assert_array_equal(solve_matrix.read_matrix(saved(contents)).toarray(), tridiagonal(3))


@pytest.mark.parametrize("container", [np.array, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
def test_reads_what_scipy_writes(saved, container, symmetry):
    G = np.arange(16).reshape(4, 4) ** 2
    A = {"general": G, "symmetric": G + G.T + 0.5, "hermitian": G + G.T + 1j * (G - G.T)}.get(
        symmetry, G - G.T
    )
    path = saved(written(container(A), symmetry=symmetry))
    np.testing.assert_array_equal(solve_matrix.read_matrix(path).toarray(), A)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint32, np.uint64, np.int32, np.float32, np.complex64])
def test_reads_each_dtype(saved, dtype):
    for container in np.array, sp.coo_array:
        path = saved(written(container(np.diag([1, 2, 3]).astype(dtype))))
        np.testing.assert_array_equal(solve_matrix.read_matrix(path).toarray(), np.diag([1, 2, 3]))


def test_a_pattern_holds_ones(saved):
    path = saved(BANNER.replace("real", "pattern") + "2 2 2\n1 1\n2 2\n")
    np.testing.assert_array_equal(solve_matrix.read_matrix(path).toarray(), np.eye(2))


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "lacks a first line"),
        (bytes(range(256)), "lacks a first line"),
        (gzip.compress(FILE.encode())[:30], "cannot be read"),
        (BANNER, "lacks a line with the numbers"),
        (FILE.replace("3 3 5", "3 4 5"), "must be square"),
        (FILE.replace("3 3 5", "3 3 6"), "declares 6 entries, but has 5"),
        (FILE.replace("3 3 5", "10000000000000 10000000000000 5"), "cannot fill a diagonal"),
        (FILE.replace("2.0", "2,5"), "in line 6, but has '2 2 2,5'"),
        (FILE.replace("2 1 -1", "2 0 -1"), "entry at (2, 0)"),
        (FILE.replace("3 2 -1", "1 2 -1"), "both triangles"),
        (FILE.replace("2.0", "nan"), "not finite"),
        (FILE.replace("2.0", "-2"), "diagonal entry 2 is -2"),
        (written(np.diag([1, 1 + 1j]), symmetry="general"), "entry 2 is 1+1j, which is not real"),
        (FILE.replace("symmetric", "general"), "not symmetric"),
        (written(sp.coo_array(tridiagonal(20) - 0.03 * np.eye(20))), "not positive definite"),
        (written(sp.coo_array(path_laplacian(20))), "not positive definite"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_refusal_is_one_line(saved, capsys, contents, words):
    assert solve_matrix.command([saved(contents)]) == 1
    out, err = capsys.readouterr()
    assert not out and words in err and err.count("\n") == 1


def test_from_a_shell_in_an_ascii_locale(saved):
    command = [
        sys.executable,
        ROOT / "examples" / "solve_matrix.py",
        saved(FILE),
        "--preconditioner",
        "jacobi",
    ]
    environment = os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii"}
    lines = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[1:3] == ["status: CONVERGED", "iterations: 3"] and float(lines[3].split()[-1]) < 1e-8
