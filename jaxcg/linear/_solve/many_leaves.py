"""A solve on a pytree of many small leaves, which runs on packed vectors: see `core/leaf_packing.py`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcg.core import tree
from jaxcg.core.leaf_packing import Packing
from jaxcg.core.loop import Watch
from jaxcg.core.staging import Opaque
from jaxcg.core.struct import PyTree, pytree, static
from jaxcg.linear._solve.implicit import solution
from jaxcg.linear._solve.problem import Outcome, Problem


def packed_solution(problem: Problem) -> tuple[PyTree, Outcome]:
    """Return `solution(problem)`, for a recurrence that holds no vectors of its own."""
    system, packing = problem.system, Packing.of(problem.b)
    # Leaves of one working dtype may differ in the precision that they are stored in.
    has_two_precisions = system.low_precision is not None or problem.storage != tree.dtypes(problem.b)
    if packing is None or has_two_precisions or problem.monitors:
        return solution(problem)

    inner, b = system.space.inner, packing.pack(problem.b)
    system = dataclasses.replace(
        system,
        A=_PackedMap(system.A, packing),
        M=None if system.M is None else _PackedMap(system.M, packing),
        space=dataclasses.replace(
            system.space, inner=None if inner is None else _PackedInner(inner, packing)
        ),
        null=None if system.null is None else jax.vmap(packing.pack)(system.null),
    )
    x0 = None if problem.x0 is None else packing.pack(problem.x0)
    watch = _unpacking(problem.watch, packing)
    x, outcome = solution(
        dataclasses.replace(problem, system=system, b=b, x0=x0, storage=tree.dtypes(b), watch=watch)
    )
    if problem.watch.iterates:
        history = outcome.info.history._replace(x=packing.unpack(outcome.info.history.x))
        outcome = outcome._replace(info=dataclasses.replace(outcome.info, history=history))
    return packing.unpack(x), outcome


def _unpacking(watch: Watch, packing: Packing) -> Watch:
    if (callback := watch.callback) is None:
        return watch
    return dataclasses.replace(
        watch, callback=Opaque(lambda x, *more: callback.value(packing.unpack(x), *more))
    )


@pytree
class _PackedMap:
    apply: Callable[[PyTree], PyTree]
    packing: Packing = static()

    def __call__(self, packed: Any) -> Any:
        v = self.packing.unpack(packed)
        return self.packing.pack(tree.cast(self.apply(v), v))


@pytree
class _PackedInner:
    inner: Callable[[PyTree, PyTree], jax.Array]
    packing: Packing = static()

    def __call__(self, u: Any, v: Any) -> jax.Array:
        return self.inner(self.packing.unpack(u), self.packing.unpack(v))
