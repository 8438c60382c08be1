"""The stopping rule as a table, and the budgets of the programs that hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from benchmarks.compilation import program_size
from jaxcg import Status
from jaxcg.nonlinear._run.newton_check import Findings, Phase, decide
from jaxcg.nonlinear.method import PhasedState

NOTHING_FOUND = Findings(*[False] * len(Findings._fields))._replace(step_exists=True)


@pytest.mark.parametrize(
    ("found", "phase", "status", "next_phase"),
    [
        ("step_is_negligible", Phase.CHECK, Status.CONVERGED, None),
        ("step_is_negligible moved", Phase.CHECK, Status.CONVERGED, None),
        ("decrease_is_noise", Phase.CHECK_ALL, Status.CONVERGED, None),
        ("decrease_is_noise moved", Phase.CHECK, Status.RUNNING, Phase.METHOD),
        ("moved was_newton_like", Phase.CHECK, Status.RUNNING, Phase.CHECK),
        ("", Phase.CHECK, Status.LINE_SEARCH_FAILED, None),
        ("", Phase.CHECK_WHILE_FALLING, Status.RUNNING, Phase.METHOD),
        ("", Phase.CHECK_ALL_WHILE_FALLING, Status.RUNNING, Phase.METHOD),
        ("met_non_finite", Phase.CHECK, Status.NON_FINITE, None),
        ("decrease_is_noise at_saddle", Phase.CHECK, Status.STAGNATED, None),
        ("at_saddle moved", Phase.CHECK, Status.RUNNING, Phase.METHOD),
        ("step_is_negligible left_some_out moved", Phase.CHECK, Status.RUNNING, Phase.CHECK),
        ("decrease_is_noise left_some_out", Phase.CHECK, Status.RUNNING, Phase.CHECK_ALL),
        ("left_some_out", Phase.CHECK_WHILE_FALLING, Status.RUNNING, Phase.CHECK_ALL_WHILE_FALLING),
    ],
)
def test_the_decision(found, phase, status, next_phase):
    decision = decide(NOTHING_FOUND._replace(**dict.fromkeys(found.split(), True)), phase, may_converge=True)
    assert decision[0] == status and next_phase in (None, decision[1])


def test_a_check_cannot_converge_under_the_callers_test_or_without_a_step():
    in_noise = NOTHING_FOUND._replace(decrease_is_noise=True)
    assert decide(in_noise, Phase.CHECK, may_converge=False)[0] == Status.STAGNATED
    assert decide(in_noise._replace(step_exists=False), Phase.CHECK, may_converge=True)[0] == Status.STAGNATED


def test_a_phase_survives_in_the_stored_state():
    state = jaxcg.SteepestDescent().init(lambda x: x**2, 1.0)
    for phase in Phase:
        assert PhasedState.of_stored(PhasedState(state, np.int32(phase)).stored()).phase == phase


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def misfit(p):
    t = np.linspace(0, 4, 50, dtype=np.float32)
    return p[0] * jnp.exp(-p[1] * t) + p[2] - (2 * np.exp(-1.3 * t) + 0.5)


@pytest.mark.float32
@pytest.mark.parametrize(
    ("solve", "fun", "size", "most_copies", "most_kernels"),
    [
        (jaxcg.minimize, rosenbrock, 10, 12, 260),
        (jaxcg.minimize, rosenbrock, 100, 20, 325),
        (jaxcg.least_squares, misfit, 3, 9, 210),
    ],
)
def test_the_size_of_the_program(solve, fun, size, most_copies, most_kernels):
    program = lambda x: solve(program_size.marked(fun), x)[0]
    _, copies, kernels = program_size.size(program, [np.ones(size, np.float32)])
    # The budgets are for JAX's removal of dead code, and XLA's fusion, from JAX 0.12 on.
    assert copies > 0 and (
        jax.__version_info__ < (0, 12) or (copies <= most_copies and kernels <= most_kernels)
    )
