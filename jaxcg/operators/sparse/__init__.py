"""Sparse matrices, each stored in the layout that suits its structure."""

from jaxcg.operators.sparse.matrix import Sparse
from jaxcg.operators.sparse.pattern import Pattern

__all__ = ["Pattern", "Sparse"]
