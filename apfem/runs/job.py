"""One run of a case, from its solver to its files."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from apfem.case.case import Case
from apfem.case.record import fingerprint, record_names, write_case
from apfem.drivers.solver import Solver
from apfem.drivers.stepping import Resumption
from apfem.errors import InputError, OptionWarning, SolveError
from apfem.io import stored
from apfem.io.checkpoint import Work
from apfem.io.folder import ResultsFolder
from apfem.io.history import Row, initial_row, row_of
from apfem.io.ownership import SUMMARY
from apfem.io.series import Series, remove_unfinished
from apfem.post.solution import Solution
from apfem.runs.parameters import sensitivities, stated_values
from apfem.runs.reporting import Progress, WarningLog
from apfem.runs.saving import Report, as_json, file_names
from apfem.runtime import clock
from apfem.runtime.parallel import on_root
from apfem.schemes import SCHEMES
from apfem.schemes.settings import PLAIN, Iterate, require_choice


@dataclass(frozen=True)
class Result:
    """What `run` returns, on every rank.

    Attributes:
        solution: The steady solution, or the last state of a transient case.
        summary: The dictionary that `summary.json` holds.
        history: The columns of `history.csv`, as arrays. A steady case has none.
    """

    solution: Solution
    summary: dict[str, Any] = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)

    def require_accuracy(self) -> None:
        """Raise `SolveError` if `solver.accuracy` was not reached, of which `run` only warns."""
        require_accuracy(self.solution)


def settings_for(case: Case) -> dict[str, Any]:
    """A run estimates the error, unless the case says not to."""
    return {"estimate": case.keys.solver.estimate is not False}


def require_accuracy(solution: Solution) -> None:
    accuracy = solution.problem.settings.get("accuracy")
    if accuracy and solution.assessment.share > accuracy:
        raise SolveError(f"solver.accuracy = {accuracy:g} was not reached; the best result is kept")


class Job:
    """One run of a case. The stopwatch and the log were started before the case was read."""

    def __init__(
        self, case: Case, stopwatch: clock.Stopwatch, log: WarningLog, progress: Progress
    ) -> None:
        self._case = case
        self._stopwatch = stopwatch
        self._log = log
        self._progress = progress
        self._iterations = 0
        self._counts = Counter[str]()
        self._solving: dict[str, float] = {}  # seconds, without those of the outputs
        self._earlier = Work()  # of the runs that this one resumes
        self._settings = settings_for(case)
        self._near: Solution | None = None  # to start from
        stated_values(case, "output.sensitivities", case.keys.output.sensitivities)

    def in_memory(self) -> Result:
        outputs = self._case.outputs
        solver = self._solver()
        rows: list[Row] = []
        if self._case.problem.time:
            initial = self._initial(solver)
            for solution in self._steps(solver, None):
                if not rows:
                    rows.append(initial_row(initial, solution, outputs.in_history))
                rows.append(row_of(solution, outputs.in_history))
        else:
            solution = self._steady(solver)
        summary = self._report(solution, self._further(solver, solution), has_series=False).summary
        summary |= self._so_far() | {"files": {}}
        names = rows[0] if rows else ()
        history = {name: np.array([row[name] for row in rows], dtype=float) for name in names}
        return Result(solution, as_json(self._case.comm, summary), history)

    def into(self, output: Path, plot: bool, resume: bool) -> Result:
        if resume and not self._case.problem.time:
            raise InputError("--resume: the case has no [time] section, and so no steps")
        with self.claimed(output, plot) as folder:
            return self.within(folder, plot, resume)

    @contextmanager
    def claimed(self, output: Path, plot: bool) -> Iterator[ResultsFolder]:
        case = self._case
        if plot and case.keys.plot.compare is not None:
            require_choice("plot.compare", case.keys.plot.compare, ["auto", *SCHEMES])
        names = file_names(case.outputs, plot, case.problem.time is not None) + record_names(case)
        with ResultsFolder(case.comm, output, SUMMARY, case.outputs.inputs) as folder:
            folder.require_place_for(names)
            yield folder

    def within(self, folder: ResultsFolder, plot: bool, resume: bool) -> Result:
        case, output = self._case, folder.path
        with folder.writing():
            write_case(folder.staging, case)  # its data may change during the solve
        case.sources.require_unchanged()
        solver = self._solver()
        series = None
        if case.problem.time:
            initial = self._initial(solver)
            series = Series(output, initial, fingerprint(case, initial), case.outputs.in_history)
            with folder.writing():
                solution = self._march(solver, series, resume)
        else:
            solution = self._steady(solver)
        further = self._further(solver, solution)
        del solver  # whose memory the files need
        summary = self._publish(folder, solution, further, series, plot)
        on_root(case.comm, lambda: remove_unfinished(output))
        history = on_root(case.comm, lambda: stored.history(output)) if series else {}
        return Result(solution, as_json(case.comm, summary), history)

    def _solver(self) -> Solver:
        """A transient run is written as it goes, so its mesh is refined beforehand."""

        def monitor(iterate: Iterate) -> None:
            self._progress(f"Iteration {iterate.number}, error {iterate.error:.0e}", None)

        problem = self._case.problem
        settings = self._settings
        solver = Solver(problem, monitor=None if problem.time else monitor, **settings)
        self._log.flush()
        self._progress("Compiling and assembling", None)
        if not (problem.time and self._case.keys.solver.accuracy):
            return solver
        self._progress("Refining", None)
        best = solver.solve()
        self._counts += best.counts
        return Solver(best.problem, best.scheme, degree=best.degree, **settings)

    def _steady(self, solver: Solver) -> Solution:
        solution = solver.solve(self._near)
        self._add(solution, solution.seconds)
        return solution

    def _initial(self, solver: Solver) -> Solution:
        initial = solver.initial()
        if initial.has_fluxes:  # and so was solved for
            self._add(initial, initial.seconds)
        return initial

    def _steps(self, solver: Solver, start: Resumption | None) -> Iterator[Solution]:
        time = solver.problem.time
        assert time

        def within_a_step(t: float, taken: int) -> None:
            self._progress(f"t = {t:.6g} of {time.end:g}, after {taken} steps", t / time.end)

        for solution in solver.resumed(start, progress=within_a_step):
            assert solution.step
            self._add(solution, self._stopwatch.read())
            yield solution
            if solution.step < time.steps:  # a warning that is made an error must lose no result
                self._log.flush()
            text = f"Step {solution.step} of {time.steps}, t = {solution.time:.4g}"
            self._progress(text, solution.step / time.steps)

    def _march(self, solver: Solver, series: Series, resume: bool) -> Solution:
        start = series.resume() if resume else None
        self._earlier = series.earlier
        try:
            for solution in self._steps(solver, start):
                series.record(solution, self._work())
        except SolveError as error:
            if series.last_saved is None:
                raise
            series.secure()
            kept = f"The steps up to {series.last_saved} are kept in {series.folder}"
            raise SolveError(f"{error}. {kept}") from None
        return solution

    def _add(self, solution: Solution, seconds: Mapping[str, float]) -> None:
        self._iterations += solution.iterations
        self._counts += solution.counts
        self._solving = {name: seconds[name] for name in ("assemble", "solve")}

    def _work(self) -> Work:
        """Of this run and of those that it resumes."""
        seconds = self._stopwatch.read() | self._solving
        return self._earlier + Work(self._iterations, self._counts, seconds, self._log.shared())

    def _so_far(self) -> dict[str, Any]:
        """The entries of the summary that grow until the last file is written."""
        work = self._work()
        return {"seconds": work.seconds, "warnings": work.warnings}

    def _further(self, solver: Solver, solution: Solution) -> dict[str, Any]:
        """Entries of the summary that need the solver."""
        if not self._case.keys.output.sensitivities:
            return {}
        self._progress("Differentiating", None)
        stopwatch = clock.Stopwatch()
        found = sensitivities(self._case, solver, solution)
        self._counts.update(stopwatch.counts())
        return {"sensitivities": found}

    def _report(self, solution: Solution, further: dict[str, Any], has_series: bool) -> Report:
        """The last state stands for the whole run, as the one that `solve` returns does."""
        work = self._work()
        solution.iterations = work.iterations
        solution.counts = Counter(work.counts)
        solution.seconds = work.seconds
        solution.warnings = work.warnings
        report = Report(solution, self._case.outputs, has_series)
        report.summary |= further
        return report

    def _write(self, staging: Path, report: Report, solution: Solution, plot: bool) -> None:
        write_case(staging, self._case)
        report.write(staging, self._so_far()["warnings"])
        if plot:
            report.draw(staging, _comparisons(solution, self._case))

    def _publish(
        self,
        folder: ResultsFolder,
        solution: Solution,
        further: dict[str, Any],
        series: Series | None,
        plot: bool,
    ) -> dict[str, Any]:
        self._progress("Writing the results", None)
        summary: dict[str, Any] = {}
        with folder.publishing(summary) as staging:
            report = self._report(solution, further, has_series=series is not None)
            folder.fault = report.fault
            if series:
                series.hand_over(staging)
            self._write(staging, report, solution, plot)
            summary |= report.summary | self._so_far()
        return summary


def _comparisons(solution: Solution, case: Case) -> list[Solution]:
    """The scheme that is drawn beside is there to be seen failing, so it need not warn."""
    scheme = case.keys.plot.compare
    if scheme is None:
        return []
    # `traced` has moved a grid's problem onto a mesh that no other scheme takes.
    problem = case.problem if solution.scheme == "traced" else solution.problem
    try:
        with warnings.catch_warnings(action="ignore"):
            return [Solver(problem, scheme, degree=solution.degree, **PLAIN).solve()]
    except (InputError, SolveError) as error:
        message = f"plot.compare: '{scheme}' failed, and is not in the picture: {error}"
        warnings.warn(message, OptionWarning, stacklevel=2)
        return []
