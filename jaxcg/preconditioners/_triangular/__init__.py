"""Triangular factors: their order, their computation, and solves with them."""
