"""Linear solves on given matrices: the figures of `docs/benchmarks/linear.md`."""
