"""Draw the README's chart from the table in the manual: `python docs/figures/design_step.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE = Path(__file__).parent


def main():
    text = (HERE.parent / "benchmarks" / "design-step.md").read_text()
    table = next(block for block in text.split("\n\n") if "| CHOLMOD s |" in block)
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()[2:-2]]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    titles = "Each step: new values and two solves", "The first solve, with set-up and compilation"
    for ax, title, column in zip(axes, titles, (2, 5), strict=True):
        seconds = np.array([row[column].split(" / ") for row in rows], float).T
        for label, own, shift in zip(("jaxcg, two cores", "PETSc, one"), seconds, (-0.2, 0.2), strict=True):
            ax.barh(np.arange(len(rows)) + shift, own, 0.4, label=label)
        ax.set(title=title, xlabel="seconds", yticks=range(len(rows)), yticklabels=[row[0] for row in rows])
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(HERE / "design-step.png", dpi=100)


if __name__ == "__main__":
    main()
