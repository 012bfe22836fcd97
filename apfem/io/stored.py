"""Stored results as datasets."""

import csv
import json
import re
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

import h5py
import numpy as np

from apfem.errors import InputError
from apfem.geometry.grid import Grid
from apfem.io.formats.paraview import CELL_TYPES
from apfem.io.ownership import HISTORY, LINES, SERIES, SUMMARY
from apfem.io.results import FORMAT_VERSION
from apfem.io.saved_steps import saved_steps
from apfem.model.units import is_allowed_by_cf
from apfem.post.dataset import Contents, Variable, of_solution, on_grid, on_mesh, oriented
from apfem.post.names import Names, plain
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

if TYPE_CHECKING:
    import xarray

CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
NOT_ATTRIBUTES = {
    "converged",
    "dataset",
    "files",
    "peak_memory_mb",
    "ranks",
    "seconds",
    "total_memory_mb",
}


def open(folder: str | Path) -> "xarray.Dataset":
    """Results that `apfem solve`, `run` or `save` wrote, in any release. One rank may call this.

    On a grid, the axes are the dimensions. The summary's figures are attributes. A transient run
    has its last state, and its history along `step`.

    Args:
        folder: The folder of results.

    Examples:
        >>> apfem.open("nowhere")
        Traceback (most recent call last):
        apfem.errors.InputError: nowhere: it holds no finished result of apfem solve...
    """
    folder = Path(folder)
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder}: it holds no finished result of apfem solve, with {SUMMARY}")
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder}: its format is newer than this apfem; upgrade to open it")
        if LINES in summary.get("files", ()):
            raise InputError(f"{folder}: it holds a trace, and no solution; NumPy reads {LINES}")
        with np.load(folder / "solution.npz") as file:
            arrays = {name: file[name] for name in file if name != "format_version"}
        about = summary.get("dataset") or _from_case(folder, has_axes="axes" in arrays)
        axes = [str(name) for name in arrays.pop("axes", about.get("axes"))]
        if about["domain"] == "grid":
            contents = on_grid(MPI.COMM_SELF, arrays, axes)
        else:
            corners = _corners(folder / SERIES)
            corners = oriented(corners, arrays["points"][corners])
            contents = on_mesh(MPI.COMM_SELF, arrays, axes, corners)
        # A single step that was saved has no history, and early releases list no files.
        has_history = "steps" in summary and HISTORY in summary.get("files", [HISTORY])
        _describe(contents, summary, about["label"], history(folder) if has_history else {})
        return cast("xarray.Dataset", contents.to_xarray(MPI.COMM_SELF))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{folder}: a file of its results is missing or damaged: {error}"
        ) from None


def has_unknowns(folder: Path) -> bool:
    """Whether these are the results of a problem with several."""
    try:
        return "unknowns" in json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def description(solution: Solution, label: str) -> dict[str, str]:
    """What `open` needs to know besides the arrays. It is the summary's entry `dataset`."""
    return {"domain": "grid" if isinstance(solution.domain, Grid) else "mesh", "label": label}


def _from_case(folder: Path, has_axes: bool) -> dict[str, Any]:
    """Earlier releases left the description to their copy of the case, and the first the axes."""
    from apfem.io.meshes import axes_in

    case = tomllib.loads((folder / "solved.toml").read_text("utf-8"))
    about = {
        "domain": "grid" if "grid" in case else "mesh",
        "label": case.get("plot", {}).get("label", ""),
    }
    if not has_axes:
        about["axes"] = case.get("grid") or axes_in(folder / case["mesh"]["file"])
    return about


def write_dataset(path: Path, solution: Solution, summary: Mapping, label: str) -> None:
    """What `open` gives, as a NetCDF file, with the history beside it. All ranks call this.

    An event, which is a run that is steady or dated, has its fields at every saved time.
    """
    from apfem.io.netcdf import Series, write_netcdf  # its library is slow to load

    comm = solution.domain.comm
    contents = of_solution(solution.domain, solution.fields(with_error=True), solution.degree)
    folder = path.parent
    columns = on_root(comm, lambda: history(folder) if (folder / HISTORY).exists() else {})
    _describe(contents, summary, label, columns)
    _state_units(contents, label, solution.domain.is_mapped)
    time, date = solution.problem.time, solution.problem.date
    if not (columns and time and (time.steady or date)):
        return write_netcdf(comm, path, contents)
    attrs = {"long_name": "time"}
    if date:
        attrs |= {"units": f"seconds since {date}", "calendar": "proleptic_gregorian"}
    with saved_steps(folder / SERIES, solution) as steps:
        write_netcdf(comm, path, contents, Series(steps, attrs))


def history(folder: Path) -> dict[str, np.ndarray]:
    with (folder / HISTORY).open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def _describe(
    contents: Contents, summary: Mapping, label: str, history: Mapping[str, np.ndarray]
) -> None:
    figures = list(_flat({key: x for key, x in summary.items() if key not in NOT_ATTRIBUTES}))
    keys = Names(contents.attrs).claim_all([key for key, _ in figures], plain)
    contents.attrs.update(zip(keys, (value for _, value in figures), strict=True))
    if label not in ("", "φ"):
        with_unit = re.fullmatch(r"(.+?)\s+[(\[](.+)[)\]]", label)
        name, unit = with_unit.groups() if with_unit else (label, "")
        _phi(contents).attrs.update({"long_name": name} | ({"units": unit} if unit else {}))
    if history:
        names = Names(contents.names)
        step = names.claim("step")
        others = iter(names.claim_all([f"history_{x}" for x in history if x != "step"], plain))
        for name, column in history.items():
            key = step if name == "step" else next(others)
            contents.variables[key] = Variable([step], column, {})


def _state_units(contents: Contents, label: str, is_mapped: bool) -> None:
    """Those that are known, and that CF allows. A map's own axes may be anything."""
    for name, coordinate in contents.coords.items():
        if not (is_mapped and coordinate.dims == [name]):
            coordinate.attrs["units"] = "m"
    attrs = _phi(contents).attrs
    if "units" in attrs and not is_allowed_by_cf(attrs["units"]):
        del attrs["units"]
        attrs["long_name"] = label


def _phi(contents: Contents) -> Variable:
    """It has given way, if an axis has its name."""
    return next(x for name, x in contents.variables.items() if name.startswith("phi"))


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}_")
        elif isinstance(value, list):
            is_text = all(isinstance(x, str) for x in value)
            # An attribute of NetCDF has only one dimension.
            yield prefix + key, "\n".join(value) if is_text else np.ravel(value)
        else:
            yield prefix + key, np.nan if value is None else value


def _corners(path: Path) -> np.ndarray:
    with h5py.File(path, "r", locking=False) as file:
        types = file["VTKHDF/Types"][:]
        nodes = file["VTKHDF/Connectivity"][:]
    (count,) = (CORNERS[name] for name, numbers in CELL_TYPES.items() if types[0] in numbers)
    return nodes.reshape(len(types), -1)[:, :count]
