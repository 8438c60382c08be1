"""Objectives of two unknowns behind one switch, so that a method compiles once for all of them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg.line_search import Backtracking, Goldstein, HagerZhang, StrongWolfe, Wolfe
from jaxcg.nonlinear._steps.betas import BETAS
from jaxcg.nonlinear.minimize import METHODS
from tests.support import negated_gradient


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


CASES = {
    "rosenbrock": rosenbrock,
    "barrier": lambda x: jnp.sum(100 * x - jnp.log(x)),
    "kink": lambda x: jnp.sum(jnp.abs(x - 2)),
    "wrong sign": lambda x: negated_gradient(jnp.sum((x - 3) ** 2)),
    "concave": lambda x: -jnp.sum(x**2),
    "linear": lambda x: x[0] + 2 * x[1],
    "cosines": lambda x: jnp.sum(jnp.cos(x)),
    "stiff": lambda x: 1e9 * x[0] ** 2 + x[1] ** 2,
    "bowl": lambda x: jnp.sum((x - 3) ** 2),
    "at zero": lambda x: jnp.sum(jnp.exp(x) - x) + x[0] * x[1] / 4,
    "offset": lambda x: 1e6 + jnp.cosh(x[0] - 1) + (x[1] - x[0]) ** 2,
    "wall": lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[1] - 1),
    "quartic": lambda x: jnp.sum(x**4),
}
CONFIGURED = {**METHODS, "memoryless": jaxcg.NonlinearCG()}
NAMES = list(CONFIGURED)
VARIANTS = {f"variant-{beta}": jaxcg.NonlinearCG(beta) for beta in BETAS if beta != "dk"} | {
    f"variant-{search.__name__}": jaxcg.NonlinearCG(line_search=search())
    for search in (Backtracking, Goldstein, HagerZhang, StrongWolfe, Wolfe)
}


def switched(x, case, scale):
    return scale * jax.lax.switch(case[0], list(CASES.values()), x), 2 * x


def solve(method, case, x0, scale=1.0, **options):
    """Minimise `scale` times a case. The aux is `2 x`."""
    args = np.array([list(CASES).index(case)]), scale
    method = (CONFIGURED | VARIANTS).get(method, method)
    return jaxcg.minimize(switched, np.array(x0, float), args, method=method, has_aux=True, **options)


def quadratic(x, A, b):
    return x @ (A @ x) / 2 - b @ x
