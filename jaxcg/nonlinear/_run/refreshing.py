"""`M="auto"` and `refresh=True`: a preconditioner that follows a solver's matrix as that changes."""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.core import control_flow, tree
from jaxcg.core.devices import set_up_platform
from jaxcg.core.modes import Map
from jaxcg.core.staging import Staged, stage
from jaxcg.core.struct import PyTree, pytree
from jaxcg.nonlinear._run.box import OnFace
from jaxcg.nonlinear._run.parameters import Parameters
from jaxcg.operators import Operator
from jaxcg.operators.derivative import Derivative
from jaxcg.operators.function import Traced
from jaxcg.operators.jacobian import adjoint_of
from jaxcg.operators.probing.detection import NotSparseError
from jaxcg.operators.probing.flat import Flat
from jaxcg.operators.probing.stored import without_tangents
from jaxcg.preconditioners import Preconditioner
from jaxcg.preconditioners._of_derivative import Kind, of_derivative
from jaxcg.preconditioners._resolve import fitted
from jaxcg.preconditioners._shared.matrix import MatrixPreconditioner, at_once
from jaxcg.preconditioners._sparse_function import OfSparseFunction, around

# An iteration takes about twice as long as a product. A refresh takes its products, and then about as long as
# this many iterations. An estimate of a diagonal or a stencil counts as the second number in all.
_ITERATIONS_OF_A_SET_UP, _ITERATIONS_WITHOUT_A_PATTERN = 4, 30
# The set-ups that are remembered, so that a repeated call need not find its pattern again.
_MOST_REMEMBERED = 2


def is_auto(M: Any) -> bool:
    """Tell whether `M` is the one name that the nonlinear solvers take."""
    if isinstance(M, str) and M.lower() != "auto":
        raise ValueError(
            f"The only name that `M` may be here is 'auto', but it is {M!r}. Pass a preconditioner."
        )
    return isinstance(M, str)


def automatic(
    derivative: Callable[[], Derivative], kind: Kind, x0: PyTree, box: Any, axis_name: Any
) -> Preconditioner | None:
    """Return what `M="auto"` stands for, which has yet to be refreshed.

    If the function cannot be analysed or is not sparse, that is None, and the solver does without.
    """
    if axis_name is not None or any(jax.export.is_symbolic_dim(a.size) for a in jax.tree.leaves(x0)):
        return None
    found, bounds = without_tangents((derivative(), None if box is None else (box.lower, box.upper)))
    if tree.is_traced((found, bounds)) or not all(
        getattr(a, "is_fully_replicated", True) for a in jax.tree.leaves(found)
    ):
        return None
    return _remembered(found, kind, bounds)


_recent: collections.OrderedDict[Any, Preconditioner | None] = collections.OrderedDict()
_lock = threading.Lock()


@at_once
def _remembered(derivative: Derivative, kind: Kind, bounds: Any) -> Preconditioner | None:
    """Build `M`, unless it was just built for the same program and the very same numbers."""
    leaves, structure = jax.tree.flatten((derivative, bounds))
    digest = hashlib.blake2b()
    for leaf in leaves:
        is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    key = kind, structure, digest.digest(), set_up_platform(), jax.config.jax_default_device  # type: ignore[attr-defined]
    with _lock:
        if key in _recent:
            return _recent[key]
    try:
        M = of_derivative(derivative, kind, bounds)
    except NotSparseError:
        M = None
    if derivative.product.program._reusable:
        with _lock:
            _recent[key] = M
            while len(_recent) > _MOST_REMEMBERED:
                _recent.popitem(last=False)
    return M


def refreshable(M: Any, parameters: Parameters, symmetric: bool = True) -> Any:
    """Return the caller's `M` as one that a solver can refresh from products with its own matrix."""
    if not isinstance(M, Preconditioner):
        raise TypeError("`refresh=True` needs an `M` from `jaxcg.preconditioners`. Or pass `M='auto'`.")
    like = parameters.embed(parameters.part())
    fitted(M, like, "x0", symmetric=symmetric)
    if isinstance(M, MatrixPreconditioner):
        M = around(M, like)
    if parameters.whole:
        return M
    return _OnPart(M, stage(parameters.embed, parameters.part()), stage(parameters.part, like))


@pytree
class _OnPart(Operator):
    """A preconditioner for all parameters, applied to those that move."""

    M: Preconditioner
    embed: Staged
    part: Staged

    def __call__(self, v: PyTree) -> PyTree:
        return self.part(self.M(self.embed(v)))


def refreshed(M: Any, product: Map, like: PyTree, fixed: PyTree = None) -> Any:
    """Return `M` for the matrix of `product`. The unknowns that are `fixed` play no part."""
    if isinstance(M, _OnPart):
        on_free = product if fixed is None else OnFace(product, fixed)
        whole = lambda v: M.embed(on_free(M.part(v)))
        return dataclasses.replace(M, M=refreshed(M.M, whole, M.embed(like)))
    if isinstance(M, OfSparseFunction):
        return M.with_entries_of(Flat.of(Traced(stage(product, like)), like), fixed, _shift(like))
    return M.refresh(Traced(stage(product if fixed is None else OnFace(product, fixed), like)))


def refreshed_for_a_fit(M: Any, J: Map, shift: PyTree, like: PyTree, fixed: PyTree) -> Any:
    """Return `M` for `Jᴴ J + diag(shift)`."""
    if isinstance(M, OfSparseFunction):
        return M.with_entries_of(M.gram(Traced(stage(J, like)), shift, like), fixed, _shift(like))
    product = lambda v: tree.add(adjoint_of(J, v)(J(v)), tree.multiply(shift, v))
    return refreshed(M, product, like, fixed)


def _shift(like: PyTree) -> float:
    """Return the share by which the diagonal is raised.

    The matrix may be singular, as for a body that is free to move. An exact factor would then magnify the
    rounding errors of the gradient into long steps.
    """
    return tree.epsilon(like) ** 0.75


class Upkeep(NamedTuple):
    """A preconditioner in a run, and the record that tells when to refresh it.

    An old `M` costs iterations, and a refresh costs a fixed amount. So `M` is refreshed once the iterations
    that it has lost, with those that the next solve would lose, come to that amount.

    Attributes:
        fresh: The iterations of the first solve after the last refresh; -1 before that solve.
        lost: The iterations beyond those, in all later solves.
    """

    M: Any
    is_due: jax.Array
    fresh: jax.Array
    lost: jax.Array

    @classmethod
    def of(cls, M: Any) -> "Upkeep":
        """Begin with a refresh, since `M` may have been built for other values."""
        return cls(lax.stop_gradient(M), jnp.bool_(True), jnp.int32(-1), jnp.int32(0))

    def before_solve(
        self, refresh: Callable[[Any], Any], is_possible: Any = True, is_forced: Any = False
    ) -> "Upkeep":
        """Replace `M` by `refresh(M)`, if that is due."""
        renewed = lambda: Upkeep(tree.strong(refresh(self.M)), jnp.bool_(False), jnp.int32(-1), jnp.int32(0))
        return control_flow.cond((self.is_due | is_forced) & is_possible, renewed, lambda: tree.strong(self))

    def after_solve(self, iterations: Any, is_outdated: Any = False) -> "Upkeep":
        """Record a solve. One without iterations says nothing."""
        fresh = jnp.where((self.fresh < 0) & (iterations > 0), iterations, self.fresh)
        loss = jnp.maximum(iterations - jnp.maximum(fresh, 0), 0)
        is_due = self.is_due | is_outdated | (self.lost + 2 * loss >= _cost(self.M))
        return Upkeep(self.M, is_due, fresh, self.lost + loss)


def _cost(M: Any) -> int:
    """Return the cost of a refresh, in iterations."""
    if isinstance(M, _OnPart):
        return _cost(M.M)
    if isinstance(M, OfSparseFunction):
        return M.reader.colouring.count // 2 + _ITERATIONS_OF_A_SET_UP
    return _ITERATIONS_WITHOUT_A_PATTERN
