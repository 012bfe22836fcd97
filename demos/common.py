"""What the demos share: their options, sharing out the work, and writing tables and plots."""

import argparse
import csv
import time
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from mpi4py import MPI

import matplotlib
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

WORLD = MPI.COMM_WORLD
IS_ROOT = WORLD.rank == 0
SMALL = 100_000  # nodes: below this, one rank to a solve beats all ranks together

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
)  # fmt: skip
matplotlib.rcParams.update(
    {
        "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
        "axes.grid": True,
        "grid.color": "0.9",
        "legend.frameon": False,
        "lines.markerfacecolor": "none",
        "savefig.dpi": 200,
    }
)

type Row = dict[str, Any]


def arguments(
    description: str | None, cells: Sequence[int] | None, **more: Any
) -> argparse.Namespace:
    """--output, --cells, and options given as keyword arguments of `add_argument`."""

    def count(text: str) -> int:
        if int(text) < 2:
            raise argparse.ArgumentTypeError("a grid needs at least 2 cells per side")
        return int(text)

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    if cells:
        parser.add_argument("--cells", type=count, nargs="+", default=list(cells), metavar="N")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    options = parser.parse_args()
    options.cells = cells and list(dict.fromkeys(options.cells))
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output: {error}")
    return options


def say(*words: object) -> None:
    if IS_ROOT:
        print(*words, flush=True)


def run_all(label: str, work: Callable[..., Row], tasks: Sequence[tuple], nodes: int) -> list[Row]:
    """`work(comm, *task)` for every task: side by side on small grids, else on all ranks."""
    comm = MPI.COMM_SELF if nodes < SMALL else WORLD
    batch = WORLD.size // comm.size
    rows: list[Row] = []
    start = shown = time.perf_counter()
    for first in range(0, len(tasks), batch):
        mine = tasks[first : first + batch][WORLD.rank % batch :][:1]
        try:
            done = [work(comm, *task) for task in mine]
        except Exception as error:
            done = [error]
        for result in chain(*WORLD.allgather(done if comm.rank == 0 else [])):
            if isinstance(result, Exception):
                raise result
            rows.append(result)
        if time.perf_counter() > shown + 2 or len(rows) == len(tasks):
            shown = time.perf_counter()
            say(f"{label}: {len(rows)} of {len(tasks)} done, {shown - start:.0f} s")
    return rows


def select(rows: Sequence[Row], column: str, **where: Any) -> list:
    return [row[column] for row in rows if where.items() <= row.items()]


def show(title: str, header: Sequence[str], lines: Sequence[Sequence[object]]) -> None:
    table = Table(*header, title=title, box=box.SIMPLE_HEAD, title_justify="left")
    for line in lines:
        table.add_row(*(f"{cell:.2e}" if isinstance(cell, float) else str(cell) for cell in line))
    if IS_ROOT:
        Console(width=140).print(table)


def figure(panels: int, **shared: bool) -> tuple[Figure, Any]:
    sheet = Figure(figsize=(0.6 + 4.6 * panels, 4.2), layout="constrained")
    return sheet, sheet.subplots(1, panels, squeeze=False, **shared)[0]


def legend(sheet: Figure, panel: Any) -> None:
    entries = panel.get_legend_handles_labels()
    columns = 2 if sheet.get_figwidth() < 6 else 3 if len(entries[0]) > 4 else 4
    sheet.legend(*entries, loc="outside lower center", ncols=columns)


def save(path: Path, rows: Sequence[Row], plot: Callable[[Sequence[Row]], Figure]) -> None:
    """Write the rows as `path`.csv, and their plot as `path`.png."""
    if IS_ROOT:
        with path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            table = csv.DictWriter(file, list(dict.fromkeys(chain(*rows))))
            table.writeheader()
            table.writerows(rows)
        plot(rows).savefig(path.with_suffix(".png"))
        say(f"Wrote {path}.csv and {path}.png")
