"""The public names, which `apfem` hands out on first use."""

import dolfinx
import numpy as np

from apfem.domain.axis import Axis as Axis
from apfem.domain.grid import Grid as Grid
from apfem.domain.maps import Cylinder as Cylinder
from apfem.domain.maps import Dipole as Dipole
from apfem.domain.maps import Torus as Torus
from apfem.domain.mesh import Mesh as Mesh
from apfem.errors import AccuracyWarning as AccuracyWarning
from apfem.errors import InputError as InputError
from apfem.errors import SolveError as SolveError
from apfem.files.case import load as load
from apfem.files.equilibrium import Equilibrium as Equilibrium
from apfem.files.meshes import read_mesh as read_mesh
from apfem.problem.boundary import Flux as Flux
from apfem.problem.boundary import Transfer as Transfer
from apfem.problem.boundary import Value as Value
from apfem.problem.problem import Problem as Problem
from apfem.problem.time import Time as Time
from apfem.solution import Solution as Solution
from apfem.solvers.solver import Solver as Solver
from apfem.solvers.solver import solve as solve

if not dolfinx.__version__.startswith("0.11.") or dolfinx.default_scalar_type != np.float64:
    raise ImportError(
        "apfem needs DOLFINx 0.11 in real double precision, but this is "
        f"{dolfinx.__version__} with {np.dtype(dolfinx.default_scalar_type)}"
    )
