"""Find the stiffest beam that fills 40% of its box, and draw it in `topology.png`.

The densities start grey and end black and white, with moduli that differ by nine orders of magnitude. Every
step assembles on the old pattern, refreshes `M`, and differentiates the compliance through `cg`, under one
`jit`. The method is SIMP with a density filter and optimality criteria.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcg

VOLUME, VOID, POISSON, MOVE = 0.4, 1e-9, 0.3, 0.2
CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def element_stiffness():
    """A bilinear unit square in plane stress, by Gauss's rule."""
    elastic = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    result = np.zeros((8, 8))
    for point in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=2):
        dx, dy = ((2 * CORNERS - 1) * (1 - abs(CORNERS - point))[:, ::-1]).T
        strain = np.array([[dx, 0 * dx], [0 * dy, dy], [dy, dx]]).transpose(0, 2, 1).reshape(3, 8)
        result += strain.T @ elastic @ strain / 4
    return result


class Beam(NamedTuple):
    """The right half of a beam on two supports, loaded in the middle. `A` has an entry for each term."""

    shape: tuple[int, int]
    A: jaxcg.operators.Operator
    elements: np.ndarray
    terms: np.ndarray
    load: np.ndarray
    modes: np.ndarray

    @classmethod
    def of(cls, height):
        width = 3 * height
        nodes = np.arange((width + 1) * (height + 1)).reshape(width + 1, height + 1)
        corners = np.stack([nodes[i : i + width, j : j + height].ravel() for i, j in CORNERS], 1)
        unknowns = (2 * corners[:, :, None] + np.arange(2)).reshape(-1, 8)
        rows, columns = np.repeat(unknowns, 8, 1), np.tile(unknowns, 8)
        # A fixed unknown keeps its diagonal entry alone.
        free = np.ones(2 * nodes.size, bool)
        free[2 * nodes[0]] = free[2 * nodes[-1, 0] + 1] = False
        elements, places = np.nonzero((free[rows] & free[columns]) | (rows == columns))
        terms = element_stiffness().ravel()[places]
        A = jaxcg.as_operator(sp.coo_array((terms, (rows[elements, places], columns[elements, places]))))
        x, y = np.indices(nodes.shape).reshape(2, -1) / height
        modes = np.array([[x**0, 0 * x, -y], [0 * x, x**0, x]]).transpose(2, 0, 1).reshape(-1, 3)
        load = -1.0 * (np.arange(len(free)) == 2 * nodes[0, -1] + 1)
        return cls((width, height), A, elements, terms, load, modes)

    def uniform(self):
        return jnp.full(self.shape, VOLUME, float)

    def stiffness(self, design):
        moduli = VOID + (1 - VOID) * filtered(design).ravel() ** 3
        return self.A.with_values(moduli[self.elements] * self.terms)


def filtered(design):
    """Average over neighbours, which rules out chequerboards."""
    for axis in 0, 1:
        padded = jnp.pad(jnp.moveaxis(design, axis, 0), ((1, 1), (0, 0)), "edge")
        design = jnp.moveaxis((padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4, 0, axis)
    return design


def update(design, gradient):
    """Move material to where it stiffens most. Bisection finds the price that keeps the volume."""
    low, high = jnp.maximum(design - MOVE, 0), jnp.minimum(design + MOVE, 1)
    at = lambda log_price: jnp.clip(
        design * jnp.sqrt(jnp.maximum(-gradient, 0) / jnp.exp(log_price)), low, high
    )

    def halve(k, log_price):
        return log_price + jnp.sign(at(log_price).mean() - VOLUME) * 20 / 2.0**k

    return at(jax.lax.fori_loop(0, 30, halve, 0.0))


def optimise(beam, steps):
    """Return the design, the compliance at each step, and the most iterations of a solve."""
    M = jaxcg.preconditioners.auto(beam.stiffness(beam.uniform()), near_null=beam.modes, changing=True)

    def compliance(design, M):
        A = beam.stiffness(design)
        u, info = jaxcg.cg(A, beam.load, M=M.refresh(A), rtol=1e-8)
        return beam.load @ u, info.iterations

    @jax.jit
    def step(design, M):
        (value, iterations), gradient = jax.value_and_grad(compliance, has_aux=True)(design, M)
        return update(design, gradient), value, iterations

    design, record = beam.uniform(), []
    for _ in range(steps):
        design, *figures = step(design, M)
        record.append(figures)
    values, iterations = np.transpose(record)
    return design, values, int(iterations.max())


def main(small=False, path="topology.png"):
    import matplotlib.pyplot as plt

    with jax.enable_x64():
        design, values, iterations = optimise(Beam.of(12 if small else 60), 30 if small else 100)
        half = np.asarray(filtered(design)).T
    print(f"Compliance {values[0]:.0f} → {values[-1]:.0f}, with at most {iterations} iterations in a solve")
    picture = np.kron(np.hstack([half[:, ::-1], half]), np.ones((3, 3)))
    plt.imsave(path, picture, cmap="gray_r", vmin=0, vmax=1, origin="lower")
    assert values[-1] < values[0] / 3 and abs(half.mean() - VOLUME) < 1e-3


if __name__ == "__main__":
    main()
