"""The mean of a function along field lines: its projection onto the line space W."""

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import from_values
from apfem.domain.grid import Grid
from apfem.errors import SolveError
from apfem.linalg.options import reason_name
from apfem.runtime.parallel import largest


def line_mean(discrete: Discretization, grid: Grid, values: np.ndarray) -> np.ndarray:
    """One value for each of this rank's lines."""
    W, dx, assembler = grid.line_space(discrete.degree), discrete.terms.dx, discrete.assembler
    mean, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    scale = max(largest(grid.comm, np.abs(values)), 1e-300)
    mass = assembler.matrix(mean * w * dx)
    solution, load = mass.createVecs()
    load.array[:] = assembler.vector(from_values(discrete.V, values / scale) * w * dx, W)

    ksp = PETSc.KSP().create(grid.comm)
    ksp.setOperators(mass)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-14)
    ksp.solve(load, solution)
    if ksp.getConvergedReason() < 0:
        raise SolveError(f"the mean along field lines did not converge: {reason_name(ksp)}")
    return scale * solution.array
