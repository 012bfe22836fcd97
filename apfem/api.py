"""The public names, which `apfem` hands out on first use."""

from apfem import examples as examples
from apfem import gallery as gallery
from apfem.case.case import load as load
from apfem.devices.cylinder import Cylinder as Cylinder
from apfem.devices.dipole import Dipole as Dipole
from apfem.devices.stellarator import Stellarator as Stellarator
from apfem.devices.tokamak import Equilibrium as Equilibrium
from apfem.devices.torus import Torus as Torus
from apfem.drivers.solver import Solver as Solver
from apfem.drivers.solver import solve as solve
from apfem.errors import AccuracyWarning as AccuracyWarning
from apfem.errors import InputError as InputError
from apfem.errors import SolveError as SolveError
from apfem.geometry.axis import Axis as Axis
from apfem.geometry.grid import Grid as Grid
from apfem.geometry.mesh import Mesh as Mesh
from apfem.io.meshes import read_mesh as read_mesh
from apfem.io.stored import open as open
from apfem.model.boundary import Flux as Flux
from apfem.model.boundary import Transfer as Transfer
from apfem.model.boundary import Value as Value
from apfem.model.gridded import gridded as gridded
from apfem.model.problem import Problem as Problem
from apfem.model.time import Time as Time
from apfem.post.solution import Solution as Solution
