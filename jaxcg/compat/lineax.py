"""jaxcg as the solver in `lineax.linear_solve`."""

from typing import Any

import jax.numpy as jnp

from jaxcg.core import tree
from jaxcg.core.controls import Budget
from jaxcg.core.info import Status
from jaxcg.core.struct import PyTree, Scalar
from jaxcg.linear import cg

try:
    import lineax as lx
except ImportError as error:
    raise ImportError("`jaxcg.compat.lineax` needs Lineax: `pip install lineax`.") from error

__all__ = ["CG"]

_RESULTS = {
    Status.CONVERGED: lx.RESULTS.successful,
    Status.MAX_ITERATIONS: lx.RESULTS.max_steps_reached,
    Status.STAGNATED: lx.RESULTS.stagnation,
    Status.NON_FINITE: lx.RESULTS.nonfinite_input,
}

Options = dict[str, Any]


class CG(lx.AbstractLinearSolver):
    """A Lineax solver for a positive definite operator, or one that is tagged as negative definite.

    It succeeds when `‖b - A x‖ <= max(rtol ‖b‖, atol)`. The `options` of `linear_solve` are `y0` and
    `preconditioner`, which is a positive definite Lineax operator. Lineax takes derivatives with the same
    solver: leave `atol` at 0, or a small cotangent counts as solved at once.

    Args:
        rtol: The relative tolerance. The default is that of `jaxcg.cg`.
        atol: The absolute tolerance.
        max_steps: The cap on iterations. If both tolerances are 0, reaching it is a success.

    Examples:
        >>> import lineax as lx
        >>> operator = lx.MatrixLinearOperator(jnp.array([[4.0, 1.0], [1.0, 3.0]]))
        >>> solution = lx.linear_solve(operator, jnp.array([1.0, 2.0]), jaxcg.compat.lineax.CG())
        >>> print(jnp.round(11 * solution.value), solution.stats["num_steps"])
        [1. 7.] 2
    """

    rtol: Scalar | None = None
    atol: Scalar = 0.0
    max_steps: int | None = None

    def __check_init__(self) -> None:
        Budget.of(self.rtol, self.atol, self.max_steps)

    def init(self, operator: lx.AbstractLinearOperator, options: Options) -> lx.AbstractLinearOperator:
        if operator.in_size() != operator.out_size():
            raise ValueError(
                f"`operator` must be square, but is {operator.out_size()} × {operator.in_size()}. "
                "Use `lineax.Normal(CG())` for least squares."
            )
        return lx.linearise(operator)

    def compute(
        self, state: lx.AbstractLinearOperator, vector: PyTree, options: Options
    ) -> tuple[PyTree, lx.RESULTS, dict[str, Any]]:
        M = options.get("preconditioner")
        if not (M is None or isinstance(M, lx.AbstractLinearOperator)):
            raise TypeError(
                f"The option `preconditioner` must be a Lineax operator, but is a {type(M).__name__}. "
                "Wrap it in `lineax.FunctionLinearOperator`."
            )
        signed = tree.negate if lx.is_negative_semidefinite(state) else lambda v: v
        x, info = cg(
            lambda v: signed(state.mv(v)),
            signed(vector),
            options.get("y0"),
            rtol=self.rtol,
            atol=self.atol,
            maxiter=self.max_steps,
            M=None if M is None else lambda v: M.mv(v),
        )
        result = lx.RESULTS.breakdown
        for status, equivalent in _RESULTS.items():
            result = lx.RESULTS.where(info.status == status, equivalent, result)
        if self.max_steps is not None:
            spent = (info.status == Status.MAX_ITERATIONS) | (info.status == Status.STAGNATED)
            result = lx.RESULTS.where(spent & jnp.equal(info.tolerance, 0), lx.RESULTS.successful, result)
        stats = {
            "num_steps": info.iterations,
            "max_steps": self.max_steps,
            "residual_norm": info.residual_norm,
        }
        return x, result, stats

    def transpose(self, state: lx.AbstractLinearOperator, options: Options) -> tuple[Any, Options]:
        return state.transpose(), _carried_over(options, lambda M: M.transpose())

    def conj(self, state: lx.AbstractLinearOperator, options: Options) -> tuple[Any, Options]:
        return lx.conj(state), _carried_over(options, lx.conj)

    def assume_full_rank(self) -> bool:
        return True


def _carried_over(options: Options, change: Any) -> Options:
    """Return the options of a related system, for which `y0` is no guess."""
    M = options.get("preconditioner")
    return {} if M is None else {"preconditioner": change(M)}
