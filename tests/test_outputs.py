"""Derived quantities, `[output]` and stored results, against exact solutions."""

import numpy as np
import pytest
import tomli_w
import xarray
from helpers import ROOT, case, cli, read_csv, read_vtk, summary_in
from test_regions import write_strip
from test_release import copy
from test_vtk_netcdf import assert_holds

import apfem
from apfem import examples

# φ = 1 + u + ε (v² + v), with the field along v. The grid is turned, and the mesh is not.
TURNED = {
    "grid": {"u": {"range": [0, 1], "cells": 5}, "v": {"range": [0, 1], "cells": 6}},
    "geometry": {"map": ["0.8*u - 0.6*v", "0.6*u + 0.8*v"]},
    "field": {"along": "v"},
    "boundary": {
        "v_min": {"value": "1 + u"},
        "v_max": {"flux": -3},
        "boundary": {"flux": "where(u < 0.5, 3, -3)"},
    },
}
MESH = {
    "mesh": {"file": "strip.msh"},
    "parameters": {"u": "x", "v": "y"},
    "field": {"direction": [0, 1]},
    "boundary": {
        "floor": {"value": "1 + u"},
        "roof": {"flux": -3},
        "boundary": {"flux": "where(x < 0.5, 3, -3)"},
    },
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("epsilon", [1, 1e-16])
@pytest.mark.parametrize("kind", ["grid", "mesh"])
def test_each_output_is_that_of_the_exact_solution(kind, epsilon, ranks, tmp_path):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]]) if kind == "grid" else np.eye(2)
    held, heated = ("v_min", "v_max") if kind == "grid" else ("floor", "roof")
    start, end = (turn @ [0.1, 0.2]).tolist(), (turn @ [0.9, 0.7]).tolist()
    document = (TURNED if kind == "grid" else MESH) | {
        "equation": {"epsilon": epsilon, "perpendicular": 3, "source": -2},
        "solver": {"degree": 2, "estimate": False},
        "plot": {"label": "T $x$ (eV)"},
        "output": {
            "integrals": {"=heat": "phi * u"},
            "probes": {"p": end},
            "lines": {"../cut": {"from": start, "to": end, "points": 7}},
            "sides": [held, heated],
            "netcdf": True,
        },
    }
    write_strip(tmp_path / "strip.msh", lean=0)
    (tmp_path / "c.toml").write_text(tomli_w.dumps(document))
    out, plot = tmp_path / "out", ["--no-plot"] * (ranks == 3 and epsilon == 1)
    run = cli("solve", tmp_path / "c.toml", "-o", out, *plot, ranks=ranks)
    assert run.returncode == 0, run.stderr
    summary, arrays = summary_in(out), np.load(out / "solution.npz")

    def exact(u, v):
        return 1 + u + epsilon * (v**2 + v)

    def close(value):
        return pytest.approx(value, rel=1e-6, abs=1e-6)

    assert summary["integrals"]["=heat"] == close(5 / 6 + epsilon * 5 / 12)
    assert summary["probes"]["p"] == close(exact(0.9, 0.7))
    assert summary["dissipation"] == close(3 + 13 / 3 * epsilon)
    assert summary["dissipation"] == close(arrays["dissipation"] @ arrays["cell_volume"])
    assert arrays["cell_volume"].sum() == close(1)
    v = arrays["cell_coordinates"][:, 1]
    along = close(2 * v + 1)
    across, parallel = -(arrays["flux"][:, :2] @ turn).T
    assert across == close(0 * v + 3) and parallel == along
    assert parallel @ arrays["cell_volume"] == close(2)
    assert arrays["gradient"][:, :2] @ turn == close(np.c_[0 * v + 1, epsilon * (2 * v + 1)])
    if kind == "mesh":
        assert arrays["gradient"][:, 1] / epsilon == along
    assert np.array_equal(read_vtk(out / "solution.vtkhdf").CellData["flux"], arrays["flux"])

    line = read_csv(out / "line__._cut.csv")
    assert [row["phi"] for row in line] == close(exact(*np.linspace([0.1, 0.2], [0.9, 0.7], 7).T))
    assert line[-1]["distance"] == close(np.hypot(0.8, 0.5))
    for side, flux in (held, 1), (heated, -3):
        rows, (u, v) = read_csv(out / f"side_{side}.csv"), "uv" if kind == "grid" else "xy"
        assert [row["flux"] for row in rows] == close([flux] * len(rows))
        assert [row["phi"] for row in rows] == close([exact(row[u], row[v]) for row in rows])
        assert sum(row["area"] for row in rows) == close(1)
        assert [row["distance"] for row in rows] == close([row[u] for row in rows])
        assert (out / f"side_{side}.png").exists() != bool(plot)

    data = apfem.open(out)
    with xarray.open_dataset(out / "solution.nc") as saved:
        assert_holds(saved, data)
        assert (saved.phi.units, saved.probes_p) == ("eV", summary["probes"]["p"])
    u, v = (data.u, data.v) if kind == "grid" else (data.x, data.y)
    assert abs(data.phi - exact(u, v)).max() < 1e-6
    if kind == "grid":
        assert data.phi.dims == ("u", "v") and data.flux.shape == (5, 6, 3)
    else:
        corners = np.stack([u, v], axis=1)[data[data.mesh.face_node_connectivity]]
        areas = np.linalg.det(corners[:, 2:] - corners[:, :2]) / 2
        assert areas == close(data.cell_volume.values)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["ionosphere", "tokamak"])
def test_the_dissipation_is_the_power_put_in(name):
    keys = {"grid.*.cells": 8 if name == "ionosphere" else 40}
    if name == "ionosphere":
        name = ROOT / "tests/data/wind_by_hand.toml"
        keys |= {"equation.drive": None, "equation.source": "1e-12 * (1 + sin(longitude))"}
    solution = apfem.solve(problem := case(keys, name))
    power = solution.integrate(problem.source * problem.domain.unknown)
    assert solution.total_dissipation == pytest.approx(power, rel=1e-6 if problem.hall else 1e-2)


def test_a_uniform_drive_heats_by_the_cowling_conductivity():
    grid = apfem.Grid(dict.fromkeys("xy", apfem.Axis(0, 1, 2, periodic=True)))
    terms = {"direction": [0, 0, 1], "perpendicular": 3, "hall": 4, "drive": [5, 0, 2]}
    solution = apfem.solve(apfem.Problem(grid, parallel=8, reaction=1, source=1, **terms))
    assert solution.total_dissipation == pytest.approx(3 * 25 / 25 + 4 / 8)


@pytest.mark.ranks
@pytest.mark.parametrize(("kind", "dim"), [("grid", 2), ("triangle", 2), ("tetrahedron", 3)])
def test_a_held_sides_profile_converges_and_sums_to_its_total(kind, dim, known):
    def error(cells):
        box = known.box(cells, kind, dim, "y" if kind == "grid" else None)
        x, y, *_ = box.coordinates
        solution = apfem.solve(known.held(box, known.exp(x) * known.cos(y), *box.sides))
        side, total = box.comm.bcast(solution.side("x_min")), solution.boundary_flux["x_min"]
        assert side["area"] @ side["flux"] == pytest.approx(total, rel=1e-12)
        return np.median(np.abs(side["flux"] - np.cos(side["y"])))

    coarse, fine = error(4), error(8)
    assert fine < min(coarse / 2.5, 0.005)


@pytest.mark.ranks
@pytest.mark.parametrize("epsilon", [1, 1e-16])
def test_the_profile_of_a_wall_that_the_lines_run_along(epsilon):
    solution = apfem.solve(apfem.gallery.paper(60, epsilon))
    side, k = solution.domain.comm.bcast(solution.side("x_min")), 2 * np.pi / 10
    assert side["flux"] == pytest.approx(10 * k * (1 + epsilon * np.cos(k * side["z"])), abs=0.2)


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ({"probes": {"a": [11, 1]}}, "output.probes.a.*outside"),
        ({"probes": {"a": [1, 1, 1]}}, r"expected a point \[x, z\]"),
        ({"lines": {"a": {"from": [1, 1], "to": [2, 2], "points": 1e9}}}, "points"),
        ({"lines": {"a": {"to": [2, 2]}}}, "output.lines.a.from"),
        ({"lines": {x: {"from": [1, 1], "to": [2, 2]} for x in ("a/", "A:")}}, "both"),
        ({"sides": ["x_mid"]}, "no side 'x_mid'"),
        ({"integrals": {"a": "psi"}}, "output.integrals.a"),
    ],
)
def test_a_bad_output_is_refused_before_the_solve(output, words):
    with pytest.raises(apfem.InputError, match=words):
        case({"output": output})


def test_histories_sweeps_and_refined_runs_have_the_numbers(tmp_path):
    keys = "grid.*.cells=4", "output.probes.mid=[5, 5]", 'output.integrals.area="1 + x*0"'
    common = examples.case("paper"), *(word for key in keys for word in ("--set", key))
    assert cli("solve", *common, "-o", tmp_path, "--set", "time={end=1, steps=2}").returncode == 0
    rows = read_csv(tmp_path / "history.csv")
    assert [row["integrals.area"] for row in rows] == pytest.approx([100] * 3)
    assert rows[-1]["probes.mid"] == summary_in(tmp_path)["probes"]["mid"]
    assert (tmp_path / "history.png").exists()
    assert apfem.open(tmp_path).history_time.values.tolist() == [0, 0.5, 1]
    vary = "--vary", "solver.accuracy=1e-3", "--no-plot"
    assert cli("sweep", *common, "-o", tmp_path, *vary).returncode == 0
    (row,) = read_csv(tmp_path / "sweep.csv")
    assert (row["integrals.area"], row["probes.mid"]) == pytest.approx((100, 0), abs=2e-3)


@pytest.mark.parametrize("name", ["steady", "transient", "mesh"])
def test_results_of_the_first_format_open(name, tmp_path):
    folder = copy(ROOT / "tests/releases/ef2ac2b/stored" / name, tmp_path / name)
    data, arrays = apfem.open(folder), np.load(folder / "solution.npz")
    axes = data.phi.dims if "mesh" not in data else data.mesh.node_coordinates.split()
    rows = np.stack([x.values.ravel() for x in xarray.broadcast(data.phi, *map(data.get, axes))], 1)
    stored = np.c_[arrays["phi"], arrays["coordinates"]]
    assert np.unique(rows.round(9), axis=0) == pytest.approx(np.unique(stored.round(9), axis=0))
    assert data.parallel_flux.size == len(arrays["parallel_flux"])


def test_a_picture_has_its_title_and_label_and_the_slices_hold_the_peak():
    solution = apfem.solve(case({"grid.*.cells": 12, "parameters.width": 0.5}, "torus"))
    figure = solution.plot(title="torus", label="T (eV)", scale="log")
    *panels, bar = figure.axes
    assert (figure.get_suptitle(), bar.get_ylabel()) == ("torus: T", "T (eV)")
    assert [panel.collections[0].get_array().max() for panel in panels] == [solution.max] * 3
    assert (panels[2].get_xlabel(), panels[2].get_ylabel()) == ("theta", "zeta")
