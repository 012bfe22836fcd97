"""Speed up a fixed-point iteration, by PETSc's Anderson acceleration."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apfem.linalg.options import Options, OptionValue

PRESETS: dict[str, OptionValue] = {
    "snes_type": "anderson",
    "snes_anderson_m": 10,
    "snes_divergence_tolerance": -3,
}
MOST_STEPS = 200

# The plain step from an iterate, or from the start if none is given. None ends the iteration.
type Step = Callable[[np.ndarray | None], np.ndarray | None]


def accelerate(
    comm: MPI.Comm, step_from: Step, start: np.ndarray, damping: float, options: Options
) -> BaseException | None:
    """Gives what a step has raised, if any did."""
    faults: list[BaseException] = []
    is_first = True

    def residual(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        nonlocal is_first
        f.array[:] = 0
        try:
            step = None if faults else step_from(None if is_first else x.array_r)
            if step is not None:
                f.array[:] = -step
        except BaseException as error:  # an interrupt too, which PETSc would garble
            faults.append(error)
        is_first = False

    x = PETSc.Vec().createWithArray(start.copy(), comm=comm)
    snes = PETSc.SNES().create(comm)
    prefix = Options.new_prefix()
    snes.setOptionsPrefix(prefix)
    snes.setFunction(residual, x.duplicate())
    snes.setTolerances(rtol=0, stol=0, max_it=MOST_STEPS)
    presets = PRESETS | {"snes_anderson_beta": damping}
    with options.applied(prefix, presets, withheld=("ksp_", "pc_", "mat_")):
        snes.setFromOptions()
        snes.solve(None, x)
    snes.destroy()
    return faults[0] if faults else None
