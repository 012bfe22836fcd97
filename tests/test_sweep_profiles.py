"""A sweep keeps each point's profiles, overlays them, and plots the figures that are asked for."""

import json

import numpy as np
import pytest
from helpers import WORLD, cli, read_csv

import apfem
from apfem.runs import sweeping

CASE = """
grid = { x = { range = [0, 1], cells = 4 }, y = { range = [0, 1], cells = 2 } }
field = { along = "y" }
parameters = { power = 1, k = 1 }
equation = { source = "2 * power", perpendicular = "k" }
boundary = { x_min = { value = 0 }, x_max = { value = 0 } }
solver = { estimate = false }
plot = { label = "T (eV)", length_unit = "cm", labels = { "parameters.power" = "power (W)" } }
[output]
probes = { middle = [0.5, 0.5] }
lines = { cut = { from = [0, 0.5], to = [1, 0.5], points = 5 } }
sides = ["x_min"]
"""
POWERS = {"parameters.power": [4e6, 8e6]}


@pytest.fixture
def case(shared_path):
    if WORLD.rank == 0:
        (shared_path / "case.toml").write_text(CASE)
    WORLD.Barrier()
    return shared_path / "case.toml"


def exact(row):
    return row["parameters.power"] / row.get("parameters.k", 1) * row["x"] * (1 - row["x"])


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


@pytest.mark.ranks
def test_each_solved_point_has_its_profiles_also_after_a_resume(case, drawn, monkeypatch):
    out = case.parent / "out"
    apfem.sweep(case, {"parameters.power": [4e6], "parameters.k": [1, -1, 2]}, out, plot=False)
    solves, solve = [], sweeping._solve
    monkeypatch.setattr(sweeping, "_solve", lambda *a: solves.append(1) or solve(*a))
    rows = apfem.sweep(case, POWERS | {"parameters.k": [1, 2]}, out, resume=True)
    assert len(solves) == 2 and len(rows) == 4

    line = read_csv(out / "sweep_line_cut.csv")
    assert [row["phi"] for row in line] == pytest.approx([exact(row) for row in line], abs=1)
    assert [row["parameters.k"] for row in line[::5]] == [1, 2, 1, 2]
    side = read_csv(out / "sweep_side_x_min.csv")
    assert [row["flux"] for row in side] == pytest.approx([4e6] * 4 + [8e6] * 4)
    if WORLD.rank == 0:
        (panel,), (legend,) = drawn["sweep_line_cut.png"].axes, drawn["sweep_line_cut.png"].legends
        assert texts(legend) == ["4 MW, 1", "4 MW, 2", "8 MW, 1", "8 MW, 2"]
        assert [x.get_ydata()[2] for x in panel.lines] == pytest.approx([1e6, 5e5, 2e6, 1e6])
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("x (cm)", "T (MeV)")
        assert panel.yaxis.get_major_formatter()(1.5e6) == "1.5"


def test_a_failed_point_has_no_profile(case, drawn):
    apfem.sweep(case, {"parameters.k": [-1, 2]}, case.parent)
    assert {row["parameters.k"] for row in read_csv(case.parent / "sweep_line_cut.csv")} == {2}
    assert "1 of 2 points failed" in drawn["sweep.png"].get_suptitle()


def test_named_figures_are_plotted_with_their_errors_and_a_wrong_name_loses_nothing(case, drawn):
    changes = {"solver.estimate": True, "output.probes.middle": [0.4, 0.5]}
    figures = ["nodes", "probes.midle", "probes.middle"]
    with pytest.warns(Warning) as caught:
        rows = apfem.sweep(case, POWERS, case.parent, changes, figures=figures)
    assert any("did you mean 'probes.middle'" in str(x.message) for x in caught)
    assert len(read_csv(case.parent / "sweep.csv")) == 2
    nodes, probe = drawn["sweep.png"].axes
    assert (nodes.get_ylabel(), probe.get_xlabel()) == ("nodes", "power (MW)")
    bars = np.array(probe.collections[0].get_segments())[..., 1]
    assert bars.mean(axis=1) == pytest.approx([row["probes.middle"] for row in rows])
    assert np.ptp(bars, axis=1) / 2 == pytest.approx(
        [row["estimate.figures.probes.middle"] for row in rows]
    )


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"figures": "max"}, "expected a list"), ({"figures": ["max"], "plot": False}, "no-plot")],
)
def test_figures_that_cannot_be_drawn_are_refused(case, keywords, cause):
    with pytest.raises(apfem.InputError, match=cause):
        apfem.sweep(case, POWERS, case.parent / "out", **keywords)


def test_a_journal_without_profiles_resumes_and_says_so(case):
    out = case.parent / "out"
    apfem.sweep(case, {"parameters.power": [4e6]}, out, plot=False)
    entry = json.loads((out / "sweep.jsonl").read_text())
    del entry["profiles"]
    (out / "unfinished-sweep").mkdir()
    (out / "unfinished-sweep/sweep.jsonl").write_text(json.dumps(entry))
    (out / "sweep.jsonl").unlink()
    with pytest.warns(apfem.OptionWarning, match="kept 1 of the points, without their profiles"):
        rows = apfem.sweep(case, POWERS, out, plot=False, resume=True)
    assert rows[0]["seconds"] == entry["results"]["seconds"]
    assert {row["parameters.power"] for row in read_csv(out / "sweep_line_cut.csv")} == {8e6}


def test_a_users_file_in_the_way_is_found_before_any_solve(case, monkeypatch):
    (case.parent / "sweep_line_cut.csv").write_text("mine")
    monkeypatch.setattr(sweeping, "_solve", None)
    with pytest.raises(apfem.InputError, match=r"sweep_line_cut\.csv would be replaced"):
        apfem.sweep(case, POWERS, case.parent)
    assert (case.parent / "sweep_line_cut.csv").read_text() == "mine"


def test_a_tokamaks_targets_are_kept_and_carry_their_power(tmp_path):
    coarse = "mesh.spacing=0.15", "mesh.layer=0.05", "solver.estimate=false"
    arguments = [word for change in coarse for word in ("--set", change)]
    arguments += ["--vary", "parameters.chi=2,4", "--figure", "targets.lower_outer.width"]
    run = cli("sweep", apfem.examples.case("divertor"), "-o", tmp_path, *arguments)
    assert run.returncode == 0 and "--figure" not in run.stderr, run.stderr
    facets = read_csv(tmp_path / "sweep_targets.csv")
    for row in read_csv(tmp_path / "sweep.csv"):
        owner = row["parameters.chi"], "lower_outer"
        own = [x for x in facets if (x["parameters.chi"], x["target"]) == owner]
        power = sum(x["area"] * x["flux"] for x in own)
        assert power == pytest.approx(row["targets.lower_outer.power"])
        midplane = read_csv(tmp_path / "sweep_midplane.csv")
        on_axis = next(x for x in midplane if x["parameters.chi"] == row["parameters.chi"])
        assert on_axis["phi"] == pytest.approx(row["max"], rel=1e-3)
    for stem in "targets", "midplane", "surfaces":
        assert (tmp_path / f"sweep_{stem}.png").read_bytes().startswith(b"\x89PNG")
