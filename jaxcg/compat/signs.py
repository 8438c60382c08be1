"""Negative definite systems, which the originals solve because they never look at a sign."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.struct import PyTree, pytree
from jaxcg.linear._solve.system import System


@pytree
class Signed:
    """An operator times 1 or -1."""

    operator: Any
    sign: jax.Array

    def __call__(self, v: PyTree) -> PyTree:
        return tree.scale(self.sign, self.operator(v))

    @property
    def _entrywise(self) -> bool:
        return getattr(self.operator, "_entrywise", False)

    def _result_type(self, like: PyTree) -> Any:
        return self.operator._result_type(like)


def made_positive(system: System, b: PyTree) -> tuple[System, PyTree]:
    """Negate `A` and `b` if `A` is negative definite, and `M` if it is. It costs one product with each."""
    # Not `b` itself: the solve must stay linear in it.
    frozen, probe = jax.lax.stop_gradient(system), tree.noise(b)
    sign = lambda apply: jnp.where(system.space.dot(probe, apply(probe)) < 0, -1, 1).astype(jnp.float32)
    A = Signed(system.A, sign(frozen.apply))
    M = None if system.M is None else Signed(system.M, sign(frozen.precondition))
    return dataclasses.replace(system, A=A, M=M), tree.scale(A.sign, b)
