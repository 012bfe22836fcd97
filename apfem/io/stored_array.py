"""One nodal array of stored results, with the nodes and cells that it belongs to."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import to_type

from apfem.errors import InputError
from apfem.geometry.elements import lagrange
from apfem.io import ownership
from apfem.io.formats.paraview import CELL_TYPES
from apfem.io.ownership import LINES, SERIES, SUMMARY, SWEEP
from apfem.io.results import FORMAT_VERSION
from apfem.io.stored import _from_case
from apfem.post.dataset import IN_CELLS

DAMAGE = OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error


class NoSuchArrayError(InputError):
    """The results have no nodal array of that name."""


@dataclass(frozen=True)
class StoredArray:
    """`coordinates` and physical `points` have a row to each node, and `centres` to each cell.

    `cells` lists the nodes of each in Basix's order. A grid has neither those nor a `cell_name`.
    """

    axes: tuple[str, ...]
    degree: int
    values: np.ndarray
    coordinates: np.ndarray
    points: np.ndarray
    centres: np.ndarray
    cell_name: str
    cells: np.ndarray

    def digest(self) -> str:
        found = hashlib.sha256(repr((self.axes, self.degree, self.cell_name)).encode())
        for array in self.values, self.coordinates, self.cells:
            found.update(array.tobytes())
        return found.hexdigest()


def read_array(folder: Path, name: str) -> StoredArray:
    try:
        return _read(folder, _summary(folder), name)
    except InputError:
        raise
    except DAMAGE as error:
        message = f"{folder}: a file of its results is missing or damaged: {error}"
        raise InputError(message) from None


def _summary(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder of results")
    if not (folder / SUMMARY).is_file():
        if (folder / SWEEP).is_file() or (folder / "sweep.csv").is_file():
            raise InputError(f"{folder}: it holds a sweep, and no single solution")
        raise InputError(f"{folder}: it holds no finished result of apfem solve, with {SUMMARY}")
    summary = json.loads((folder / SUMMARY).read_bytes())
    if summary["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder}: its format is newer than this apfem; upgrade to read it")
    if LINES in summary.get("files", ()):
        raise InputError(f"{folder}: it holds a trace, and no solution")
    return summary


def _read(folder: Path, summary: dict[str, Any], name: str) -> StoredArray:
    with (folder / "solution.npz").open("rb") as handle, np.load(handle) as file:
        coordinates = file["coordinates"]

        def is_nodal(key: str) -> bool:
            return key in file and key not in IN_CELLS and file[key].shape == (len(coordinates),)

        if not is_nodal(name):
            names = ", ".join(filter(is_nodal, file))
            raise NoSuchArrayError(f"{folder}: it has no nodal array '{name}', only {names}")
        values = file[name]
        points = file["points"]
        centres = file["cell_coordinates"]
        about = summary.get("dataset") or _from_case(folder, has_axes="axes" in file)
        axes = tuple(map(str, file["axes"] if "axes" in file else about["axes"]))
    if not np.isfinite(values).all():
        raise InputError(f"{folder}: its array '{name}' is not finite")
    degree = summary["degree"]
    cell_name, cells = "", np.zeros((0, 0), dtype=int)
    if about["domain"] != "grid":
        cell_name, cells = _cells(folder / SERIES, summary, points)
    axes = axes[: coordinates.shape[1]]
    return StoredArray(axes, degree, values, coordinates, points, centres, cell_name, cells)


def _cells(path: Path, summary: dict[str, Any], points: np.ndarray) -> tuple[str, np.ndarray]:
    """NumPy's archive has checksums, but this file has none of its own."""
    digest = ownership.digest(path)
    if summary.get("files", {}).get(SERIES, digest) != digest:
        raise ValueError(f"{SERIES} has changed since it was written")
    with h5py.File(path, "r", locking=False) as file:
        kind = file["VTKHDF/Types"][0]
        nodes = file["VTKHDF/Connectivity"][:]
        has_same_nodes = np.array_equal(file["VTKHDF/Points"][:, : points.shape[1]], points)
    if not has_same_nodes or nodes.min() < 0 or nodes.max() >= len(points):
        raise ValueError(f"{SERIES} does not have the nodes of solution.npz")
    (cell_name,) = (name for name, kinds in CELL_TYPES.items() if kind in kinds)
    size = lagrange(cell_name, summary["degree"]).dim
    return cell_name, nodes.reshape(-1, size)[:, cell_perm_vtk(to_type(cell_name), size)]
