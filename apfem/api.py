"""The public names, which `apfem` hands out on first use."""

from apfem import examples as examples
from apfem import gallery as gallery
from apfem.case.case import load as load
from apfem.case.tables import table as table
from apfem.devices.apex import Apex as Apex
from apfem.devices.device import Device as Device
from apfem.devices.dipole import Dipole as Dipole
from apfem.devices.earth.ionosphere import Ionosphere as Ionosphere
from apfem.devices.earth.magnetometers import magnetic_field as magnetic_field
from apfem.devices.polar import Cap as Cap
from apfem.devices.polar import Shell as Shell
from apfem.devices.stellarator import Stellarator as Stellarator
from apfem.devices.tokamak import Equilibrium as Equilibrium
from apfem.devices.tubes import Cylinder as Cylinder
from apfem.devices.tubes import Torus as Torus
from apfem.drivers.solver import Solver as Solver
from apfem.drivers.solver import solve as solve
from apfem.errors import AccuracyWarning as AccuracyWarning
from apfem.errors import InputError as InputError
from apfem.errors import OptionWarning as OptionWarning
from apfem.errors import SolveError as SolveError
from apfem.errors import suggests_keywords
from apfem.geometry.axis import Axis as Axis
from apfem.geometry.grid import Grid as Grid
from apfem.geometry.mesh import Mesh as Mesh
from apfem.io.meshes import read_mesh as read_mesh
from apfem.io.stored import open as open
from apfem.io.stored_field import stored_field as stored_field
from apfem.model.boundary import Flux as Flux
from apfem.model.boundary import Transfer as Transfer
from apfem.model.boundary import Value as Value
from apfem.model.coefficients import integral as integral
from apfem.model.coupled import Coupled as Coupled
from apfem.model.gridded import gridded as gridded
from apfem.model.problem import Problem as Problem
from apfem.model.time import Time as Time
from apfem.post.solution import Solution as Solution
from apfem.runs.fitting import fit as fit
from apfem.runs.running import run as run
from apfem.runs.saving import save as save
from apfem.runs.sweeping import sweep as sweep
from apfem.runs.tracing import trace as trace
from apfem.schemes.paper import PaperForms as PaperForms

# A misspelt keyword of these names the nearest right one, as those of `solve` and `run` do.
gridded = suggests_keywords(gridded)
read_mesh = suggests_keywords(read_mesh)
for _class in Axis, Cap, Dipole, Equilibrium, Grid, Ionosphere, Mesh, Shell, Time, Torus, Transfer:
    suggests_keywords(_class)
suggests_keywords(Apex)
suggests_keywords(Device)
