"""The choice of a preconditioner for a matrix without symmetry, by trials of GMRES on the host."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcg.core.custom_solve import linear_map
from jaxcg.core.struct import pytree
from jaxcg.preconditioners._multigrid import petrov_galerkin
from jaxcg.preconditioners._multigrid.petrov_galerkin import Preparation
from jaxcg.preconditioners._shared.base import Preconditioner, or_one
from jaxcg.preconditioners._shared.matrix import HostMatrix, MatrixPreconditioner, to_device
from jaxcg.preconditioners._shared.pattern import Source
from jaxcg.preconditioners._shared.trial import gmres_reduction, trial_rtol
from jaxcg.preconditioners.jacobi import Jacobi

# A trial is one cycle of GMRES. If Jacobi ends within it, no multigrid can be quicker: an iteration with that
# costs about this many with Jacobi, and it needs ten or more.
_TRIAL, _CYCLE_COST = 30, 6
# Multigrid serves only if its trial gains at least two digits.
_USEFUL = 1e-2
# They are tried in turn. Half of the upwind diffusion keeps the smoother stable, and the matrix close to `A`.
_PREPARATIONS = Preparation(), Preparation(added_diffusion=0.5), Preparation(unit_diagonal=True)
# The largest order of a dense inverse, whose refresh then takes about a second on a CPU.
_LARGEST_INVERSE = 2048


@pytree
class GeneralMultigrid(MatrixPreconditioner):
    """A W-cycle for `S A`, applied to `S r`. Without any levels it is the dense inverse."""

    source: Source
    cycles: petrov_galerkin.Cycles
    plan: petrov_galerkin.Plan

    _self_adjoint = False

    @property
    def description(self) -> str:
        sizes = [len(level.weights) for level in self.cycles.hierarchy.levels]
        if not sizes:
            return "dense inverse without symmetry"
        sizes.append(len(self.cycles.hierarchy.coarsest.matrix))
        return f"multigrid without symmetry ({' > '.join(f'{size:,}' for size in sizes if size)} unknowns)"

    def refresh(self, A: Any) -> "GeneralMultigrid":
        """Keep the aggregates, and compute the smoothers and coarse matrices anew."""
        return dataclasses.replace(self, cycles=_refresh(self.plan, self.cycles.hierarchy, self._values(A)))

    def _apply(self, v: jax.Array) -> jax.Array:
        if v.ndim > 1:
            return jax.vmap(self._apply, 1, 1)(v)
        return linear_map(self.cycles.apply, self.cycles.apply_transpose, v)


_refresh = jax.jit(petrov_galerkin.Plan.refresh)


def for_general(matrix: HostMatrix, is_dense: bool = False) -> tuple[Preconditioner, str]:
    """Return the choice for a finite, square matrix, and its reason."""
    A, size = matrix.csr, matrix.size
    if size <= petrov_galerkin.COARSEST:
        return _dense_inverse(matrix), "`A` is small"
    inverse = 1 / or_one(abs(A.diagonal().real))
    jacobi = to_device(Jacobi(inverse, any_sign=True), matrix.dtype)
    trial = lambda M: gmres_reduction(A.__matmul__, M, size, matrix.dtype, _TRIAL)
    enough = trial_rtol(matrix.dtype)
    if (with_jacobi := trial(inverse.__mul__)) <= enough:
        return jacobi, "no other preconditioner would repay its cost"
    fault = "`A` is dense" if is_dense else "multigrid does not converge on `A`"
    if not is_dense and np.any((A.diagonal() == 0) & (abs(A).sum(axis=1) > 0)):
        fault = "`A` has a zero on its diagonal, which rules out multigrid"
    elif not is_dense:
        trials = []
        for preparation in _PREPARATIONS:
            found = petrov_galerkin.set_up(matrix, preparation)
            trials.append((trial(found.apply), found))
            if trials[-1][0] <= enough:
                break
        reduction, best = min(trials, key=lambda pair: pair[0])
        # Restarts slow Jacobi down, so multigrid need not beat it by all of its cost within one cycle.
        if reduction <= max(enough, min(_USEFUL, with_jacobi ** (_CYCLE_COST / 2))):
            return _on_device(matrix, best), "it beat Jacobi in a trial of GMRES"
    if size <= _LARGEST_INVERSE:
        return _dense_inverse(matrix), fault
    return jacobi, f"{fault}, and it is too large to invert"


def _dense_inverse(matrix: HostMatrix) -> GeneralMultigrid:
    return _on_device(matrix, petrov_galerkin.set_up(matrix, coarsest=matrix.size))


def _on_device(matrix: HostMatrix, found: petrov_galerkin.SetUp) -> GeneralMultigrid:
    return to_device(GeneralMultigrid(matrix.source(), *petrov_galerkin.lay_out(matrix, found)), matrix.dtype)
