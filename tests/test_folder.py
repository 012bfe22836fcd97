"""One run at a time in a folder, and no failure after the solve that loses it."""

import errno
import fcntl
import os
import shutil

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from helpers import ROOT, WORLD, cli, python, read_csv, summary_in

import apfem
from apfem.errors import OptionWarning
from apfem.io import hdf5
from apfem.io.folder import ResultsFolder
from apfem.io.lock import LOCK, locked

INPUTS = ROOT / "tests/data/inputs"
QUICK = "--no-plot", "--set", "solver.estimate=false"
STEADY = INPUTS / "misspelt_parameter.toml", *QUICK
STEPS = INPUTS / "two_runs.toml", *QUICK


def during_the_solve(statement, *arguments, **settings):
    """Run `apfem solve`, and this statement between its solve and its writing."""
    code = (
        "import os, resource, shutil, apfem.cli, apfem.drivers.solver as s\n"
        "solve = s.Solver.solve\n"
        f"s.Solver.solve = lambda *given: (solve(*given), {statement})[0]\n"
        "apfem.cli.main()"
    )
    return python("-c", code, "solve", *arguments, **settings)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_second_run_is_refused_and_touches_nothing(ranks, tmp_path):
    with ResultsFolder(MPI.COMM_SELF, tmp_path, "summary.json", []) as first:
        (first.staging / "solution.npz").touch()
        before = set(tmp_path.rglob("*"))
        for command in ("solve", *STEPS), ("sweep", *STEADY, "--vary", "parameters.power=1"):
            run = cli(*command, "-o", tmp_path, ranks=ranks)
            assert run.returncode == 2 and f"another run (process {os.getpid()}" in run.stderr
        assert set(tmp_path.rglob("*")) == before
    assert not list(tmp_path.iterdir())


def test_a_run_holds_its_folder_and_a_killed_one_frees_it(tmp_path):
    second = f"os.system('python -m apfem solve {STEPS[0]} -o .') >> 8"
    assert during_the_solve(f"os._exit({second})", *STEADY, "-o", ".", cwd=tmp_path).returncode == 2
    assert (tmp_path / LOCK).exists()
    assert cli("solve", *STEPS, "-o", tmp_path).stderr == ""
    assert len(read_csv(tmp_path / "history.csv")) == 41 and not list(tmp_path.glob(".*"))


@pytest.mark.ranks
def test_every_rank_is_refused(shared_path):
    with ResultsFolder(WORLD, shared_path, "summary.json", []):
        second = ResultsFolder(WORLD, shared_path, "sweep.json", [])
        with pytest.raises(apfem.InputError, match="in use"), second:
            pass


def test_without_locks_a_second_run_is_warned(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path) as first, pytest.warns(OptionWarning, match="no locks"):  # noqa: SIM117
        with locked(tmp_path) as second:
            assert first and not second


@pytest.mark.parametrize(
    ("name", "cause"),
    [("link", "does not exist"), ("link/a", "does not exist"), ("file/a", "is a file"),
     ("loop", "link to"), ("a" * 300, "too long")],
    ids=lambda text: text[:10],
)  # fmt: skip
def test_a_folder_that_cannot_be_made_is_refused_at_once(name, cause, tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    folder = ResultsFolder(MPI.COMM_SELF, tmp_path / name, "summary.json", [])
    with pytest.raises(apfem.InputError, match=f"cannot write to .*{cause}"), folder:
        pass


def test_the_command_line_names_its_flag_for_the_folder(tmp_path):
    (tmp_path / "file").touch()
    run = cli("solve", *STEADY, "-o", tmp_path / "file")
    assert run.returncode == 2 and "error: -o: cannot write to" in run.stderr


def test_what_changes_during_the_solve_does_not_lose_it(tmp_path):
    (tmp_path / (name := "f" * 250 + ".csv")).write_text("s,f\n0,2\n1,2\n")
    shutil.copy(STEADY[0], tmp_path / "case.toml")
    table = f'table=[{{file = "{name}", at = {{s = "x"}}}}]'
    command = "case.toml", *QUICK, "--set", table, "--set", "equation.source=f", "-o", "out"

    assert during_the_solve("shutil.rmtree('out')", *command, cwd=tmp_path).returncode == 0
    assert summary_in(tmp_path / "out")["max"] == pytest.approx(0.25)

    run = during_the_solve("open('out/solved.toml', 'a').write('# mine')", *command, cwd=tmp_path)
    (aside,) = tmp_path.glob("out/results-*")
    assert run.returncode == 2 and f"kept in out/{aside.name}" in run.stderr
    assert float(apfem.open(aside).phi.max()) == pytest.approx(0.25)

    shutil.rmtree(tmp_path / "out")
    assert during_the_solve(f"os.remove('{name}')", *command, cwd=tmp_path).returncode == 0
    assert apfem.solve(apfem.load(tmp_path / "out/solved.toml")).max == pytest.approx(0.25)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_integral_without_a_value_loses_nothing_else(ranks, tmp_path):
    integrals = "--set", 'output.integrals={bad = "log(phi - 0.1)", area = 1}'
    run = cli("solve", STEADY[0], *integrals, "--no-plot", "-o", tmp_path, ranks=ranks)
    (aside,) = tmp_path.iterdir()
    assert run.returncode == 2 and "output.integrals.bad" in run.stderr and aside.name in run.stderr
    assert summary_in(aside)["integrals"] == {"area": pytest.approx(1)}


def test_a_scheme_that_fails_beside_the_answer_is_only_left_out(tmp_path):
    curved = apfem.examples.case("curved"), "--set", "grid.*.cells=8", *QUICK[1:]
    run = cli("solve", *curved, "--set", "plot.compare=limit", "-o", tmp_path)
    assert run.returncode == 0 and "plot.compare: 'limit' failed" in run.stderr
    assert (tmp_path / "solution.png").exists()


@pytest.mark.parametrize(
    ("writer", "size"),
    [("ParaViewFile.create", 500), ("stored.write_dataset", 0), ("stored.write_dataset", 3000)],
)
def test_a_disk_that_fills_at_the_start_of_a_file_is_named(writer, size, tmp_path):
    code = (
        "import resource, apfem.cli\n"
        "from apfem.io import stored\n"
        "from apfem.io.formats.paraview import ParaViewFile\n"
        f"write, limit = {writer}, (resource.RLIMIT_FSIZE, ({size}, {size}))\n"
        f"{writer} = lambda *given: (resource.setrlimit(*limit), write(*given))\n"
        "apfem.cli.main()"
    )
    run = python("-c", code, "solve", *STEADY, "--set", "output.netcdf=true", "-o", tmp_path)
    assert run.returncode == 1 and "Make room" in run.stderr and "Traceback" not in run.stderr


def test_a_series_that_cannot_grow_keeps_its_steps(tmp_path):
    path, numbers = tmp_path / "series.h5", np.arange(9000.0)
    hdf5.edit(MPI.COMM_SELF, path, "w", lambda file: file.update(first=numbers))
    code = (
        "import os, pathlib, resource, sys; from mpi4py import MPI; from apfem.io import hdf5\n"
        "path = pathlib.Path(sys.argv[1])\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 100,) * 2)\n"
        "hdf5.edit(MPI.COMM_SELF, path, 'r+', lambda file: file.update(second=file['first'][:]))"
    )
    run = python("-c", code, path)
    assert run.returncode == 1 and os.strerror(errno.EFBIG) in run.stderr
    with h5py.File(path) as file:
        assert list(file) == ["first"] and np.array_equal(file["first"], numbers)
