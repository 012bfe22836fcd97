"""Strongly anisotropic diffusion, solved accurately however large the anisotropy is."""

import contextlib
import importlib
import importlib.util
import os
import signal
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if importlib.util.find_spec("dolfinx") is None:
    raise ImportError(
        "apfem needs DOLFINx 0.11, and this Python does not have it. To get it, either\n"
        "  - put ./run before your command in a checkout of apfem, which installs everything;\n"
        "  - conda env create -f environment.yml in the checkout, for conda-forge's build;\n"
        "  - spack install py-fenics-dolfinx@0.11;\n"
        "  - build the Docker image of docker/Dockerfile; or\n"
        "  - on Linux x86-64, pip install '.[wheels]' in the checkout (an unofficial wheel)."
    )

# The ranks are the parallelism, and threads inside each would fight over the cores.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
if not any(name in os.environ for name in _THREADS):
    os.environ.update(dict.fromkeys(_THREADS, "1"))

# DOLFINx's wheel finds its MPI library only if mpi4py has loaded it first.
_ranks = importlib.import_module("mpi4py.MPI").COMM_WORLD.size

# A rank that waits in MPI never sees a KeyboardInterrupt, and the others would wait for it.
if _ranks > 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with contextlib.suppress(ValueError):  # outside the main thread
        signal.signal(signal.SIGINT, signal.SIG_DFL)

if TYPE_CHECKING:
    from apfem.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "AccuracyWarning",
    "Apex",
    "Axis",
    "Cap",
    "Coupled",
    "Cylinder",
    "Device",
    "Dipole",
    "Equilibrium",
    "Flux",
    "Grid",
    "InputError",
    "Ionosphere",
    "Mesh",
    "OptionWarning",
    "PaperForms",
    "Problem",
    "Shell",
    "Solution",
    "SolveError",
    "Solver",
    "Stellarator",
    "Time",
    "Torus",
    "Transfer",
    "Value",
    "examples",
    "fit",
    "gallery",
    "gridded",
    "integral",
    "load",
    "magnetic_field",
    "open",
    "read_mesh",
    "run",
    "save",
    "solve",
    "stored_field",
    "sweep",
    "table",
    "trace",
]


def __getattr__(name: str) -> Any:
    """DOLFINx loads on first use, so that the command line can answer at once."""
    if name in __all__ and name != "examples":
        importlib.import_module("apfem.runtime.build").require_supported()
    if name in ("examples", "gallery"):
        return importlib.import_module(f"apfem.{name}")
    if name in __all__:
        return getattr(importlib.import_module("apfem.api"), name)
    raise AttributeError(f"module 'apfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
