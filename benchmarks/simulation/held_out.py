"""Ten systems for the design step that no constant of the library was chosen on. Keep it that way."""

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay


def _with_a_load(A):
    return sp.csr_array(A), np.ones(A.shape[0]), np.ones((A.shape[0], 1))


def _smooth_noise(shape, length):
    noise = gaussian_filter(np.random.default_rng(1).standard_normal(shape), length)
    return noise / noise.std()


def _laplacian(first, second, weights, size):
    links = sp.coo_array((weights, (first, second)), (size, size))
    return sp.diags_array((links + links.T).sum(axis=1)) - links - links.T


def finite_volumes(conductivity):
    """Diffusion on a grid, with harmonic means between cells and a fixed value on one side."""
    cells, k = np.arange(conductivity.size).reshape(conductivity.shape), conductivity.ravel()
    first, second = (
        np.concatenate([np.moveaxis(cells, axis, 0)[part].ravel() for axis in range(cells.ndim)])
        for part in (slice(-1), slice(1, None))
    )
    side = sp.diags_array(2 * k * (cells.ravel() < cells[0].size))
    return _with_a_load(_laplacian(first, second, 2 / (1 / k[first] + 1 / k[second]), k.size) + side)


def random_mesh(size):
    """The graph Laplacian of a triangulation of random points, which is held near one side."""
    points = np.random.default_rng(1).random((size, 2))
    corners = Delaunay(points).simplices
    first, second = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    held = sp.diags_array(1.0 * (points[:, 0] < 0.01))
    return _with_a_load(_laplacian(first, second, np.ones(len(first)), size) + held)


def held_out(fem):
    """Return the builders and the unknowns at a node, given the module of the systems that were tuned on."""
    layers = 10.0 ** (np.arange(600) // 75 % 3)
    return {
        "beam": (lambda: fem.elasticity(17, poisson=0.38), 3),
        "beam-p2": (lambda: fem.elasticity(7, order=2, poisson=0.2), 3),
        "foam": (lambda: fem.simp(100, 1.0 * (_smooth_noise((300, 100), 4) > -0.6), contrast=1e4), 1),
        "small-plate": (lambda: fem.plate(125, poisson=0.2), 1),
        "fibres": (lambda: fem.anisotropic(380, ratio=100, angle=1.0), 1),
        "corner": (lambda: fem.poisson_p2(5, grading=3), 1),
        "cube-p2": (lambda: fem.poisson_3d(21), 1),
        "porous": (lambda: finite_volumes(np.exp(_smooth_noise((70, 75, 80), 3))), 1),
        "layers": (lambda: finite_volumes(np.outer(layers, np.ones(500))), 1),
        "random-mesh": (lambda: random_mesh(150_000), 1),
    }
