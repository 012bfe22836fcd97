"""The VTKHDF file for ParaView: the mesh in physical space, with one state or a time series."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.functions import from_values, rows_of
from apfem.geometry.domain import Domain
from apfem.io import hdf5
from apfem.io.format import Output
from apfem.io.ownership import SERIES
from apfem.post.dataset import unrolled_nodes
from apfem.post.layout import spans
from apfem.post.solution import Solution
from apfem.runtime import native
from apfem.runtime.parallel import on_root, sharing_errors

# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
CELL_TYPES = {
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}

type Fields = Mapping[str, fem.Function]


class ParaViewFile:
    def __init__(self, path: Path, domain: Domain, degree: int) -> None:
        self.path, self.comm, self._domain, self._degree = path, domain.comm, domain, degree
        self._nodes = unrolled_nodes(domain, degree)
        self._element = element = self._nodes.space.ufl_element().basix_element
        order = native.vtk_order(domain.mesh, element.dim)
        swapped = element.points[:, [1, 0, 2][: domain.cell_dim]]
        mirror = np.abs(swapped[:, None] - element.points).sum(axis=2).argmin(axis=1)
        self._checksums: dict[int, int] = {}  # of the fields up to each slot
        self._times: list[float] = []  # of the steps that were written
        self._orders = np.stack([order, mirror[order]])

    def _in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The local nodes of each cell, and the physical position of each local node."""
        space = self._nodes.space
        points = [from_values(space, x).x.array.copy() for x in self._nodes.points.T]
        return space.dofmap.list[self._domain.cells], np.stack(points, axis=1)

    def _is_inverted(self) -> np.ndarray:
        """A left-handed map turns cells inside out, and VTK then gives them a negative volume."""
        domain = self._domain
        is_box = domain.is_structured and not domain.is_mapped
        if is_box or len(domain.position) > domain.cell_dim:
            return np.zeros(len(domain.cells), dtype=bool)
        cells, points = self._in_cells()
        centre = self._domain.vertices.mean(axis=0, keepdims=True)
        slopes = self._element.tabulate(1, centre)[1:, 0, :, 0]
        return np.linalg.det(np.stack([x[cells] @ slopes.T for x in points.T], axis=1)) < 0

    def _mesh(self) -> dict[str, np.ndarray]:
        comm, points = self.comm, self._nodes.points
        cells = self._nodes.cells.take(self._orders[0], axis=1)
        is_inverted = self._is_inverted()
        cells[is_inverted] = cells[is_inverted][:, np.argsort(self._orders[0])[self._orders[1]]]
        count, size = cells.shape
        first = comm.scan(count) - count
        index = np.int32 if size * comm.allreduce(count) < 2**31 else np.int64
        return {
            "Points": points if points.shape[1] == 3 else np.c_[points, np.zeros(len(points))],
            "Connectivity": cells.ravel().astype(index, copy=False),
            "Offsets": size * np.arange(first + (comm.rank > 0), first + count + 1, dtype=index),
            "Types": np.full(count, CELL_TYPES[self._domain.cell_name][self._degree > 1], np.uint8),
        }

    def create(self, fields: Fields, steps: int = 0) -> None:
        """Write the mesh, and make room for these fields once, or for so many time steps."""
        comm, mesh = self.comm, self._mesh()
        data = self._arrays(fields)
        rows = {name: comm.allreduce(len(array)) for name, array in (mesh | data).items()}

        def lay_out(file: h5py.File) -> hdf5.Places:
            root = file.create_group("VTKHDF")
            root.attrs["Version"] = (2, 2)
            root.attrs["Type"] = np.bytes_("UnstructuredGrid")
            root["NumberOfPoints"] = [rows["Points"]]
            root["NumberOfCells"] = [rows["Types"]]
            root["NumberOfConnectivityIds"] = [rows["Connectivity"]]
            places: hdf5.Places = {}
            for name, array in (mesh | data).items():
                count = rows[name] * (max(steps, 1) if name in data else 1)
                places |= hdf5.reserve(root, name, (count, *array.shape[1:]), array.dtype.type)
            return places

        self._rows = {name: rows[name] for name in data}
        self._places = hdf5.edit(comm, self.path, "w", lay_out)
        hdf5.fill(comm, self.path, self._places, mesh)

    def write(self, fields: Fields, slot: int = 0, time: float | None = None) -> None:
        self._write(self._arrays(fields), slot, time)

    def list_steps(self) -> None:
        """Readers see only those that are listed, so a run that is killed leaves a valid file."""
        work = partial(_list_steps, times=self._times, rows=self._rows)
        hdf5.edit(self.comm, self.path, "r+", work)

    def take_over(self, fields: Fields, steps: int) -> None:
        """Go on with a series. Other ranks may have begun it, in another order of its nodes."""
        nodes, path, (local, points) = self._nodes, self.path, self._in_cells()
        with h5py.File(path, "r", locking=False) as file:
            old = file["VTKHDF"]
            with sharing_errors(self.comm):
                cells = _matching_cells(old, points[local].mean(axis=1), local.shape[1])
                entries = local.shape[1] * cells[:, None] + np.arange(local.shape[1])
                stored = hdf5.take(old["Connectivity"], entries)
                there = hdf5.take(old["Points"], stored)[..., : points.shape[1]]
            misfits = [np.abs(points[local[:, x]] - there).sum(axis=(1, 2)) for x in self._orders]
            orders = self._orders[np.argmin(misfits, axis=0)]
            rows = np.zeros(len(points), dtype=int)
            rows[np.take_along_axis(local, orders, axis=1)] = stored
            places = {"PointData": rows[: len(nodes.points)], "CellData": cells}
            counts = {"PointData": len(old["Points"]), "CellData": len(old["Types"])}

            self.path = path.with_name(f".{path.name}")
            self.create(fields, steps)
            for slot, time in enumerate(old["Steps/Values"][: old["Steps"].attrs["NSteps"]]):
                # An earlier release stored fewer fields.
                data = {name: np.nan * array for name, array in self._arrays(fields).items()}
                for name in filter(old.__contains__, data):
                    size = counts[kind := name.partition("/")[0]]
                    data[name] = hdf5.take(old[name], slot * size + places[kind])
                self._write(data, slot, float(time))
        self.list_steps()
        self.comm.Barrier()
        on_root(self.comm, lambda: self.path.replace(path))
        self.path = path

    def checksum(self, last: int) -> int:
        """Of the fields up to this slot, as they were written or taken over."""
        return self._checksums[last]

    def _write(self, data: dict[str, np.ndarray], slot: int, time: float | None) -> None:
        hdf5.fill(self.comm, self.path, self._places, data, slot)
        if time is not None:
            added = self.comm.allreduce(sum(map(hdf5.checksum, data.values())))
            self._checksums[slot] = (self._checksums.get(slot - 1, 0) + added) % hdf5.CHECKSUMS
            self._times[slot:] = [time]

    def _arrays(self, fields: Fields) -> dict[str, np.ndarray]:
        arrays = {}
        for name, function in fields.items():
            if function.ufl_element().discontinuous:
                arrays[f"CellData/{name}"] = self._in_true_cells(rows_of(function))
            else:
                arrays[f"PointData/{name}"] = self._nodes.values(function)
        return arrays

    def _in_true_cells(self, rows: np.ndarray) -> np.ndarray:
        """A traced mesh has cells of a single node, which `take_over` could not tell apart."""
        if not self._domain.is_lumped:
            return rows
        nodes = self._domain.space(1).dofmap.list
        rows = rows.copy()
        rows[nodes[:, 0] == nodes[:, 1]] = np.nan
        return rows


def count_steps(path: Path) -> int:
    with h5py.File(path, "r", locking=False) as file:
        return int(file["VTKHDF/Steps"].attrs["NSteps"])


def _matching_cells(old: h5py.Group, centres: np.ndarray, size: int) -> np.ndarray:
    """The stored cell, of `size` nodes, that is nearest to each centre."""
    cells, distances = np.zeros(len(centres), dtype=int), np.full(len(centres), np.inf)
    margin = 1e-6 * np.abs(centres).max(initial=0)

    def near(these: np.ndarray, those: np.ndarray) -> np.ndarray:
        low, high = those.min(axis=0, initial=np.inf), those.max(axis=0, initial=-np.inf)
        return np.flatnonzero(((these >= low - margin) & (these <= high + margin)).all(axis=1))

    for span in spans((len(old["Types"]), size, 3)):
        nodes = old["Connectivity"][size * span.start : size * span.stop].reshape(-1, size)
        stored = hdf5.take(old["Points"], nodes).mean(axis=1)[:, : centres.shape[1]]
        if len(theirs := near(stored, centres)):
            ours = near(centres, stored[theirs])
            tree = scipy.spatial.KDTree(stored[theirs])
            distance, nearest = tree.query(centres[ours], distance_upper_bound=margin)
            is_nearer = distance < distances[ours]
            cells[ours[is_nearer]] = span.start + theirs[nearest[is_nearer]]
            distances[ours[is_nearer]] = distance[is_nearer]
    if np.isinf(distances).any():
        raise InputError(f"--resume: {old.file.filename} does not have the cells of this case")
    return cells


def _list_steps(file: h5py.File, times: list[float], rows: Mapping[str, int]) -> None:
    """The mesh is the same in all, so its offsets are zero."""
    slots = np.arange(len(times))
    entries = {"Values": np.array(times, float), "NumberOfParts": np.ones_like(slots)}
    entries |= dict.fromkeys(
        ["PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"], 0 * slots
    )
    entries |= {name.replace("Data/", "DataOffsets/"): slots * n for name, n in rows.items()}
    steps = file.require_group("VTKHDF/Steps")
    listed = min(steps.attrs.get("NSteps", 0), len(times) - 1)
    for name, values in entries.items():
        column = steps.get(name)
        if column is None:
            column = steps.create_dataset(name, (0,), values.dtype, maxshape=(None,))
        column.resize(values.shape)
        column[listed:] = values[listed:]
    steps.attrs.modify("NSteps", len(times))


def write_paraview(path: Path, solution: Solution) -> None:
    file = ParaViewFile(path, solution.domain, solution.degree)
    file.create(fields := solution.fields(with_error=True))
    file.write(fields)


PARAVIEW = Output(SERIES, write_paraview)
