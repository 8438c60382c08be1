"""History, callbacks, the progress bar and the report."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.support import A2, B2, ROOT, tridiagonal

A, B = tridiagonal(10), np.stack([np.eye(10)[0], np.ones(10)])


def test_the_history_starts_at_the_start_and_is_padded_with_the_end():
    x0 = np.arange(10.0)
    x, info = jaxcg.cg(A, B[0], x0, history="iterates")
    norms, iterates = info.history
    assert norms.shape == (101,) and iterates.shape == (101, 10)
    assert_allclose(iterates[0], x0)
    assert_allclose(norms, np.linalg.norm(B[0] - iterates @ A, axis=1), atol=1e-12)
    assert np.all(norms[int(info.iterations) :] == info.residual_norm) and np.all(iterates[-1] == x)


def test_a_history_that_is_cut_short_ends_with_the_report():
    _, info = jaxcg.cg(A2, B2, maxiter=1, history=True)
    assert info.history.residual_norm.tolist() == pytest.approx([5**0.5, float(info.residual_norm)])


def test_the_history_has_a_longest_length_and_needs_a_concrete_cap():
    assert jax.eval_shape(lambda: jaxcg.cg(A2, B2, maxiter=10**12, history=True))[
        1
    ].history.residual_norm.shape == (10_001,)
    with pytest.raises(TypeError, match="`maxiter`.*traced"):
        jax.jit(lambda maxiter: jaxcg.cg(A2, B2, maxiter=maxiter, history=True))(5)


def test_the_bar_opens_anew_on_each_run_of_jitted_code(capsys):
    solve = jax.jit(lambda b: jaxcg.cg(A, b, rtol=1e-9, progress=True)[0])
    for b, count in zip(B, ("10it", "5it"), strict=True):
        solve(b).block_until_ready()
        jax.effects_barrier()
        last = capsys.readouterr().err.strip().split("\r")[-1]
        assert count in last and "residual_norm" in last and "CONVERGED" in last


def test_a_batch_of_batches_shares_one_bar_and_a_member_that_failed_falls_silent(capsys):
    """The second matrix is indefinite, and the third needs a second cycle, with Jacobi scaling."""
    units, seen = np.logspace(-4, 4, 10), []
    matrices = np.stack([A, A - 0.5 * np.eye(10), units[:, None] * A * units])
    watch = dict(progress=True, callback=lambda x, info: seen.append((x.shape, int(info.iterations))))
    solve = lambda A, b: jaxcg.cg(A, b, **watch)
    _, info = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(matrices, B)
    jax.effects_barrier()
    assert sorted(seen) == sorted(((10,), k + 1) for count in np.ravel(info.iterations) for k in range(count))
    (bar,) = capsys.readouterr().err.strip().split("\n")
    assert f"{info.iterations.max()}it" in bar and "CONVERGED, NOT_POSITIVE_DEFINITE" in bar


def test_callbacks_that_jax_runs_in_any_order_are_heard_in_order(monkeypatch, capsys):
    """The callbacks of a batch are recorded, and then played to the host in a random order."""
    recorded, seen, callback = [], [], jax.debug.callback
    record = lambda fun, *args: callback(lambda *args: recorded.append((fun, args)), *args)
    monkeypatch.setattr(jax.debug, "callback", record)
    watch = dict(progress=True, callback=lambda x, info: seen.append((float(x[-1]), int(info.iterations))))
    jax.block_until_ready(jax.vmap(lambda b: jaxcg.cg(A, b, rtol=1e-9, **watch))(B * [[-1], [1]]))
    jax.effects_barrier()
    for seed in range(20):
        seen.clear()
        for i in np.random.default_rng(seed).permutation(len(recorded)):
            recorded[i][0](*recorded[i][1])
        # The sign of the last unknown tells the two solves apart.
        assert [k for x, k in seen if x <= 0] == [*range(1, 11)]
        assert [k for x, k in seen if x > 0] == [*range(1, 6)]
        (bar,) = capsys.readouterr().err.strip().split("\n")
        assert "10it" in (last := bar.split("\r")[-1]) and "CONVERGED" in last


def test_a_batch_prints_a_tally_and_its_first_failure():
    report = str(jax.vmap(lambda b: jaxcg.cg(A, b, maxiter=7))(B)[1]).splitlines()
    assert report[0] == "2 solves: 1 CONVERGED, 1 MAX_ITERATIONS, after 5 to 7 iterations."
    assert report[1].startswith("First at [0]: MAX_ITERATIONS after 7 iterations")


def test_the_message_explains_that_it_needs_concrete_values():
    with pytest.raises(TypeError, match="outside|read it there"):
        jax.jit(lambda b: jaxcg.cg(A2, b)[1].message)(B2)


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxcg;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'optax', 'pyamg', 'matplotlib', 'tqdm', 'scipy.sparse'} & set(sys.modules);"
        "assert not jax._src.xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
