"""First calls and the size of programs: the figures of `docs/benchmarks/compilation.md`."""
