"""Minimisers, fits and optax optimisers: the figures of `docs/benchmarks/optimisation.md`."""
