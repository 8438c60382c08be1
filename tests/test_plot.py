"""What the plots draw, read back from their axes."""

import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import plot
from tests.support import A2, B2, X2

EIGENVALUES = np.linalg.eigvalsh(A2)
ITERATES = np.array([[0, 0], [0.25, 0.5], X2])


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def info():
    return jaxcg.cg(A2, B2, history="iterates", spectrum=True)[1]


def test_residuals_without_padding_under_their_bound(info, ax):
    curve, bound = plot.convergence({"mine": info}, condition=9, ax=ax).lines
    assert (curve.get_label(), ax.get_yscale()) == ("mine", "log")
    assert_allclose(curve.get_ydata(), np.linalg.norm(B2 - ITERATES @ A2, axis=1), atol=1e-14)
    assert_allclose(bound.get_ydata(), 5**0.5 * np.array([6, 3, 1.5]))


def test_errors_and_the_bound_from_eigenvalues(info, ax):
    curve, _, bound = plot.convergence(info, A=A2, solution=X2, eigenvalues=EIGENVALUES, ax=ax).lines
    errors = [(e @ A2 @ e) ** 0.5 for e in ITERATES - X2]
    assert_allclose(curve.get_ydata(), errors, atol=1e-14)
    assert_allclose(bound.get_ydata(), errors[0] * np.array([1, 5**0.5 / 7, 0]))


def test_a_batch_gives_a_curve_of_its_own_length_for_each_solve(info, ax):
    idle = jaxcg.cg(A2, 0 * B2, history="iterates", spectrum=True)[1]
    batch = jax.tree.map(lambda *a: np.stack(a), info, idle)
    lines = plot.convergence(batch, ax=ax).lines
    assert [(line.get_label(), len(line.get_ydata())) for line in lines] == [("[0]", 3), ("[1]", 1)]


def test_the_path_lies_over_true_contours(info, ax):
    fun = lambda x: x @ A2 @ x / 2 - B2 @ x
    assert_allclose(plot.path(fun, [info], ax=ax).lines[0].get_xydata(), ITERATES)
    contours = ax.collections[0]
    assert_allclose([fun(x) for x in contours.allsegs[5][0]], contours.levels[5], atol=1e-4)


def test_ritz_values_after_a_full_solve_are_the_eigenvalues(info, ax):
    assert_allclose(plot.spectrum(info, ax=ax).lines[0].get_xdata(), EIGENVALUES)


def test_bad_input_names_the_cure(info, ax):
    x, bare = jaxcg.cg(A2, B2)
    for draw, message in [
        (lambda: plot.convergence(bare), "history=True"),
        (lambda: plot.spectrum(bare), "spectrum=True"),
        (lambda: plot.convergence((x, info)), "`runs`"),
        (lambda: plot.convergence(info, quantity="value"), "`quantity`"),
        (lambda: plot.convergence(info, solution=X2), "`A`"),
        (lambda: plot.convergence(info, condition=0.5), "`condition`"),
        (lambda: plot.spectrum(info, eigenvalues=[-1, 1]), "`eigenvalues`"),
        (lambda: plot.path(info, np.sum), "`fun`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            draw()


def test_without_matplotlib_the_error_names_the_extra(info, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.convergence(info)
