"""What an iteration on a partitioned matrix sends and holds, read from the compiled program.

JAX_NUM_CPU_DEVICES=8 python -m benchmarks.communication
"""

import collections
import math
import re

import jax
import numpy as np

import jaxcg
from benchmarks.systems import poisson

SCOPE = "/cg_iteration/"
COLLECTIVE = r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+?)(?:-start)?\("


def hot_loop(compiled):
    """Return the text of the computations that hold an iteration's operations."""
    # What XLA hoists out of the loop keeps its name, but stands beside the loop itself.
    encloses = lambda part: any(" while(" in line and SCOPE not in line for line in part.splitlines())
    return "\n".join(
        part for part in compiled.as_text().split("\n}\n") if SCOPE in part and not encloses(part)
    )


def collectives(compiled):
    """Return for each kind of collective in an iteration the bytes that one device receives from each."""
    found = collections.defaultdict(list)
    for types, kind in re.findall(COLLECTIVE, hot_loop(compiled)):
        shapes = re.findall(r"[a-z](\d+)\[([\d,]*)\]", types)
        found[kind].append(
            sum(int(bits) // 8 * math.prod(map(int, filter(None, dims.split(",")))) for bits, dims in shapes)
        )
    return dict(found)


def compile_solve(op, M, b, **options):
    solve = jax.jit(lambda op, M, b: jaxcg.cg(op, b, M=M, rtol=1e-10, **options))
    return solve.lower(op, M, b).compile()


def bytes_per_device(compiled):
    memory = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def main():
    from benchmarks.harness import report

    if jax.device_count() == 1:
        return print("Skipped: there is one device. Set JAX_NUM_CPU_DEVICES=8.")
    A, rows = poisson(64, 64, 64), []
    for count in (2**k for k in range(int(math.log2(jax.device_count())) + 1)):
        mesh = jax.make_mesh((count,), ("rows",), devices=jax.devices()[:count])
        op = jaxcg.operators.partition(A, mesh)
        b, M = jax.device_put(np.ones(A.shape[0]), op.sharding), jaxcg.preconditioners.jacobi(op)
        for single in (False, True)[: 1 + (count == jax.device_count())]:
            compiled = compile_solve(op, M, b, single_reduction=single)
            sent = collectives(compiled)
            sums, halos = sent.get("all-reduce", []), sent.get("collective-permute", [])
            rows.append(
                [
                    count,
                    single,
                    len(sums),
                    sum(sums),
                    len(halos),
                    sum(halos),
                    bytes_per_device(compiled) / 1e6,
                ]
            )
    header = ["devices", "single_reduction", "all-reduces", "their bytes", "halo messages", "their bytes"]
    report("Communication on Poisson 64³ with Jacobi", [*header, "MB per device"], rows)


if __name__ == "__main__":
    main()
