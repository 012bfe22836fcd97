"""A killed sweep or run goes on from what it has kept, and only if that is sound."""

import shutil

import h5py
import pytest
from helpers import ROOT, cli, python, read_csv, summary_in

INPUTS = ROOT / "tests/data/inputs"
STEPS = INPUTS / "two_runs.toml", "--no-plot", "--set", "solver.estimate=false"
STEPS += "--set", "time={end=1, steps=6, save_every=2}"
CASE = """
grid = { x = { range = [0, 1], cells = 4 }, y = { range = [0, 1], cells = 2 } }
field = { along = "y" }
table = [{ file = "heat.csv", at = { s = "x" } }]
parameters = { power = 1 }
equation = { source = "power * heat * x^2", exact = "power * heat * (x - x^4) / 12" }
boundary = { x_min = { value = 0 }, x_max = { value = 0 } }
solver = { estimate = false }
output = { probes = { middle = [0.5, 0.5] } }
"""
SWEEP = "case.toml", "--no-plot", "--vary", "parameters.power=1,2", "--vary", "grid.x.cells=4,8"


def sweep(folder, *arguments, solves=9, ranks=1):
    """It is killed when it needs more than so many solves."""
    code = (
        "import os, apfem.cli, apfem.runs.sweeping as s\n"
        f"solve, left = s._solve, iter(range({solves}, 0, -1))\n"
        "s._solve = lambda *a, **k: solve(*a, **k) if next(left, 0) else os._exit(9)\n"
        "apfem.cli.main()"
    )
    return python("-c", code, "sweep", *SWEEP, "-o", "out", *arguments, cwd=folder, ranks=ranks)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "heat.csv").write_text("s,heat\n0,3\n1,3\n")
    return tmp_path


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_sweep_keeps_its_points_and_solves_only_the_rest(folder, ranks):
    assert sweep(folder, solves=3).returncode == 9
    kept = read_csv(folder / "out/unfinished-sweep/sweep.csv")
    journal = folder / "out/unfinished-sweep/sweep.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])  # as if killed within the third's line
    assert sweep(folder, "--resume", solves=1, ranks=ranks).returncode != 0
    run = sweep(folder, "--resume", solves=1, ranks=ranks)
    assert (run.returncode, run.stderr) == (0, "")

    rows = read_csv(folder / "out/sweep.csv")
    exact = [3 * power * (0.5 - 0.5**4) / 12 for power in (1, 1, 2, 2)]
    assert [row["probes.middle"] for row in rows] == pytest.approx(exact)
    assert len(kept) == 3 and all(kept[i].items() <= rows[i].items() for i in (0, 1))
    assert sorted(path.name for path in (folder / "out").iterdir()) == [
        *("sweep.csv", "sweep.json", "sweep.jsonl", "swept-0-heat.csv", "swept.toml")
    ]
    assert sweep(folder, "--resume", "--vary", "equation.parallel=2").returncode == 0
    assert sweep(folder, "--resume", solves=0).returncode == 0
    assert read_csv(folder / "out/sweep.csv") == rows


def test_points_of_another_case_or_other_data_are_never_used(folder):
    assert sweep(folder).returncode == 0
    finished = (folder / "out/sweep.csv").read_bytes()
    other = "--set", "boundary.x_max.value=1"
    run = sweep(folder, "--resume", *other, solves=1)
    assert run.returncode == 9 and "has no point of this sweep" in run.stderr
    assert (folder / "out/sweep.csv").read_bytes() == finished

    (folder / "heat.csv").write_text("s,heat\n0,4\n1,4\n")
    run = sweep(folder, "--resume", *other)
    assert run.returncode == 2 and "belong to another case" in run.stderr
    assert sweep(folder, solves=1).returncode == 9  # which starts afresh, but removes nothing
    (folder / "heat.csv").write_text("s,heat\n0,3\n1,3\n")
    assert sweep(folder, "--resume", *other, solves=3).returncode == 0
    assert read_csv(folder / "out/sweep.csv")[0]["max"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("moment", "cause"), [("_solve", "during the sweep"), ("Case", "being read")]
)
def test_data_that_change_stop_a_sweep(folder, moment, cause):
    code = (
        "import pathlib, apfem.cli, apfem.runs.sweeping as s\n"
        f"first, data = s.{moment}, pathlib.Path('heat.csv')\n"
        "change = lambda: data.write_text('s,heat\\n0,40\\n1,40')\n"
        f"s.{moment} = lambda *a, **k: (first(*a, **k), change())[0]\n"
        "apfem.cli.main()"
    )
    run = python(
        "-c", code, "sweep", *SWEEP, "-o", "out", cwd=folder, ranks=1 + (moment == "_solve")
    )
    assert run.returncode == 2 and cause in run.stderr and not (folder / "out/sweep.csv").exists()


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """After step 5, with a checkpoint of step 4. `early` has its files of step 2."""
    folder = tmp_path_factory.mktemp("killed")
    code = (
        "import os, shutil, apfem.cli, apfem.io.series as s\n"
        "record = s.Series.record\n"
        "def then(self, solution, work):\n"
        "    record(self, solution, work)\n"
        "    if solution.step == 2: shutil.copytree('out', 'early')\n"
        "    if solution.step == 5: os._exit(9)\n"
        "s.Series.record = then\n"
        "apfem.cli.main()"
    )
    assert python("-c", code, "solve", *STEPS, "-o", "out", cwd=folder).returncode == 9
    return folder


def without_line(data, number):
    lines = data.splitlines(keepends=True)
    return b"".join(lines[:number] + lines[number + 1 :])


DAMAGE = {
    "ends before step 4": lambda data: data[: data.index(b"\n5,") - 4],
    "ends before step 2": lambda data: data[: data.index(b"\n2,") + 1],
    "first line": lambda data: data[:7],
    "line 4 is not the row of step 2": lambda data: without_line(data, 3),
    "line 4 is not a row of numbers": lambda data: data.replace(b"\n2,", b"\n\0\0,"),
    "columns are not this run's": lambda data: data.replace(b"flux_x_min", b"flux_left"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_history_is_refused_and_left_as_it_is(killed, cause, tmp_path):
    history = shutil.copytree(killed / "out", tmp_path / "out") / "history.csv"
    history.write_bytes(damaged := DAMAGE[cause](history.read_bytes()))
    run = cli("solve", *STEPS, "-o", history.parent, "--resume", ranks=1 + ("step 4" in cause))
    assert run.returncode == 2 and "history.csv" in run.stderr and cause in run.stderr
    assert history.read_bytes() == damaged


def test_so_is_a_series_that_is_cut_short_or_older(killed, tmp_path):
    series = shutil.copytree(killed / "out", tmp_path / "out") / "solution.vtkhdf"
    older = (killed / "early/solution.vtkhdf").read_bytes()
    for cause, data in {"cut short": series.read_bytes()[:5000], "lacks some": older}.items():
        series.write_bytes(data)
        run = cli("solve", *STEPS, "-o", series.parent, "--resume")
        assert run.returncode == 2 and "solution.vtkhdf" in run.stderr and cause in run.stderr


def test_numbers_that_have_changed_are_warned_of(killed, tmp_path):
    folder = shutil.copytree(killed / "out", tmp_path / "out")
    history = folder / "history.csv"
    history.write_bytes(history.read_bytes().replace(b"\n3,0.5,0.0", b"\n3,0.5,0.1"))
    with h5py.File(folder / "solution.vtkhdf", "r+") as file:
        file["VTKHDF/PointData/phi"][81:120] = 0
    assert cli("solve", *STEPS, "-o", folder, "--resume", ranks=2).returncode == 0
    named = [text.split()[1] for text in summary_in(folder)["warnings"]]
    assert named == ["history.csv", "solution.vtkhdf"]


def test_a_row_that_was_cut_beyond_the_checkpoint_is_written_again(killed, tmp_path):
    history = shutil.copytree(killed / "out", tmp_path / "out") / "history.csv"
    whole = read_csv(history)
    history.write_bytes(history.read_bytes()[:-9])
    assert cli("solve", *STEPS, "-o", history.parent, "--resume").stderr == ""
    rows = read_csv(history)
    assert len(rows) == 7 and rows[5] == pytest.approx(whole[5])
