"""PETSc's SNES on the problems of `roots.py`, which runs this file with the Python that has petsc4py."""

import json
import sys
import time

import numpy as np
import scipy.sparse as sp

# PETSc's default is GMRES with an incomplete factor. The forcing terms are those of Eisenstat and Walker.
SETTINGS = {
    "SNES, ILU": {"snes_ksp_ew": True},
    "SNES, BoomerAMG": {"snes_ksp_ew": True, "pc_type": "hypre"},
    "SNES, BoomerAMG built once": {"snes_ksp_ew": True, "pc_type": "hypre", "snes_lag_preconditioner": -2},
}


class Semilinear:
    """`F(u) = F(0) + J(0) u + g(u)`, where `g` acts on single unknowns, and is flat and zero at 0."""

    def __init__(self, name, first_jacobian, first_residual):
        self.first_jacobian, self.first_residual = first_jacobian, first_residual
        side = round(len(first_residual) ** 0.5)
        if name == "bratu":
            self.g = lambda u: first_residual * (np.expm1(u) - u)
            self.slope = lambda u: first_residual * np.expm1(u)
        else:
            rate = 5 * (2 / (side - 1)) ** 2 * np.pad(np.ones((side - 2, side - 2)), 1).ravel()
            self.g, self.slope = lambda u: rate * u * u * u, lambda u: 3 * rate * u * u

    def residual(self, u):
        return self.first_residual + self.first_jacobian @ u + self.g(u)

    def jacobian(self, u):
        return self.first_jacobian + sp.diags_array(self.slope(u))


def measure(form, rtol, settings):
    from petsc4py import PETSc

    def residual(_, u, F):
        F.array = form.residual(u.array_r)

    def jacobian(_, u, J, P):
        diagonal.array = first_diagonal + form.slope(u.array_r)
        P.setDiagonal(diagonal)

    A, start = form.first_jacobian, time.perf_counter()
    J = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data))
    u, diagonal, first_diagonal, times = J.createVecRight(), J.createVecRight(), A.diagonal(), []
    for _ in range(4):
        options = PETSc.Options()
        options.clear()
        for key, value in settings.items():
            options[key] = value
        solver = PETSc.SNES().create()
        solver.setFunction(residual, J.createVecRight())
        solver.setJacobian(jacobian, J)
        solver.setTolerances(rtol=rtol, stol=0)
        solver.setFromOptions()
        u.set(0)
        solver.solve(None, u)
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    left = np.linalg.norm(form.residual(u.array_r)) / np.linalg.norm(form.first_residual)
    return times[0], float(np.median(times[1:])), left


if __name__ == "__main__":
    name, path, rtol = sys.argv[1:]
    *arrays, first_residual = np.load(path).values()
    form = Semilinear(name, sp.csr_array(tuple(arrays)), first_residual)
    print(json.dumps({label: measure(form, float(rtol), settings) for label, settings in SETTINGS.items()}))
