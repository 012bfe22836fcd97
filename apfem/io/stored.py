"""Stored results as datasets."""

import csv
import json
import re
import tomllib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from apfem.errors import InputError
from apfem.io.formats.paraview import CELL_TYPES
from apfem.io.ownership import HISTORY, SERIES, SUMMARY
from apfem.io.results import FORMAT_VERSION

if TYPE_CHECKING:
    import xarray

CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
OF_THE_RUN = ("files", "seconds", "peak_memory_mb", "total_memory_mb", "converged", "ranks")


def open(folder: str | Path) -> "xarray.Dataset":
    """A result of `apfem solve`, of any format version. Any one rank may call this.

    On a grid, the axes are the dimensions. The summary's figures are attributes. A transient run
    has its last state, and its history along `step`.

    Args:
        folder: The folder of results.

    Examples:
        >>> apfem.open("nowhere")
        Traceback (most recent call last):
        apfem.errors.InputError: nowhere: it holds no finished result of apfem solve...
    """
    from apfem.io.meshes import axes_in
    from apfem.post.dataset import on_grid, on_mesh  # xarray is slow to load

    if not ((folder := Path(folder)) / SUMMARY).is_file():
        raise InputError(f"{folder}: it holds no finished result of apfem solve, with {SUMMARY}")
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder}: its format is newer than this apfem; upgrade to open it")
        case = tomllib.loads((folder / "solved.toml").read_text("utf-8"))
        with np.load(folder / "solution.npz") as file:
            arrays = {name: file[name] for name in file if name != "format_version"}
        axes = [*map(str, arrays.pop("axes", case.get("grid", ())))]
        if "grid" in case:
            dataset = on_grid(arrays, axes)
        else:
            axes = axes or list(axes_in(folder / case["mesh"]["file"]))
            dataset = on_mesh(arrays, axes, _corners(folder / SERIES))
        return _described(dataset, folder, summary, case.get("plot", {}).get("label", ""))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{folder}: a file of its results is missing or damaged: {error}"
        ) from None


def save(path: Path, dataset: "xarray.Dataset | None", summary: Mapping, label: str) -> None:
    assert dataset is not None
    dataset = _described(dataset, path.parent, summary, label)
    plain = {name: {"_FillValue": None} for name in dataset.coords}
    dataset.to_netcdf(path, engine="netcdf4", encoding=plain)


def history(folder: Path) -> dict[str, np.ndarray]:
    with (folder / HISTORY).open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def _described(
    dataset: "xarray.Dataset", folder: Path, summary: Mapping, label: str
) -> "xarray.Dataset":
    figures = {key: value for key, value in summary.items() if key not in OF_THE_RUN}
    dataset.attrs |= dict(_flat(figures))
    if label not in ("", "φ"):
        with_unit = re.fullmatch(r"(.+?)\s+[(\[](.+)[)\]]", label)
        name, unit = with_unit.groups() if with_unit else (label, "")
        dataset["phi"].attrs |= {"long_name": name} | ({"units": unit} if unit else {})
    if "steps" in summary:
        step = "step" + "_" * ("step" in dataset.dims)
        for name, column in history(folder).items():
            dataset[step if name == "step" else _legal(f"history_{name}")] = step, column
    return dataset


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}_")
        else:
            yield _legal(prefix + key), "\n".join(value) if isinstance(value, list) else value


def _legal(name: str) -> str:
    """As NetCDF takes it."""
    return re.sub(r"\W", "_", name)[:60]


def _corners(path: Path) -> np.ndarray:
    with h5py.File(path, "r", locking=False) as file:
        types, nodes = file["VTKHDF/Types"][:], file["VTKHDF/Connectivity"][:]
    (count,) = (CORNERS[name] for name, numbers in CELL_TYPES.items() if types[0] in numbers)
    return nodes.reshape(len(types), -1)[:, :count]
