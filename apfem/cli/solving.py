"""`apfem solve`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from apfem.case.case import Case
from apfem.case.document import literal
from apfem.case.record import fingerprint, write_case
from apfem.cli import terminal
from apfem.cli.files import Files
from apfem.cli.terminal import WORLD
from apfem.devices.targets import figures_of
from apfem.drivers.solver import Solver
from apfem.errors import InputError, SolveError
from apfem.io import results
from apfem.io.checkpoint import Work
from apfem.io.folder import ResultsFolder
from apfem.io.ownership import SUMMARY
from apfem.io.series import Series, remove_unfinished
from apfem.io.text import printable
from apfem.post.figures import with_error
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.runtime.parallel import on_root
from apfem.schemes.settings import Iterate

OF_A_TARGET = {
    "power": "power",
    "peak": "peak",
    "width": "width",
    "width_midplane": "width upstream",
}


class Tally:
    """The work of this run."""

    def __init__(self) -> None:
        self._stopwatch, self.iterations = clock.Stopwatch(), 0

    def read(self, solver: Solver) -> Work:
        seconds, warned = self._stopwatch.read(), terminal.all_warnings()
        return Work(self.iterations, solver.set_ups, seconds, warned)


def run(
    path: Path, output: Path, changes: list[str], plot: bool, quiet: bool, resume: bool
) -> None:
    tally = Tally()
    with terminal.progress(quiet) as tell:
        case = Case.read(path, parse_changes(changes), WORLD)
        if resume and not case.problem.time:
            raise InputError("--resume: the case has no [time] section, and so no steps")
        files, series = Files(case, printable(path.stem), plot), None
        with ResultsFolder(WORLD, output, SUMMARY, [path, *case.files.values()]) as folder:
            folder.require_place_for(files.names())
            with folder.writing():
                write_case(folder.staging, case)  # its data may change during the solve
            case.sources.require_unchanged()
            solver = _solver_for(case, tell)
            if case.problem.time:
                initial = solver.initial()
                series = Series(output, initial, fingerprint(case, initial), case.outputs.columns)
                with folder.writing():
                    solution = _march(solver, series, resume, tally, tell)
                solving = tally.read(solver).seconds
            else:
                solution = solver.solve()
                tally.iterations, solving = solution.iterations, solution.seconds

            tell("Writing the results")
            summary: dict[str, Any] = {}
            numbers = case.outputs.numbers(solution)
            fault = _remove_missing(numbers.get("integrals", {}))
            with folder.publishing(summary, fault) as staging:
                if series:
                    series.hand_over(staging)
                summary |= results.summary(solution) | numbers
                if targets := case.outputs.targets(solution):
                    summary["targets"] = figures_of(targets)
                files.write(staging, solution, summary, targets)
                work = tally.read(solver)
                work.seconds.update({name: solving[name] for name in ("assemble", "solve")})
                summary |= asdict(series.earlier + work if series else work)
            on_root(WORLD, lambda: remove_unfinished(output))
    if not quiet:
        terminal.show([*_lines(summary), ("results", output)])
    require_accuracy(case, solution)


def _solver_for(case: Case, tell: Callable[..., None]) -> Solver:
    """A transient run is written as it goes, so its mesh is refined beforehand."""

    def monitor(iterate: Iterate) -> None:
        tell(f"Iteration {iterate.number}, error {iterate.error:.0e}")

    settings, time = settings_for(case), case.problem.time
    solver = Solver(case.problem, monitor=None if time else monitor, **settings)
    tell("Compiling and assembling")
    if time and case.keys.solver.accuracy:
        tell("Refining")
        best = solver.solve()
        return Solver(best.problem, best.scheme, degree=best.degree, **settings)
    return solver


def _remove_missing(integrals: dict[str, float]) -> str:
    """Gives a message about those that have no value, if there are any."""
    missing = [name for name, value in integrals.items() if math.isnan(value)]
    for name in missing:
        del integrals[name]
    return "; ".join(f"output.integrals.{name}: it has no finite value" for name in missing)


def settings_for(case: Case) -> dict[str, Any]:
    """The command line estimates the error, unless the case says not to."""
    return {"estimate": case.keys.solver.estimate is not False}


def require_accuracy(case: Case, solution: Solution) -> None:
    accuracy = case.problem.settings.get("accuracy")
    if accuracy and solution.assessment.share > accuracy:
        raise SolveError(f"solver.accuracy = {accuracy:g} was not reached; the best result is kept")


def _march(
    solver: Solver, series: Series, resume: bool, tally: Tally, tell: Callable[..., None]
) -> Solution:
    assert solver.problem.time
    end, steps = solver.problem.time.end, solver.problem.time.steps

    def progress(t: float, taken: int) -> None:
        tell(f"t = {t:.6g} of {end:g}, after {taken} steps", completed=steps * t / end, total=steps)

    try:
        for solution in solver.resumed(series.resume() if resume else None, progress=progress):
            tally.iterations += solution.iterations
            series.record(solution, tally.read(solver))
            text = f"Step {solution.step} of {steps}, t = {solution.time:.4g}"
            tell(text, completed=solution.step, total=steps)
    except SolveError as error:
        if series.last_saved is None:
            raise
        kept = f"The steps up to {series.last_saved} are kept in {series.folder}"
        raise SolveError(f"{error}. {kept}") from None
    return solution


def assignment(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(
            f"{option}: expected KEY=VALUE, as in equation.epsilon=1e-8, not {text!r:.80}"
        )
    if printable(text) != text:
        raise InputError(
            f"{option}: {printable(text)} has bytes that are not UTF-8, which a case cannot hold; "
            "if they are in a file's name, rename the file"
        )
    return key.strip(), value


def parse_changes(changes: list[str]) -> dict[str, Any]:
    parsed: dict[str, Any] = {}
    for key, value in (assignment("--set", change) for change in changes):
        parsed.pop(key, None)  # the last one wins, also over a * in between
        parsed[key] = literal(value)
    return parsed


def _lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "scheme", "{scheme}, degree {degree}, {iterations} iteration(s)".format(**summary)
    yield "size", "{nodes:,} nodes on {ranks} rank(s)".format(**summary)
    if "steps" in summary:
        steps = "{steps_taken} tried, {steps} saved" if "steps_taken" in summary else "{steps}"
        yield "steps", (steps + ", to t = {time:g}, with {set_ups} set-up(s)").format(**summary)
    errors = summary.get("estimate", {}).get("figures", {})

    def figure(*path: str) -> str:
        value: Any = reduce(getitem, path, summary)
        return with_error(value, errors.get(".".join(path)))

    yield "phi", f"least {figure('min')}, greatest {figure('max')}"
    if "error" in summary:
        yield "error", "{l2:.3e} rms, {linf:.3e} largest".format(**summary["error"])
    if "estimate" in summary:
        shares = "{phi:.1e} of the range of phi, {flux:.1e} of the largest flux"
        yield "estimated error", shares.format(**summary["estimate"])
    if sides := [side for side, flux in summary["boundary_flux"].items() if flux]:
        yield "flux out", "\n".join(f"{side} {figure('boundary_flux', side)}" for side in sides)
    for name, target in summary.get("targets", {}).items():
        shown = {key: word for key, word in OF_A_TARGET.items() if key in target}
        load = [f"{word} {figure('targets', name, key)}" for key, word in shown.items()]
        yield name.replace("_", " "), "\n".join(load)
    if "cross_polar_potential" in summary:
        yield "cross-polar potential", figure("cross_polar_potential")
    yield "dissipation", figure("dissipation")
    for kind in filter(summary.__contains__, ("integrals", "probes")):
        yield kind, "\n".join(f"{name} {figure(kind, name)}" for name in summary[kind])
    times = "{total:.2f} s: compile {compile:.2f}, assemble {assemble:.2f}, solve {solve:.2f}"
    times += ", estimate {estimate:.2f}" * ("estimate" in summary)
    yield "time", times.format(**summary["seconds"])
