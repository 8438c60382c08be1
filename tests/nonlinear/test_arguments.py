"""A newcomer's mistakes, each with a message that leads to the cure."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import NonlinearCG, minimize
from jaxcg.line_search import StrongWolfe

X = np.ones(2)


def f(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: minimize(X, f), "swapped"),
        (lambda: minimize(lambda x: x**2, X), "jnp.sum.*least_squares"),
        (lambda: minimize(lambda x: (f(x), x), X), "has_aux=True"),
        (lambda: minimize(f, X, has_aux=True), "must return a pair"),
        (lambda: minimize(lambda x: None, X), "must return a scalar"),
        (lambda: minimize(lambda x: f(x) * 1j, X), r"\.real"),
        (lambda: minimize(lambda x: jnp.sum(x > 0), X), "no gradient"),
        (lambda: minimize(lambda x: np.linalg.norm(x), X), "jax.numpy"),
        (lambda: minimize(f, [1.0, 2.0]), "list.*jnp.array"),
        (lambda: minimize(f, {}), "no entries"),
        (lambda: minimize(f, X, tol=1e-3), "Use `gtol`"),
        (lambda: minimize(f, X, rtol=1e-3), "Use `gtol`"),
        (lambda: minimize(f, X, gtol=-1), "`gtol` must be zero or positive"),
        (lambda: minimize(f, X, maxiter=2.5), "whole number"),
        (lambda: minimize(f, X, method="adam"), "Choose one of 'cg'"),
        (lambda: minimize(f, X, method=NonlinearCG), r"NonlinearCG\(\)"),
        (lambda: minimize(f, X, stop=lambda x, value, grad: grad < 1), "one boolean"),
        (lambda: minimize(f, X, M=np.eye(3)), "`M` has shape"),
        (lambda: minimize(f, X, M="jacobi"), "only name.*'auto'"),
        (lambda: minimize(f, X, M=np.eye(2), method="BFGS"), "takes no `M`"),
        (lambda: minimize(f, X, method=NonlinearCG(line_search=StrongWolfe)), r"StrongWolfe\(\)"),
        (lambda: minimize(f, X, method=NonlinearCG(beta=lambda g, h, d: g)), "must return a scalar"),
        (lambda: NonlinearCG(beta="polak"), "Choose one of 'fr'"),
        (lambda: NonlinearCG(restart="often"), "`restart` must be"),
        (lambda: NonlinearCG(memory=-1), "`memory`"),
        (lambda: NonlinearCG(memory=3, restart="beale"), "memory=0"),
        (lambda: NonlinearCG().step(f, X), "`state` must come from"),
        (lambda: jaxcg.LBFGS(memory=0), "at least 1"),
        (lambda: jaxcg.CoordinateDescent("random"), "'cyclic'"),
        (lambda: StrongWolfe(c1=0.5, c2=0.1), "0 < c1 < c2 < 1"),
        (lambda: StrongWolfe().search(f, step=-1.0), "positive scalar"),
    ],
)
def test_message_names_the_cure(call, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        call()
