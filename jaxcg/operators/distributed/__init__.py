"""Sparse matrices whose rows are shared out among devices."""

from jaxcg.operators.distributed.matrix import Partitioned
from jaxcg.operators.distributed.partition import owned_rows, partition

__all__ = ["Partitioned", "owned_rows", "partition"]
