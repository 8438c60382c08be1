"""Matrices of advection with diffusion. The cell Péclet number is `|w| h / ε`, at the fastest wind `w`."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay


def wind(points, kind):
    """Return a wind of speed at most 1 in the unit square or cube: `"uniform"`, or a closed `"vortex"`."""
    if kind == "uniform":
        direction = np.array([3.0, -2, 1])[: points.shape[1]]
        return np.broadcast_to(direction / np.linalg.norm(direction), points.shape)
    x, y = 2 * points[:, :2].T - 1
    return np.stack([y * (1 - x**2), -x * (1 - y**2), 0 * x][: points.shape[1]], 1)


def on_grid(side, peclet, kind="vortex", dimensions=2, upwind=True):
    """Return upwind or central differences, with zero values beyond the grid."""
    points = (np.indices((side,) * dimensions).reshape(dimensions, -1).T + 1) / (side + 1)
    identity, A = sp.eye_array(len(points)), 0
    for axis, w in enumerate(peclet * wind(points, kind).T):
        outer, inner = sp.eye_array(side**axis), sp.eye_array(side ** (dimensions - 1 - axis))
        back, ahead = (identity - sp.kron(outer, sp.kron(sp.eye_array(side, k=k), inner)) for k in (-1, 1))
        extra = abs(w) / 2 * upwind
        A = A + sp.diags_array(1 + extra + w / 2) @ back + sp.diags_array(1 + extra - w / 2) @ ahead
    return sp.csr_array(A)


def on_mesh(side, peclet, kind="vortex"):
    """Return linear elements with streamline diffusion, in a random order, and identity rows on the rim."""
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, side)], indexing="ij"), -1)
    grid[1:-1, 1:-1] += rng.uniform(-0.3, 0.3, (side - 2, side - 2, 2)) / (side - 1)
    points = grid.reshape(-1, 2)[rng.permutation(side**2)]
    cells = Delaunay(points).simplices
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    slopes = np.linalg.inv(edges) @ np.array([[-1.0, 1, 0], [-1, 0, 1]])
    w = peclet * side * wind(points[cells].mean(1), kind)
    along, speed = np.einsum("ei,eij->ej", w, slopes), np.linalg.norm(w, axis=1) + 1e-9
    tau = np.maximum(1 / (2 * side * speed) - 1 / speed**2, 0)
    blocks = slopes.mT @ slopes + (1 / 3 + tau[:, None, None] * along[:, :, None]) * along[:, None, :]
    blocks *= abs(np.linalg.det(edges))[:, None, None] / 2
    A = sp.csr_array((blocks.ravel(), (np.repeat(cells, 3, 1).ravel(), np.tile(cells, 3).ravel())))
    inside = 1.0 * ((points > 0) & (points < 1)).all(1)
    return sp.csr_array(sp.diags_array(inside) @ A + sp.diags_array(1 - inside))
