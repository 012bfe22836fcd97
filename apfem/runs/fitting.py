"""Fit a case's parameters to measurements."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from apfem.case.case import Case, as_path
from apfem.case.fit_keys import FitKeys
from apfem.case.measurements import RESIDUAL, Measurements
from apfem.case.record import data_digest
from apfem.drivers.solver import Solver
from apfem.errors import AccuracyWarning, InputError, OptionWarning, suggests_keywords
from apfem.io.folder import ResultsFolder, write_csv
from apfem.io.journal import Journal, write_journal
from apfem.post.compared import Compared
from apfem.post.solution import Solution
from apfem.runs.fit_errors import FitErrors
from apfem.runs.job import Job, Result
from apfem.runs.parameters import Model, stated_values
from apfem.runs.reporting import Progress, WarningLog, silent
from apfem.runs.saving import Report
from apfem.runs.search import Best, Ranges, Search, Trial
from apfem.runs.styling import style_of
from apfem.runtime import clock
from apfem.runtime.parallel import on_root
from apfem.schemes.settings import PLAIN

JOURNAL = "fit.jsonl"
TRIALS = "fit_trials.csv"
DATA = "fit_data.csv"
PICTURE = "fit.png"


@suggests_keywords
def fit(
    case: str | Path,
    output: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    plot: bool = True,
    resume: bool = False,
    progress: Progress | None = None,
    monitor: Callable[[Trial], None] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Result:
    """Do all that `apfem fit` does, and return what `run` would at the best parameters.

    Its summary also has `fit`. The other arguments are those of `run`.

    Args:
        resume: Go on from the best trial that is kept in the folder `output`.
        monitor: A function that is given each `trial`'s number, `parameters`, `chi_square` and
            `message` of failure, in a dictionary.

    Examples:
        >>> changes = {"parameters.s": 1, "equation": {"source": "s"}, "plot": None}
        >>> changes["fit"] = {"parameters": {"s": [0.1, 10]}, "figures": {"max": [25, 0.5]}}
        >>> result = apfem.fit(apfem.examples.case("paper"), changes=changes)
        >>> {key: round(x, 2) for key, x in result.summary["fit"]["parameters"]["s"].items()}
        {'value': 2.0, 'error': 0.04, 'mesh_error': 0.0}
    """
    if resume and output is None:
        raise InputError("resume: it needs `output`, the folder of the fit to go on with")
    path = None if output is None else as_path("output", output)
    stopwatch = clock.Stopwatch()
    with WarningLog(comm) as log:
        fitting = Fitting(Case.read(case, changes or {}, comm), monitor)
        job = Job(fitting.case, stopwatch, log, silent)
        log.flush()
        with job.claimed(path, plot) if path else nullcontext() as folder:
            if folder:
                fitting.keep_trials_in(folder, resume)
            (progress or silent)("Fitting", None)
            best = fitting.search()
            job = FittedJob(fitting, best, stopwatch, log, progress or silent)
            if not folder:
                return job.in_memory()
            result = job.within(folder, plot, resume=False)
            fitting.remove_unfinished()
            return result


class Fitting:
    """`trials` and `solves` include those of the fits that this one resumes."""

    def __init__(self, case: Case, monitor: Callable[[Trial], None] | None) -> None:
        if not case.keys.fit:
            raise InputError("fit: the case has no [fit] section")
        self.case = case
        self.keys: FitKeys = case.keys.fit
        self.trials: list[Trial] = []
        self.solution: Solution | None = None
        self._monitor = monitor
        self._folder: ResultsFolder | None = None
        self._measurements = Measurements(case, self.keys)
        case.outputs.inputs += [path.absolute() for path in case.files.values()]
        self._start = stated_values(case, "fit.parameters", list(self.keys.parameters))
        self._ranges = {name: self._range(name) for name in self._start}
        solver = Solver(case.problem, **PLAIN)
        self._model = Model(case, self._start, lambda x: self.measurements_of(x).residuals, solver)

    @property
    def solves(self) -> int:
        return self._model.solves

    def measurements_of(self, case: Case) -> Measurements:
        if case is self.case:
            return self._measurements
        self.case.sources.require_unchanged()
        with warnings.catch_warnings(action="ignore"):  # the first reading has given them
            return Measurements(case, self.keys)

    def keep_trials_in(self, folder: ResultsFolder, resume: bool) -> None:
        comm = self.case.comm
        self._folder = folder
        self._journal = journal = Journal(folder.path, JOURNAL, TRIALS)
        folder.require_place_for([JOURNAL, TRIALS, DATA, PICTURE])
        on_root(comm, journal.require_place)
        self._digest = on_root(comm, self._digest_of_case)
        if not resume:
            return
        finished, unfinished = on_root(comm, lambda: (journal.finished(), journal.unfinished()))
        self.trials = [x for x in finished + unfinished if x.get("case") == self._digest]
        solved = [trial for trial in self.trials if not trial["message"]]
        if unfinished and not solved:
            raise InputError(
                f"--resume: the trials in {journal.folder} belong to another case, or to other "
                "--set changes or data; leave out --resume to start again"
            )
        if not solved:
            message = f"--resume: {folder.path} has no trial of this fit, so it starts afresh"
            warnings.warn(message, OptionWarning, stacklevel=3)
            return
        self._start = min(solved, key=lambda trial: trial["chi_square"])["parameters"]
        self._model.solves = self.trials[-1]["solves"]

    def search(self) -> Best:
        def require_reached() -> None:
            assert self._model.solution
            self._measurements.require_reached(self._model.solution)

        search = Search(self._model, Ranges(self._ranges, self._start), self._record)
        best = search.best(require_reached)
        self.solution = search.solution
        for caveat in search.caveats:
            warnings.warn(caveat.message, stacklevel=3)
        return best

    def table(self) -> list[dict[str, Any]]:
        return [
            {"trial": x["trial"]}
            | {f"parameters.{name}": value for name, value in x["parameters"].items()}
            | {"chi_square": x["chi_square"], "message": x["message"]}
            for x in self.trials
        ]

    def remove_unfinished(self) -> None:
        on_root(self.case.comm, self._journal.remove)

    def _range(self, name: str) -> tuple[float, float]:
        key = f"fit.parameters.{name}"
        low, high = (self.case.scope.number(key, x) for x in self.keys.parameters[name])
        if not low < high:
            raise InputError(f"{key}: its range is [least, greatest], and not [{low:g}, {high:g}]")
        if not low <= self._start[name] <= high:
            raise InputError(f"{key}: its start, {self._start[name]:g}, is outside its range")
        return low, high

    def _record(self, trial: Trial) -> None:
        trial = {"trial": len(self.trials) + 1} | trial
        self.trials.append(trial | {"solves": self.solves})
        if self._folder:
            self.trials[-1]["case"] = self._digest
            with self._folder.writing():
                on_root(self.case.comm, lambda: self._journal.add(self.trials[-1], self.table()))
        if self._monitor:
            self._monitor(trial)

    def _digest_of_case(self) -> str:
        document = {key: x for key, x in self.case.document.items() if key != "plot"}
        data = [data_digest(key, path) for key, path in self.case.files.items()]
        return hashlib.sha256(json.dumps([document, data], default=str).encode()).hexdigest()[:32]


class FittedJob(Job):
    """The case is read anew at the best parameters, and the estimate covers each residual."""

    def __init__(
        self,
        fitting: Fitting,
        best: Best,
        stopwatch: clock.Stopwatch,
        log: WarningLog,
        progress: Progress,
    ) -> None:
        case = fitting.case.with_parameters(best.values)
        self._measurements = fitting.measurements_of(case)
        super().__init__(case, stopwatch, log, progress)
        self._fitting = fitting
        self._best = best
        self._settings["figures"] = self._measurements.residuals
        self._near = fitting.solution
        self._counts.update(stopwatch.counts())
        self._compared: list[Compared] = []

    def _further(self, solver: Solver, solution: Solution) -> dict[str, Any]:
        self._compared = self._measurements.compared(solution)
        residuals = np.concatenate([each.residuals for each in self._compared])
        residuals = np.where(np.isnan(residuals), self._best.residuals, residuals)
        of_mesh = None
        if solution.is_assessed and solution.estimate:
            figures = solution.estimate.figures
            of_mesh = np.array([figures.pop(f"{RESIDUAL}{i}", 0) for i in range(len(residuals))])
            # solver.accuracy, or a check, may have put a better solution in the fitted one's place.
            of_mesh += np.abs(residuals - self._best.residuals)
        errors = FitErrors(self._best, of_mesh)
        chi_square = float(residuals @ residuals)
        for message in errors.warnings(chi_square):
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        counts = {"points": len(residuals), "solves": self._fitting.solves + 1}
        found = errors.summary() | {"chi_square": chi_square} | counts
        return super()._further(solver, solution) | {"fit": found}

    def _write(self, staging: Path, report: Report, solution: Solution, plot: bool) -> None:
        super()._write(staging, report, solution, plot)
        comm = self._case.comm
        on_root(comm, lambda: write_journal(staging / JOURNAL, self._fitting.trials))
        on_root(comm, lambda: write_csv(staging / TRIALS, self._fitting.table()))
        on_root(comm, lambda: write_csv(staging / DATA, _rows(self._compared)))
        if plot:
            from apfem.post.pictures.fit import draw_fit  # Matplotlib is slow to load

            parts = (
                self._compared,
                report.summary["fit"],
                style_of(self._case.outputs, solution.domain),
            )
            on_root(comm, lambda: draw_fit(staging / PICTURE, *parts))


def _rows(compared: list[Compared]) -> list[dict[str, Any]]:
    places = dict.fromkeys(name for each in compared for name in each.position)
    rows = []
    for each in compared:
        columns = each.position | {"value": each.value, "error": each.error, "model": each.model}
        columns["residual"] = each.residuals
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            rows.append({"data": each.key} | places | dict(zip(columns, row, strict=True)))
    return rows
