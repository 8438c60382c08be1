"""Timing and reporting for every benchmark. Importing it switches JAX to float64."""

import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy

from benchmarks.systems import DATA

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent
BASELINES = DATA.parent / "baselines"
RESULTS = ROOT / "benchmarks" / "results"


def timed(run):
    """Return the result of `run()`, once it is ready, and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def race(contenders, repeats=5):
    """Run the named functions in turns, after a warm-up. Return their results and their median seconds."""
    results = {name: timed(run)[0] for name, run in contenders.items()}
    rounds = [{name: timed(run)[1] for name, run in contenders.items()} for _ in range(repeats)]
    return results, {name: statistics.median(times[name] for times in rounds) for name in contenders}


def in_a_new_process(module, call):
    """Return the value of `call`, an expression in the names of the benchmark `module`."""
    code = f"import json; from benchmarks.{module} import *; print(json.dumps({call}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1])


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def peak_gigabytes():
    """Return the most memory that this process has held."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def hardware():
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} × {device.device_kind} ({device.platform}), {os.cpu_count()} "
        f"{platform.machine()} cores, jax {jax.__version__}, SciPy {scipy.__version__}"
    )


def report(title, header, rows):
    """Print a Markdown table with the hardware that it was measured on, and keep a copy in `results/`."""
    cell = lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    lines = [
        header,
        ["---"] * len(header),
        *([cell(v) if isinstance(v, float) else v for v in r] for r in rows),
    ]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    text = f"## {title}\n\n{hardware()}\n\n{table}\n"
    print(text, flush=True)
    RESULTS.mkdir(exist_ok=True)
    (
        RESULTS / ("-".join("".join(c if c.isalnum() else " " for c in title.lower()).split()) + ".md")
    ).write_text(text)


def report_ratios(title, header, rows):
    """Summarise each column of rows that hold a problem's name and its ratios."""
    names, *columns = zip(*rows, strict=True)
    at = lambda column, index: f"{column[index]:.3g} ({names[index]})"
    summaries = [
        [label, geometric_mean(column), at(column, np.argmin(column)), at(column, np.argmax(column))]
        for label, column in zip(header[1:], columns, strict=True)
    ]
    report(title, [header[0], "Geometric mean", "Least", "Most"], summaries)
