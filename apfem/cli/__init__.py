"""The command line. Each command loads DOLFINx only when it runs, so that help is immediate."""

import atexit
import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from apfem import __version__
from apfem.cli import loading, terminal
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
    with loading.for_good():
        require_supported()
        from apfem.cli.solving import run

    run(case, output or Path("results", case.stem), changes or [], not no_plot, quiet, resume)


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
    no_plot: NoPlot = False,
    quiet: Quiet = False,
    resume: Annotated[bool, Option("--resume", help="Keep the points that are finished.")] = False,
) -> None:
    """Solve a case for several values of its keys, and write a table and a plot."""
    with loading.for_good():
        require_supported()
        from apfem.cli.sweeping import run

    output = output or Path("results", case.stem)
    run(case, output, changes or [], vary, not no_plot, quiet, resume)


@app.command()
def example(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the examples, or copy one and its data into this folder."""
    from apfem.cli.copying import run

    run(name)


def main() -> None:
    atexit.register(gc.freeze)  # the system takes the memory back sooner than Python would
    arguments = sys.argv[1:]
    sys.argv[:] = map(printable, sys.argv)  # DOLFINx reads them too, and takes only UTF-8
    with terminal.one_voice():
        app(arguments, prog_name="apfem")
