"""`apfem solve`."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from apfem.case.case import Case, under
from apfem.case.document import literal
from apfem.case.record import fingerprint, write_case
from apfem.cli import terminal
from apfem.cli.terminal import WORLD
from apfem.drivers.solver import Solver, last_of
from apfem.errors import InputError, SolveError
from apfem.io import results
from apfem.io.folder import publishing, require_writable
from apfem.io.format import Output, formats
from apfem.io.series import CHECKPOINT, HISTORY, SERIES, Series
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.schemes.settings import Iterate

OUTDATED = ("solution.png", "solved-[0-9]*-*", HISTORY, CHECKPOINT)


def run(
    path: Path, folder: Path, changes: list[str], plot: bool, quiet: bool, resume: bool
) -> None:
    stopwatch = clock.Stopwatch()
    with terminal.progress(quiet) as tell:

        def monitor(iterate: Iterate) -> None:
            tell(f"Iteration {iterate.number}, error {iterate.error:.0e}")

        case = Case.read(path, parse_changes(changes), WORLD)
        if resume and not case.problem.time:
            raise InputError("--resume: the case has no [time] section, and so no steps")
        require_writable(WORLD, folder)
        solver = Solver(case.problem, monitor=None if case.problem.time else monitor)
        tell("Compiling and assembling")
        initial = solver.initial() if case.problem.time else None
        series = Series(folder, initial, fingerprint(case, initial.degree)) if initial else None
        solution = _march(solver, series, resume, tell) if series else solver.solve()

        tell("Writing the results")
        with publishing(WORLD, folder, OUTDATED) as staging:
            write_case(staging, case)
            if series:
                series.hand_over(staging)
            for output in formats(Output).values():
                if not (series and output.name == SERIES):
                    output.write(staging / output.name, solution)
            if plot:
                solution.plot(staging / "solution.png", *_comparisons(case))
            summary = results.summary(solution) | {"set_ups": solver.set_ups}
            spent = stopwatch.read()
            summary["seconds"] = solution.seconds | {k: spent[k] for k in ("compile", "total")}
            results.write_json(
                WORLD, staging / "summary.json", summary | {"warnings": terminal.warned}
            )
        if series:
            series.clean_up(folder)
    if not quiet:
        terminal.show([*_lines(summary), ("results", folder)])


def _march(solver: Solver, series: Series, resume: bool, tell: Callable[..., None]) -> Solution:
    def record(solution: Solution) -> None:
        series.record(solution)
        assert solution.problem.time
        steps = solution.problem.time.steps
        text = f"Step {solution.step} of {steps}, t = {solution.time:.4g}"
        tell(text, completed=solution.step, total=steps)

    try:
        return last_of(solver.steps(series.resume() if resume else None), record)
    except SolveError as error:
        if series.last_saved is None:
            raise
        kept = f"The steps up to {series.last_saved} are kept in {series.folder}"
        raise SolveError(f"{error}. {kept}") from None


def _comparisons(case: Case) -> list[Solution]:
    """The scheme that is drawn beside is there to be seen failing, so it need not warn of that."""
    if (scheme := case.keys.plot.compare) is None:
        return []
    with warnings.catch_warnings(action="ignore"), under("plot.compare"):
        return [Solver(case.problem, scheme).solve()]


def assignment(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key.strip() and equals and value.strip()):
        raise InputError(
            f"{option}: expected KEY=VALUE, as in equation.epsilon=1e-8, not {text!r:.80}"
        )
    return key.strip(), value


def parse_changes(changes: list[str]) -> dict[str, Any]:
    return {key: literal(value) for key, value in (assignment("--set", c) for c in changes)}


def _lines(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "scheme", "{scheme}, degree {degree}, {iterations} iteration(s)".format(**summary)
    yield "size", "{nodes:,} nodes on {ranks} rank(s)".format(**summary)
    if "steps" in summary:
        yield "steps", "{steps}, to t = {time:g}, with {set_ups} set-up(s)".format(**summary)
    yield "phi", "from {min:.6g} to {max:.6g}".format(**summary)
    if "error" in summary:
        yield "error", "{l2:.3e} rms, {linf:.3e} largest".format(**summary["error"])
    if fluxes := [f"{side} {flux:.6g}" for side, flux in summary["boundary_flux"].items() if flux]:
        yield "flux out", ", ".join(fluxes)
    times = "{total:.2f} s: compile {compile:.2f}, assemble {assemble:.2f}, solve {solve:.2f}"
    yield "time", times.format(**summary["seconds"])
