"""The commands, run as a user runs them."""

import json
import os
import pty
import re
import select
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, cli, python, read_csv, read_vtk

import apfem
from apfem import examples
from apfem.case import schema
from apfem.io.folder import write_csv

PAPER = examples.case("paper")
SMALL = "--set", "grid.*.cells=10"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_does_not_load_dolfinx():
    run = python("-X", "importtime", "-m", "apfem", "--help")
    assert "sweep" in run.stdout and "typer" in run.stderr and "dolfinx" not in run.stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_solve_writes_every_output(tmp_path, ranks):
    out = tmp_path / "a: résumé"
    run = cli("solve", PAPER, "-o", out, "--set", "equation.epsilon=1e-4", ranks=ranks)
    assert (run.returncode, run.stderr, run.stdout.count("multigrid")) == (0, "", 1)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["error"]["linf"] == pytest.approx(8.1451e-4, rel=1e-4)
    assert (summary["nodes"], summary["ranks"], summary["format_version"]) == (2601, ranks, 1)

    arrays, k = np.load(out / "solution.npz"), 2 * np.pi / 10
    x, z = arrays["points"].T
    assert len(np.unique(arrays["coordinates"].round(9), axis=0)) == 2601
    assert arrays["mean"] == pytest.approx(np.sin(k * x), abs=1e-3)
    x, z = arrays["cell_coordinates"].T
    flux = (10 + x * z) * k * np.sin(k * x) * np.sin(k * z)
    assert arrays["parallel_flux"] == pytest.approx(flux, abs=0.3)

    grid = read_vtk(out / "solution.vtkhdf")
    assert grid.PointData["phi"] == pytest.approx(np.sin(k * grid.Points[:, 0]), abs=1e-3)
    assert np.array_equal(grid.CellData["parallel_flux"], arrays["parallel_flux"])
    assert grid.CellData["Area"] == pytest.approx(np.full(2500, 0.04))
    assert (out / "solution.png").stat().st_size > 10_000
    assert float(apfem.load(out / "solved.toml").epsilon) == 1e-4


def test_failures_have_one_message_and_leave_earlier_results_whole(tmp_path):
    assert cli("solve", PAPER, "-o", tmp_path, *SMALL, "--no-plot", "-q").stdout == ""
    before = contents(tmp_path)
    for change, status in ("equation.parallel=9.9 - x", 2), ("solver.max_iterations=2", 1):
        run = cli("solve", PAPER, "-o", tmp_path, *SMALL, "--set", change, ranks=3)
        (message,) = run.stderr.partition("-" * 70)[0].splitlines()  # Open MPI adds a notice
        assert run.returncode == status and change.partition("=")[0] in message
    interrupted = (
        "import os, signal, apfem.cli, apfem.io.results as results\n"
        "results.summary = lambda _: os.kill(os.getpid(), signal.SIGTERM)\n"
        "apfem.cli.main()"
    )
    assert python("-c", interrupted, "solve", PAPER, "-o", tmp_path, "--no-plot").returncode == 143
    assert contents(tmp_path) == before


def test_an_unused_option_is_reported_and_the_saved_case_runs_alone(tmp_path):
    (tmp_path / "f.csv").write_text("s,f\n0,8\n10,8\n")
    (tmp_path / "case.toml").write_text(
        '[grid]\nx = { range = [0, 1], cells = 4 }\nz = { points = [0, 1] }\n[field]\nalong = "z"\n'
        '[[table]]\nfile = "f.csv"\nat = { s = "x" }\n[equation]\nsource = "f"\n'
        "[boundary]\nx_min = { value = 0 }\nx_max = { value = 0 }\n[solver.petsc]\nksp_tpye = 1\n"
    )
    run = cli("solve", "case.toml", "--no-plot", cwd=tmp_path)
    assert run.returncode == 0 and "ksp_tpye" in run.stderr
    (tmp_path / "f.csv").unlink()
    again = apfem.load(tmp_path / "results/case/solved.toml", {"solver.petsc": {}})
    assert apfem.solve(again).max == pytest.approx(1)


def test_sweep_gives_orders_and_goes_on_after_a_failure(tmp_path):
    vary = "--vary", "equation.epsilon=-x, max(1e-16, 0)", "--vary", "grid.*.cells=10,20,40"
    run = cli("sweep", PAPER, "-o", tmp_path, *vary, ranks=2)
    rows = read_csv(tmp_path / "sweep.csv")
    assert run.returncode == 1 and "3 of 6 points failed" in run.stderr
    assert [row["status"] for row in rows] == ["failed"] * 3 + ["ok"] * 3
    assert [row["order_l2"] for row in rows[4:]] == pytest.approx([2, 2], abs=0.02)
    assert rows[0]["equation.epsilon"] == "'-x" and (tmp_path / "sweep.png").exists()


def test_text_in_a_csv_stays_text(tmp_path):
    write_csv(tmp_path / "t.csv", [{"=a": "=1+1", "b": "1/2", "c": -1.5, "d": "@x", "e": "sin(x)"}])
    assert read_csv(tmp_path / "t.csv") == [
        {"'=a": "'=1+1", "b": "'1/2", "c": -1.5, "d": "'@x", "e": "sin(x)"}
    ]


def test_example_never_overwrites_an_edited_case(tmp_path):
    assert "paper" in cli("example").stdout
    assert [cli("example", "paper", cwd=tmp_path).returncode for _ in range(2)] == [0, 0]
    (tmp_path / "paper.toml").write_text("mine")
    assert cli("example", "paper", cwd=tmp_path).returncode == 2
    assert (tmp_path / "paper.toml").read_text() == "mine"
    assert "did you mean 'paper'" in cli("example", "papre").stderr


def test_a_blocked_cache_and_an_unwritable_home_do_not_stop_a_run(tmp_path):
    (tmp_path / "home").touch()
    env = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "TMPDIR": str(tmp_path)}
    code = "import apfem.gallery as g, apfem; print(apfem.solve(g.paper(4, 1), 'standard').nodes)"
    assert python("-c", code, env=env).stdout == "25\n"
    markers = list(tmp_path.glob("apfem-*/*/*.c.cached"))
    markers[0].unlink()  # as a run killed while compiling leaves it
    assert python("-c", code, env=env, timeout=100).stdout == "25\n" and markers[0].exists()


@pytest.mark.parametrize("launcher", [[], ["mpirun", "-n", "2"]])
def test_a_terminal_gets_progress(tmp_path, launcher):
    screen, tty = pty.openpty()
    command = [*launcher, sys.executable, "-m", "apfem", "solve", PAPER, "-o", tmp_path, *SMALL]
    shown = b""
    env = os.environ | {"TERM": "xterm", "PYTHONPATH": f"{ROOT}:{os.environ.get('PYTHONPATH', '')}"}
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=tty, stderr=tty, env=env
    ) as run:
        os.close(tty)
        while select.select([screen], [], [], 200)[0]:
            try:
                shown += os.read(screen, 4096)
            except OSError:
                break
        run.terminate()
    assert b"Writing the results" in shown and shown.count(b"multigrid") == 1


def test_every_key_is_documented():
    words = set(re.findall(r"\w+", (ROOT / "docs/case-file.md").read_text("utf-8")))
    sections = [*schema.Section.__subclasses__(), schema.geometry_keys()]
    keys = {x.alias or key for section in sections for key, x in section.model_fields.items()}
    assert keys <= words


LOADED = """
import atexit, sys, apfem.cli
atexit.register(lambda: print(*sys.modules))
apfem.cli.main()
"""


def test_a_plain_case_loads_only_what_it_uses(tmp_path):
    run = python("-c", LOADED, "solve", PAPER, "-q", "-o", tmp_path, *SMALL)
    unused = {"xarray", "netCDF4", "matplotlib.pyplot", "rich.progress"}
    unused |= {f"scipy.{name}" for name in ("interpolate", "ndimage", "spatial")}
    unused |= {
        f"apfem.{name}" for name in ("devices.tokamak", "devices.earth.ionosphere", "io.msh")
    }
    assert run.returncode == 0 and "matplotlib" in run.stdout
    assert not unused & set(run.stdout.split())
