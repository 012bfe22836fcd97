"""The command line, a client of the Python interface.

Each command loads DOLFINx only when it runs, so that help is immediate.
"""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from apfem import __version__, examples
from apfem.cli import terminal
from apfem.errors import InputError, SolveError, suggestion
from apfem.io.text import printable
from apfem.runtime.build import require_supported

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[Path, Argument(metavar="CASE.toml", help="The case file.")]
Output = Annotated[
    Path | None,
    Option("-o", "--output", metavar="DIR", help="Where results go; by default results/CASE."),
]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in equation.epsilon=1e-8."),
]
NoPlot = Annotated[bool, Option("--no-plot", help="Draw no picture.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only warnings and errors.")]


@app.callback(invoke_without_command=True)
def options(
    version: Annotated[bool, Option("--version", help="Show the version.")] = False,
) -> None:
    """Solve strongly anisotropic diffusion, accurately at any anisotropy.

    Start with: apfem example paper && apfem solve paper.toml
    """
    if version:
        print(f"apfem {__version__}")
        raise typer.Exit


@app.command()
def solve(
    case: CaseFile,
    output: Output = None,
    changes: Changes = None,
    no_plot: NoPlot = False,
    quiet: Quiet = False,
    resume: Annotated[bool, Option("--resume", help="Go on from the last saved step.")] = False,
) -> None:
    """Solve a case, and write a summary, arrays, a ParaView file and a picture."""
    with _loading():
        from apfem.cli.arguments import parse_changes
        from apfem.cli.display import show_summary
        from apfem.runs.running import run

    output = output or Path("results", case.stem)
    changed = parse_changes(changes or [])
    with terminal.progress(quiet) as progress:
        result = run(case, output, changed, plot=not no_plot, resume=resume, progress=progress)
    if not quiet:
        show_summary(result.summary, output)
    result.require_accuracy()


@app.command()
def sweep(
    case: CaseFile,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=V1,V2,...", help="A key and its values. Repeat it for all combinations."
        ),
    ],
    output: Output = None,
    changes: Changes = None,
    figures: Annotated[
        list[str] | None,
        Option("--figure", metavar="NAME", help="A column of sweep.csv to plot. Repeat for more."),
    ] = None,
    no_plot: NoPlot = False,
    quiet: Quiet = False,
    resume: Annotated[bool, Option("--resume", help="Keep the points that are finished.")] = False,
) -> None:
    """Solve a case for several values of its keys, and write a table, profiles and plots."""
    with _loading():
        from apfem.cli.arguments import parse_changes, parse_varied
        from apfem.cli.display import show_sweep
        from apfem.runs.sweeping import sweep

    output = output or Path("results", case.stem)
    varied = parse_varied(vary)
    changed = parse_changes(changes or [])
    with terminal.progress(quiet) as progress:
        rows = sweep(
            case,
            varied,
            output,
            changed,
            plot=not no_plot,
            figures=figures or [],
            resume=resume,
            progress=progress,
        )
    if not quiet:
        show_sweep(rows, list(varied), output)
    failures = [row["message"] for row in rows if row["status"] != "ok"]
    if failures:
        raise SolveError(f"{len(failures)} of {len(rows)} points failed; the first: {failures[0]}")


@app.command()
def fit(
    case: CaseFile,
    output: Output = None,
    changes: Changes = None,
    no_plot: NoPlot = False,
    quiet: Quiet = False,
    resume: Annotated[bool, Option("--resume", help="Go on from the best trial so far.")] = False,
) -> None:
    """Fit a case's parameters to measurements, and write its results at the best ones."""
    with _loading():
        from apfem.cli.arguments import parse_changes
        from apfem.cli.display import show_summary, show_trial
        from apfem.runs.fitting import fit

    output = output or Path("results", case.stem)
    changed = parse_changes(changes or [])
    monitor = None if quiet else show_trial
    with terminal.progress(quiet) as progress:
        result = fit(
            case,
            output,
            changed,
            plot=not no_plot,
            resume=resume,
            progress=progress,
            monitor=monitor,
        )
    if not quiet:
        show_summary(result.summary, output)
    result.require_accuracy()


@app.command()
def trace(
    case: CaseFile,
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", metavar="DIR", help="Where results go; by default results/CASE-trace."
        ),
    ] = None,
    changes: Changes = None,
    no_plot: NoPlot = False,
    quiet: Quiet = False,
) -> None:
    """Follow a device's field lines: a Poincaré plot and connection lengths."""
    with _loading():
        from apfem.cli.arguments import parse_changes
        from apfem.cli.display import show_trace
        from apfem.runs.tracing import trace

    output = output or Path("results", f"{case.stem}-trace")
    changed = parse_changes(changes or [])
    with terminal.progress(quiet) as progress:
        summary = trace(case, output, changed, plot=not no_plot, progress=progress)
    if not quiet:
        show_trace(summary, output)


@app.command()
def example(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the examples, or copy one and its data into this folder."""
    from apfem.runtime.parallel import on_root

    known = examples.descriptions()
    if name is None:
        terminal.show(known.items())
        print("\nCopy one here with: apfem example NAME")
        return
    name = name.removesuffix(".toml")
    if name not in known:
        raise InputError(f"there is no example '{name}'; {suggestion(name, known)}")
    names = on_root(terminal.WORLD, lambda: _copy(examples.files(name)))
    verb = "fit" if "\n[fit]" in examples.case(name).read_text("utf-8") else "solve"
    print(f"Wrote {', '.join(names)}. {verb.title()} it with: apfem {verb} {name}.toml")


def _copy(sources: list[Path]) -> list[str]:
    targets = {Path(source.name): source.read_bytes() for source in sources}
    for target, content in targets.items():
        is_there = target.exists() or target.is_symlink()
        if is_there and not (target.is_file() and target.read_bytes() == content):
            raise InputError(
                f"{target} already exists and differs from the example's, so nothing was "
                "written; rename it, or use another folder"
            )
    for target, content in targets.items():
        if not target.exists():
            target.write_bytes(content)
    return [target.name for target in targets]


@contextmanager
def _loading() -> Iterator[None]:
    """Libraries stay until the process ends, so the garbage collector need not walk them."""
    gc.collect()
    gc.disable()
    try:
        require_supported()
        yield
    finally:
        gc.freeze()
        gc.enable()


def main() -> None:
    atexit.register(gc.freeze)  # the system takes the memory back sooner than Python would
    arguments = sys.argv[1:]
    sys.argv[:] = map(printable, sys.argv)  # DOLFINx reads them too, and takes only UTF-8
    with terminal.one_voice():
        app(arguments, prog_name="apfem")
