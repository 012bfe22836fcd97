"""Linear algebra, on PETSc objects and arrays alone."""

from pathlib import Path

from apfem.runtime.kernels import Kernels

kernels = Kernels(Path(__file__).parent)
