"""Operators on a grid: their coefficients, read from a matrix or from a function."""
