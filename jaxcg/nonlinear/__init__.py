"""Minimisers: `minimize`, `least_squares` and one file per method."""
