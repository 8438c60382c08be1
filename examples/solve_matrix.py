"""Solve a positive definite system from a Matrix Market file.

    python examples/solve_matrix.py FILE [--rtol 1e-8] [--maxiter N] [--preconditioner auto]

The file may be compressed by gzip or bzip2. The right-hand side is `A x` for a fixed random `x`.
"""

import argparse
import bz2
import codecs
import gzip
import io
import re
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp

import jaxcg

NUMBERS_IN_A_VALUE = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
MIRRORS = {"general": None, "symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
PRECONDITIONERS = {
    name: getattr(jaxcg.preconditioners, name) for name in ("auto", "jacobi", "fsai", "multigrid")
}


class Refusal(Exception):
    """A reason, in one line, why the file has no solution to show."""


def read_text(path):
    """Return the contents of a file, whatever its name, compression, byte-order mark and line ends."""
    try:
        raw = Path(path).read_bytes()
        for magic, module in (b"\x1f\x8b", gzip), (b"BZh", bz2):
            raw = module.decompress(raw) if raw.startswith(magic) else raw
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise Refusal(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only a comment can hold anything but ASCII, so its code page does not matter.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def read_matrix(path):
    """Read a Matrix Market file. `scipy.io.mmread` refuses comments among the entries, and reads 1,5 as 1."""
    text = read_text(path)
    banner = re.match(r"\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(\S+)\s+(\S+)", text, re.IGNORECASE)
    layout, field, symmetry = map(str.lower, banner.groups()) if banner else (None, None, None)
    if field not in NUMBERS_IN_A_VALUE or symmetry not in MIRRORS or (layout, field) == ("array", "pattern"):
        raise Refusal("lacks a first line such as '%%MatrixMarket matrix coordinate real symmetric'.")
    sparse = layout == "coordinate"
    size_line = re.search(r"^[ \t]*([^%\s][^%\n]*).*", text, re.MULTILINE)
    sizes = size_line[1].split() if size_line else []
    if len(sizes) != 2 + sparse or not all(word.isdecimal() for word in sizes):
        raise Refusal(
            f"lacks a line with the numbers of rows{', columns and entries' if sparse else ' and columns'}."
        )
    n, width, *declared = map(int, sizes)
    if n != width or n == 0:
        raise Refusal(f"is {n} x {width}, but must be square and not empty.")

    table = read_table(text, size_line.end(), 2 * sparse + NUMBERS_IN_A_VALUE[field])
    skew = symmetry == "skew-symmetric"
    expected = declared[0] if sparse else n * n if symmetry == "general" else n * (n + 1) // 2 - skew * n
    if len(table) != expected:
        raise Refusal(f"declares {expected} entries, but has {len(table)}.")
    if len(table) < n:
        raise Refusal(f"is not positive definite: {len(table)} entries cannot fill a diagonal of {n}.")
    if sparse:
        indices = table[:, :2]
        if (bad := np.any(~((indices >= 1) & (indices <= n) & (indices == np.floor(indices))), axis=1)).any():
            i, j = indices[np.argmax(bad)]
            raise Refusal(f"has an entry at ({i:g}, {j:g}), but indices are whole numbers from 1 to {n}.")
        rows, columns = indices.T.astype(int) - 1
    else:
        columns, rows = np.divmod(np.arange(n * n), n) if symmetry == "general" else np.triu_indices(n, skew)
    values = table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1]
    A = sp.csr_array((np.ones(len(table)) if field == "pattern" else values, (rows, columns)), (n, n))
    if symmetry == "general":
        return A
    off_diagonal = sp.tril(A, -1) + sp.triu(A, 1)
    if (off_diagonal != 0).multiply(off_diagonal.T != 0).nnz:
        raise Refusal(f"is declared {symmetry}, but stores both triangles. Declare it general, or drop one.")
    mirrored = sp.csr_array(off_diagonal.T)
    mirrored.data = MIRRORS[symmetry](mirrored.data)
    return A + mirrored


def read_table(text, start, width):
    """Return the numbers from `start` on, of which each line must have `width`."""
    # Fortran writes the exponent of a double with a D.
    numbers = text[start:].replace("D", "e").replace("d", "e")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(io.StringIO(numbers), comments="%", ndmin=2)
        if table.shape[1] == width or not table.size:
            return table
    except ValueError:
        pass
    pairs = zip(numbers.split("\n"), text[start:].split("\n"), strict=True)
    for number, (line, original) in enumerate(pairs, text.count("\n", 0, start) + 1):
        words = line.partition("%")[0].split()
        if words and (len(words) != width or not all(map(is_number, words))):
            raise Refusal(f"needs {width} numbers in line {number}, but has {original.strip()[:40]!r}.")
    raise Refusal("has entries that are not numbers.")


def is_number(word):
    try:
        float(word)
    except ValueError:
        return False
    return True


def check(A):
    """Refuse what the entries show to be unsolvable. Rows are counted from 1, as in the file."""
    if not np.isfinite(A.data).all():
        raise Refusal("has an entry that is not finite.")
    diagonal = A.diagonal().real
    if diagonal.min() <= 0:
        row = np.argmin(diagonal)
        raise Refusal(f"is not positive definite: diagonal entry {row + 1} is {A[row, row]:g}.")
    gap, root = abs(A - A.conj().T).tocoo(), np.sqrt(diagonal)
    if (bad := np.flatnonzero(gap.data > 1e-6 * root[gap.row] * root[gap.col])).size:
        i, j = gap.row[bad[0]], gap.col[bad[0]]
        if i == j:
            raise Refusal(
                f"is not positive definite: diagonal entry {i + 1} is {A[i, i]:g}, which is not real."
            )
        raise Refusal(
            f"is not symmetric (Hermitian), so not positive definite: entry ({i + 1}, {j + 1}) is "
            f"{A[i, j]:g}, so ({j + 1}, {i + 1}) must be {np.conj(A[i, j]):g}, but is {A[j, i]:g}."
        )


def solve(path, rtol=1e-8, maxiter=None, preconditioner="auto"):
    """Return the report on a file, or raise `Refusal`."""
    A = read_matrix(path)
    check(A)
    noise = np.random.default_rng(0).standard_normal(A.shape[0])
    b = A @ noise
    with jax.enable_x64():
        try:
            op, M = jaxcg.as_operator(A), PRECONDITIONERS[preconditioner](A)
            x, info = jaxcg.cg(op, b, M=M, rtol=rtol, maxiter=maxiter)
        except ValueError as error:
            raise Refusal(f"was not solved: {error}") from None
        status, iterations = jaxcg.Status(int(info.status)), int(info.iterations)
        residual = np.linalg.norm(b - A @ np.asarray(x)) / np.linalg.norm(b)
        figures = f"{status.name} after {iterations} iterations, relative residual {residual:.2e}"
        if status == jaxcg.Status.NOT_POSITIVE_DEFINITE:
            raise Refusal(f"is not positive definite: {figures}.")
        if status != jaxcg.Status.CONVERGED:
            raise Refusal(f"was not solved: {figures}. Raise --rtol or --maxiter.")
        # Even a singular matrix can solve for `A @ noise`. But of noise itself a share of about 1/√n lies in
        # the null space, and no `x` removes that from the residual.
        probe = np.sqrt(A.diagonal().real) * noise
        if not jaxcg.cg(op, probe.astype(b.dtype), M=M, rtol=0.003 / len(b) ** 0.5)[1].converged:
            raise Refusal(
                "is not positive definite: it is singular or indefinite, as far as float64 can tell."
            )
    return (
        f"matrix: {A.shape[0]} x {A.shape[1]}, {A.count_nonzero()} nonzeros\nstatus: {status.name}\n"
        f"iterations: {iterations}\nrelative residual: {residual:.2e}"
    )


def command(arguments=None):
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", metavar="FILE", help="a Matrix Market file, compressed or not")
    parser.add_argument("--rtol", type=float, default=1e-8, help="the relative residual to reach")
    parser.add_argument("--maxiter", type=int, help="ten times the size by default")
    parser.add_argument("--preconditioner", default="auto", choices=PRECONDITIONERS)
    options = parser.parse_args(arguments)
    try:
        print(solve(**vars(options)))
    except Refusal as refusal:
        print(f"error: {options.path} {refusal}", file=sys.stderr)
        return 1
    return 0


def main(small=False):
    """Write a diffusion problem to a file, and solve it from there."""
    n = 8 if small else 100
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(path := Path(folder, "diffusion.mtx"), sp.kronsum(line, line), symmetry="symmetric")
        assert command([str(path)]) == 0


if __name__ == "__main__":
    sys.exit(command())
