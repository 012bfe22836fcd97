"""What several test files need."""

import csv
import functools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from apfem import examples
from apfem.case.case import Case
from apfem.case.document import changed, read_document
from apfem.fem.discretization import Discretization
from apfem.fem.functions import owned
from apfem.fem.point import Point
from apfem.linalg.options import Options
from apfem.schemes.fixed_point import FixedPoint
from apfem.schemes.paper import Data
from apfem.schemes.settings import Settings

ROOT = Path(__file__).parent.parent
WORLD = MPI.COMM_WORLD
PUBLIC = ROOT.parent / "shared" / "data"
needs_public_data = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data are not here")


def python(*arguments, ranks=1, cwd=None, env=None, timeout=300):
    """Run Python, under mpirun if asked, and end all of its processes at the time limit."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": path} | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            pytest.fail(f"{command} did not end in {timeout} s:\n{process.communicate()}")
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def cli(*arguments, **settings):
    return python("-m", "apfem", *arguments, **settings)


def case(changes=None, example="paper"):
    """An example's problem, or a file's, with some keys changed. None takes a key out."""
    path, changes = example if isinstance(example, Path) else examples.case(example), changes or {}
    document = changed(read_document(path), changes)
    for key in (key for key, value in changes.items() if value is None):
        *parents, name = key.split(".")
        del functools.reduce(dict.get, parents, document)[name]
    return Case(document, path.parent, WORLD).problem


def textbook(name, changes=None):
    """One of the cases whose right value stands in its first lines."""
    return case(changes, ROOT / "tests" / "data" / "fields" / f"{name}.toml")


def demo(name, folder, *arguments, ranks=1):
    """Run a demo, and return what it printed and the rows of its table."""
    run = python(
        ROOT / "demos" / f"{name}.py", "--output", folder, *arguments, ranks=ranks, timeout=900
    )
    assert run.returncode == 0, run.stderr
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return run.stdout, read_csv(folder / f"{name}.csv")


def read_csv(path):
    def number(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(encoding="utf-8", newline="") as file:
        return [{key: number(text) for key, text in row.items()} for row in csv.DictReader(file)]


def read_vtk(path, step=0):
    """What VTK's own reader finds, with the size of each cell, which shows a twisted one."""
    from vtkmodules.numpy_interface.dataset_adapter import WrapDataObject
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader, sizes = vtkHDFReader(), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    reader.SetStep(step)
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = WrapDataObject(sizes.GetOutput())
    arrays = [dict(data) for data in (grid.PointData, grid.CellData)]
    return SimpleNamespace(
        Points=np.array(grid.Points),
        PointData=arrays[0],
        CellData=arrays[1],
        steps=reader.GetNumberOfSteps(),
        time=reader.GetTimeValue(),
    )


def everywhere(values, comm=WORLD):
    """The rows of all ranks, on all ranks."""
    return np.concatenate(comm.allgather(values))


def nodal(function):
    return everywhere(owned(function), function.function_space.mesh.comm)


def difference(one, other):
    """The largest difference of two functions, relative to the second."""
    return np.abs(nodal(one) - nodal(other)).max() / np.abs(nodal(other)).max()


def order(coarse_error, fine_error, refinement=2):
    return np.log(coarse_error / fine_error) / np.log(refinement)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def paper_loop(problem, formulation):
    """The loop of `fixed-point`, and the problem's load."""
    discrete = Discretization(problem, 1)
    scheme = FixedPoint(discrete, Settings(formulation=formulation), Options())
    linear = discrete.linearised(Point())
    load = linear.load()
    return scheme.prepare(linear, load).loop, Data(scheme.system.by_line(load.nodal))


def true_error(solution):
    """The largest at any node, as a share of the range of φ."""
    return solution.errors.linf / (solution.max - solution.min)


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"))
