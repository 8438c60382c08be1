"""Draw the README's chart from the table in the manual: `python docs/figures/time_to_solution.py`."""

from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
SOLVERS = {
    "auto ms": ("jaxcg, M='auto'", "o"),
    "jax.scipy ms": ("jax.scipy with Jacobi", "s"),
    "SciPy ms": ("SciPy with Jacobi", "^"),
    "LU ms": ("SuperLU, already factorised", "x"),
}


def times():
    text = (HERE.parent / "benchmarks" / "preconditioners.md").read_text()
    table = next(block for block in text.split("\n\n") if "| auto ms |" in block)
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    return sorted(
        (dict(zip(header, row, strict=True)) for row in rows), key=lambda r: float(r["jax.scipy ms"])
    )


def main():
    rows = times()
    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for column, (label, marker) in SOLVERS.items():
        ax.semilogy([r["Matrix"] for r in rows], [float(r[column]) for r in rows], marker, label=label)
    ax.set(ylabel="milliseconds", title="Time to a relative residual of 1e-8, after set-up and compilation")
    ax.tick_params(axis="x", rotation=60, labelsize=8)
    ax.grid(axis="y", alpha=0.3)
    ax.legend(fontsize=9)
    figure.savefig(HERE / "time-to-solution.png", dpi=100)


if __name__ == "__main__":
    main()
