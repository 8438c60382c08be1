"""What the programs of the first call hold, beside the peers': `python -m benchmarks.program_size`."""

import re

import jax

import jaxcg
from benchmarks import first_call
from benchmarks.harness import report


def marked(fun):
    """Return `fun` after an identity that each pass through it, in either mode, leaves in the program."""
    return lambda x, *args: fun(jax.lax.reduce_precision(x, 8, 23), *args)


def occurrences(text, operation):
    """Count an operation in a StableHLO module, as if every call were inlined."""
    bodies = dict(re.findall(r"func\.func \w+ @([^(]+)\((.*?)(?=func\.func |\Z)", text, re.DOTALL))

    def count(name):
        calls = re.findall(r"\bcall @([^(]+)\(", bodies[name])
        return bodies[name].count(f"stablehlo.{operation}") + sum(map(count, calls))

    return count("main")


def size(fun, args):
    lowered = jax.jit(fun).lower(*args)
    counts = [occurrences(lowered.as_text(), operation) for operation in ("while", "reduce_precision")]
    return [*counts, lowered.compile().as_text().count(" fusion(")]


def main():
    for name in "laplacian", "rosenbrock", "misfit":
        setattr(first_call, name, marked(getattr(first_call, name)))
    plain = next(iter(first_call.CALLS.values()))
    with_rtol = plain[0], lambda b: jaxcg.cg(first_call.laplacian, b, rtol=1e-5)[0], *plain[2:]
    rows = []
    for name, (_, ours, peer, args) in ({"`cg` with an `rtol`": with_rtol} | first_call.CALLS).items():
        rows.append([name, *(f"{a} / {b}" for a, b in zip(size(ours, args), size(peer, args), strict=True))])
    report("Program size", ["jaxcg / peer", "Loops", "Passes through the function", "Kernels"], rows)


if __name__ == "__main__":
    with jax.enable_x64(False):
        main()
