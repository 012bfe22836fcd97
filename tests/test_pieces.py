"""Results are written, read back and drawn without any rank holding the whole."""

import errno
import os
import zipfile

import h5py
import numpy as np
import pytest
import xarray
from helpers import WORLD, everywhere
from test_vtk_netcdf import assert_holds

import apfem
from apfem.devices.pictures import parts
from apfem.io import hdf5, stored
from apfem.io.checkpoint import Work, read_checkpoint, write_checkpoint
from apfem.io.formats.npz import write_npz
from apfem.io.formats.paraview import ParaViewFile
from apfem.post import layout
from apfem.post.dataset import arrays_of
from apfem.post.pictures import sheets
from apfem.runtime.parallel import gathered

pytestmark = pytest.mark.ranks
PIECE = 700


@pytest.fixture
def received(monkeypatch):
    """The size in bytes of all that the first rank gathers."""
    sizes = []

    def watched(comm, rows):
        sizes.append((whole := gathered(comm, rows)).nbytes)
        return whole

    monkeypatch.setattr(layout, "PIECE", PIECE)
    for module in layout, sheets:
        monkeypatch.setattr(module, "gathered", watched)
    return sizes


@pytest.fixture(params=[("triangle", 2, 9), ("grid", 2, 9), ("grid", 3, 4), ("tetrahedron", 3, 3)])
def solution(request, known):
    kind, dim, cells = request.param
    box = known.box(cells, kind, dim, "y" if kind == "grid" else None)
    x, y, *_ = box.coordinates
    return apfem.solve(known.held(box, known.exp(x) * known.cos(y), *box.sides))


def test_the_archive_and_the_netcdf_file_are_written_in_pieces(solution, received, shared_path):
    write_npz(shared_path / "a.npz", solution)
    stored.write_dataset(shared_path / "a.nc", solution, {}, "")
    assert max(received) <= PIECE
    with np.load(shared_path / "a.npz") as file:
        for name, rows in arrays_of(solution.domain, solution.fields()):
            assert np.array_equal(file[name], everywhere(rows))
    if (dataset := solution.to_xarray()) is not None:
        assert_holds(xarray.load_dataset(shared_path / "a.nc"), dataset)


def test_all_ranks_learn_of_a_disk_that_fills(received, shared_path, monkeypatch):
    write = zipfile._ZipWriteFile.write

    def filling(file, data):
        if len(received) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(file, data)

    monkeypatch.setattr(zipfile._ZipWriteFile, "write", filling)
    with pytest.raises(OSError, match="No space"):
        write_npz(shared_path / "a.npz", apfem.solve(apfem.gallery.paper(20, 1)))


def test_a_restart_reads_in_pieces(solution, received, shared_path, monkeypatch):
    domain, fields, path = solution.domain, solution.fields(), shared_path / "a.vtkhdf"
    solution.step = 1
    write_checkpoint(shared_path / "a.h5", solution, "case", Work(), {})
    series = ParaViewFile(path, domain, solution.degree)
    series.create(fields, 2)
    series.write(fields, 0, 0.0)
    series.list_steps()

    def saved():
        with h5py.File(path, "r", locking=False) as file:
            root = file["VTKHDF"]
            return [x[: len(x) // 2] for x in (root["PointData/phi"], root["CellData/flux"])]

    before, read, sizes = saved(), h5py.Dataset.__getitem__, []
    with monkeypatch.context() as patch:
        patch.setattr(
            h5py.Dataset, "__getitem__", lambda *x: (part := read(*x), sizes.append(part.nbytes))[0]
        )
        start, *_ = read_checkpoint(shared_path / "a.h5", solution, "case")
        series.take_over(fields, 2)
    assert max(sizes) <= PIECE
    nodes = solution.phi.function_space.dofmap.list[domain.cells]
    assert np.array_equal(start.phi[0].x.array[nodes], solution.phi.x.array[nodes])
    assert all(map(np.array_equal, saved(), before))


def test_rows_are_taken_in_any_order_and_a_missing_one_is_refused(received, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = values = np.arange(900.0).reshape(-1, 3)
        rows = np.random.default_rng(0).integers(300, size=(40, 2))
        assert np.array_equal(hdf5.take(file["a"], rows), values[rows])
        assert hdf5.take(file["a"], rows[:0]).shape == (0, 2, 3)
        for missing in -1, 300:
            with pytest.raises(IndexError):
                hdf5.take(file["a"], np.array([missing]))


def test_a_large_mesh_is_drawn_from_its_pixels(known, received, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ON_AN_AXIS", 12)
    box = known.box(16, "triangle", 2, None)
    x, y = box.coordinates
    solution = apfem.solve(known.held(box, x + 2 * y, *box.sides))
    whole, close = sheets.sheets(box, [solution.phi], windows=[np.array([[0.5, 0.5], [2, 2]])])
    assert len(whole.points) == 144 and len(close.points) == 16 and not received
    for sheet in whole, close:
        assert sheet.values[0] == pytest.approx(sheet.points @ [1, 2], abs=1e-6)
        assert np.unique(sheet.triangles).tolist() == list(range(len(sheet.points)))
    assert (solution.plot() is None) == (WORLD.rank > 0)


@pytest.mark.parametrize("shape", ["shell", "cap", "dipole"])
def test_the_ionospheres_pictures_gather_only_what_they_show(shape, received, monkeypatch):
    monkeypatch.setattr(parts, "MOST_ON_AN_AXIS", 8)
    around = apfem.Axis(-np.pi, np.pi, 12, periodic=True)
    axes = {"latitude": apfem.Axis(0.9, 1.2, 12), "longitude": around}
    if shape == "dipole":
        axes = {"foot": apfem.Axis(0.2, 0.6, 12), "s": apfem.Axis(-1, 1, 12), "longitude": around}
    elif shape == "cap":
        axes["altitude"] = apfem.Axis(8e4, 4e5, 12)
    kind = getattr(apfem, shape.title())
    grid = apfem.Grid(axes, "s" if shape == "dipole" else None, map=kind())
    wall = {f"{grid.names[0]}_min": apfem.Value(0)}
    solution = apfem.solve(apfem.Problem(grid, source=1e-12, boundary=wall))
    solution.plot()
    assert received and max(received) < 8 * solution.nodes / 2
