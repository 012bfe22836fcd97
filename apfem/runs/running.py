"""Solve a case, and report all that it asks for."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from apfem.case.case import Case, as_path
from apfem.errors import InputError, suggests_keywords
from apfem.runs.job import Job, Result
from apfem.runs.reporting import Progress, WarningLog, silent
from apfem.runtime import clock


@suggests_keywords
def run(
    case: str | Path,
    output: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    plot: bool = True,
    resume: bool = False,
    progress: Progress | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Do all that `apfem solve` does: solve a case, estimate its error, and report its figures.

    Args:
        case: The TOML file.
        output: The folder for the results. Without one, nothing is written.
        changes: New values at dotted keys, in which * stands for every key that is there.
        plot: Whether to draw pictures into that folder.
        resume: Go on from the last step that a transient run saved in that folder.
        progress: A function that is told what is being done, and the share done or `None`.
        comm: The ranks that share the problem.

    Examples:
        >>> changes = {"equation.epsilon": 1e-12, "output.probes.crest": [2.5, 5]}
        >>> result = apfem.run(apfem.examples.case("paper"), changes=changes)
        >>> round(result.summary["probes"]["crest"], 2), result.solution.scheme
        (1.0, 'multigrid')
    """
    if resume and output is None:
        raise InputError("resume: it needs `output`, the folder of the run to go on with")
    folder = None if output is None else as_path("output", output)
    stopwatch = clock.Stopwatch()
    with WarningLog(comm) as log:
        job = Job(Case.read(case, changes or {}, comm), stopwatch, log, progress or silent)
        log.flush()
        return job.in_memory() if folder is None else job.into(folder, plot, resume)
