"""What a program holds: its loops, its passes through a function, and its kernels."""

import re

import jax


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
