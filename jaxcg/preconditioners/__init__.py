"""Preconditioners: each applies an approximate inverse."""
