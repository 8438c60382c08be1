"""Objectives of two unknowns behind one switch, so that a method compiles once for all of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg.nonlinear.minimize import DEFAULT_MAXITER, METHODS
from tests.support import in_float32, negated_gradient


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
    "saddle": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "cusp": lambda x: jnp.sum(jnp.abs(x) ** 1.5 - 1.5 * x),
    "ring": lambda x: (jnp.sum(x**2) - 1) ** 2,
    "crease": lambda x: 10 * jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 8) ** 2 / 100,
}
CONFIGURED = {**METHODS, "memoryless": jaxcg.NonlinearCG()}
# For tests in which the method does not matter: this one compiles soonest.
QUICK = "steepest-descent"

# Each pair is one compiled program. The default method and the trust region run in both precisions.
METHODS_AND_DTYPES = [
    *(
        (name, "float64")
        for name in ("cg", "bfgs", "sr1", "newton", "coordinate-descent", "newton-cg", "trust-ncg")
    ),
    *(in_float32(name, "float32") for name in ("cg", "memoryless", "lbfgs", "steepest-descent", "trust-ncg")),
]
assert {getattr(case, "values", case)[0] for case in METHODS_AND_DTYPES} == set(CONFIGURED)


def switched(x, case, scale, A, b):
    return scale * jax.lax.switch(case[0], [*CASES.values(), lambda x: quadratic(x, A, b)], x), 2 * x


def arguments(case, scale=1.0, system=(np.eye(2), np.zeros(2))):
    """Return the arguments of `switched` for one of `CASES`, or for the "quadratic" of a linear `system`."""
    return np.array([[*CASES, "quadratic"].index(case)]), scale, *system


@functools.partial(jax.jit, static_argnums=0)
def program(method, x0, args, options):
    return jaxcg.minimize(switched, x0, args, method=CONFIGURED[method], has_aux=True, **options)


def solve(method, case, x0, scale=1.0, system=(np.eye(2), np.zeros(2)), **options):
    """Minimise `scale` times a case. The aux is `2 x`."""
    args, options = arguments(case, scale, system), {"maxiter": DEFAULT_MAXITER} | options
    return jax.device_get(program(method, np.array(x0, float), args, options))


def quadratic(x, A, b):
    return x @ (A @ x) / 2 - b @ x
