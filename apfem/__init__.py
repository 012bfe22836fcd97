"""Strongly anisotropic diffusion, accurate and at the same cost for any anisotropy."""

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if importlib.util.find_spec("dolfinx") is None:
    raise ImportError(
        "apfem needs DOLFINx 0.11, and this Python does not have it. To get it, either\n"
        "  - put ./run before your command in a checkout of apfem, which installs everything;\n"
        "  - on Linux x86-64, pip install '.[wheels]' in the checkout (an unofficial wheel);\n"
        "  - conda install -c conda-forge fenics-dolfinx=0.11 mpich;\n"
        "  - spack install py-fenics-dolfinx@0.11; or\n"
        "  - use the Docker image dolfinx/dolfinx:v0.11.0."
    )

# The ranks are the parallelism, and threads inside each would fight over the cores.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
if not any(name in os.environ for name in _THREADS):
    os.environ.update(dict.fromkeys(_THREADS, "1"))

# DOLFINx's wheel finds its MPI library only if mpi4py has loaded it first.
importlib.import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from apfem.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "AccuracyWarning",
    "Axis",
    "Cylinder",
    "Dipole",
    "Equilibrium",
    "Flux",
    "Grid",
    "InputError",
    "Mesh",
    "Problem",
    "Solution",
    "SolveError",
    "Solver",
    "Time",
    "Torus",
    "Transfer",
    "Value",
    "examples",
    "gallery",
    "load",
    "read_mesh",
    "solve",
]


def __getattr__(name: str) -> Any:
    """DOLFINx loads on first use, so that the command line can answer at once."""
    if name in ("examples", "gallery"):
        return importlib.import_module(f"apfem.{name}")
    if name in __all__:
        return getattr(importlib.import_module("apfem.api"), name)
    raise AttributeError(f"module 'apfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
