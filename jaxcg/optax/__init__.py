"""Conjugate-gradient methods as optax transforms."""
