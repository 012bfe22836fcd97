"""Follow a device's field lines, and solve nothing."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from apfem.case.case import Setting, as_path
from apfem.case.field_lines import NEEDS_DEVICE, FieldLines
from apfem.errors import FolderError, InputError, suggests_keywords
from apfem.io import ownership
from apfem.io.folder import ResultsFolder
from apfem.io.ownership import LINES, SUMMARY
from apfem.io.results import FORMAT_VERSION, versions
from apfem.runs.reporting import Progress, WarningLog, silent
from apfem.runs.saving import as_json
from apfem.runtime import clock
from apfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from apfem.devices.device import Device

POINCARE = "poincare.png"
LENGTHS = "connection_length.png"


@suggests_keywords
def trace(
    case: str | Path,
    output: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    plot: bool = True,
    progress: Progress | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> dict[str, Any]:
    """Do all that `apfem trace` does: show a device's field, with no mesh and no solve.

    It returns the summary, on every rank. That has the `axis`, and the case's `field_lines`.

    Args:
        case: The TOML file. It needs no `[equation]` or `[boundary]`.
        output: The folder for the Poincaré plot and the map of connection lengths. Without one
            they are not made, and nothing is written.
        changes: New values at dotted keys, in which * stands for every key that is there.
        plot: Whether to draw pictures into that folder.
        progress: A function that is told what is being done, and the share done or `None`.
        comm: The ranks that share the lines.

    Examples:
        >>> changes = {"solver.scheme": "traced", "output.field_lines.core": [1.8, 0, 0]}
        >>> summary = apfem.trace(apfem.examples.case("divertor"), changes=changes)
        >>> summary["field_lines"]["core"]["length"] is None
        True
    """
    path = None if output is None else as_path("output", output)
    stopwatch = clock.Stopwatch()
    progress = progress or silent
    with WarningLog(comm) as log:
        setting = Setting.read(case, changes or {}, comm)
        device = setting.place.device
        if device is None:
            raise InputError(f"{case}: tracing {NEEDS_DEVICE}")
        lines = FieldLines(setting.keys.output, setting.scope, device)
        log.flush()
        progress("Following the lines", None)
        summary = {
            "format_version": FORMAT_VERSION,
            "ranks": comm.size,
            "periods": device.periods,
            "axis": device.axis(np.zeros(1))[0].tolist(),
            "field_lines": lines.traced(comm),
            "versions": versions(),
        }

        def so_far() -> dict[str, Any]:
            return {"seconds": {"total": stopwatch.read()["total"]}, "warnings": log.shared()}

        if path is None:
            return as_json(comm, summary | so_far() | {"files": {}})
        with ResultsFolder(comm, path, SUMMARY, []) as folder:
            on_root(comm, lambda: _require_no_solution(path))
            folder.require_place_for([LINES, POINCARE, LENGTHS] if plot else [LINES])
            with folder.publishing(summary) as staging:
                _write_maps(staging, device, comm, setting.title if plot else None)
                summary |= so_far()
        return as_json(comm, summary)


def _require_no_solution(folder: Path) -> None:
    """It would go with its summary, and may have taken hours."""
    earlier = ownership.finished(folder, SUMMARY)
    is_solved = earlier and "scheme" in json.loads((folder / SUMMARY).read_bytes())
    if is_solved or ownership.unfinished(folder):
        raise FolderError(f"{folder} holds the results of a solve; choose another folder")


def _write_maps(folder: Path, device: "Device", comm: MPI.Comm, title: str | None) -> None:
    """With pictures, if they have a title."""
    from apfem.devices.device_lines import length_map, punctures

    lengths = length_map(device, comm)
    found = punctures(device, comm, lengths.angles)
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "angle": lengths.angles,
        "Z": lengths.Z,
        "R": lengths.R,
        "connection_length": lengths.lengths,
        "poincare": found.points[:, [0, 2, 1]],
        "poincare_line": found.lines,
    }
    on_root(comm, lambda: np.savez(folder / LINES, **arrays))
    if title is None:
        return
    from apfem.devices.pictures.sections import lengths_figure, poincare_figure
    from apfem.post.pictures import Style, draw_own  # Matplotlib is slow to load

    style = Style(title, "Poincaré plot")
    draw_own(
        comm, lambda _: poincare_figure(device, lengths.angles, found), style, folder / POINCARE
    )
    style = Style(title, "connection length")
    draw_own(comm, lambda _: lengths_figure(device, lengths), style, folder / LENGTHS)
