"""Design loops, stencils and sparse Newton methods: the figures of `docs/benchmarks/simulation.md`."""
