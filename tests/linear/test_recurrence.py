"""A new method needs its recurrence and nothing else: here, conjugate residuals (Stiefel, 1955)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcg import Status
from jaxcg.core import tree
from jaxcg.core.controls import controls, launch
from jaxcg.core.info import select_status
from jaxcg.core.struct import pytree
from jaxcg.linear._solve.implicit import solution
from jaxcg.linear._solve.recurrence import Breakdown, Recurrence
from jaxcg.linear._solve.refinement import Problem
from jaxcg.linear._solve.system import Inputs
from tests.support import with_spectrum


class State(NamedTuple):
    x: Any
    r: Any
    p: Any
    Ap: Any
    rAr: Any
    rr: Any
    iterations: Any
    broken_down: Any


@pytree
class ConjugateResiduals(Recurrence):
    def init(self, system, r, start):
        zero, rr = tree.zeros_like(r), system.space.dot(r, r)
        return State(zero, r, zero, zero, rr + jnp.inf, rr, jnp.int32(0), jnp.bool_(False))

    def step(self, system, start, s):
        dot, Ar = system.space.dot, system.apply(s.r)
        rAr = dot(s.r, Ar)
        p, Ap = tree.axpy(rAr / s.rAr, (s.p, s.Ap), (s.r, Ar))
        alpha = rAr / dot(Ap, Ap)
        r = tree.axpy(-alpha, Ap, s.r)
        return State(tree.axpy(alpha, p, s.x), r, p, Ap, rAr, dot(r, r), s.iterations + 1, rAr == 0)

    def breakdown(self, state, error):
        return Breakdown(select_status((state.broken_down, Status.STAGNATED)))


def _solve(problem):
    x, outcome = solution(problem.typed()[0])
    return x, outcome.info


def conjugate_residuals(A, b):
    inputs = Inputs(A, b)
    problem = Problem(ConjugateResiduals(), inputs.system(), inputs.b, **controls(b.size, 1e-12, 0, None))
    return launch(_solve, problem, check=False)


def test_it_gets_scaling_a_status_and_derivatives_on_an_indefinite_system():
    A, b = with_spectrum([-3, -1, 2, 5]), 1e200 * np.arange(1.0, 5)
    x, pull_back, info = jax.vjp(lambda t: conjugate_residuals(t * A, b), 1.0, has_aux=True)
    assert info.converged and info.iterations == 4
    assert_allclose(x, np.linalg.solve(A, b))
    assert_allclose(pull_back(np.ones(4))[0], -np.linalg.solve(A, b).sum())
