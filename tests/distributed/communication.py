"""What an iteration on a partitioned matrix sends and holds, read from the compiled program."""

import collections
import math
import re

import jax

import jaxcg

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
