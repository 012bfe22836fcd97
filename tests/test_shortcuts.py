"""What saves time must leave the answer as the plain way gives it."""

import logging

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import read_csv

import apfem
from apfem.drivers import coarse_start
from apfem.geometry.domain import Domain
from apfem.io import series

STEPS = """
grid = { x = { range = [0, 1], cells = 4 }, z = { range = [0, 1], cells = 2 } }
field.along = "z"
equation = { source = "sqrt(stop - t)" }
parameters.stop = 0.805
time = { end = 1, steps = 100 }
solver.estimate = false
"""


def box(cells=6, periodic=False, **more):
    axes = {"x": apfem.Axis(0, 1, cells), "y": apfem.Axis(1, 3, 5, periodic=periodic)}
    return apfem.Grid(axes | {"z": apfem.Axis(0, 2, 4, periodic=periodic)}, **more)


def spitzer(cells):
    grid = apfem.Grid({"x": apfem.Axis(0, 1, cells), "z": apfem.Axis(0, 1, cells)}, along="z")
    terms = {"parallel": 100 * grid.unknown**2.5, "source": 1e4 * (1 + grid.coordinates[0])}
    return apfem.Problem(grid, boundary={"z_max": apfem.Value(1)}, **terms)


@pytest.mark.ranks
@pytest.mark.parametrize(("degree", "periodic"), [(3, True), (1, False), (2, True)])
def test_a_grid_places_its_nodes_and_cells_as_any_domain_would(degree, periodic):
    grid = box(periodic=periodic, along="y")
    for space in grid.space(degree), grid.unrolled_space(degree):
        own, plain = grid.node_coordinates(space), Domain.node_coordinates(grid, space)
        assert own == pytest.approx(plain, abs=1e-14)
    assert grid.cell_centres() == pytest.approx(Domain.cell_centres(grid), abs=1e-14)


@pytest.mark.ranks
def test_the_fluxes_of_a_grids_sides_number_none_of_its_facets():
    grid = box(along="z")
    boundary = {"x_min": apfem.Value(0), "y_min": apfem.Value(0), "z_max": apfem.Transfer(2)}
    fluxes = apfem.solve(apfem.Problem(grid, source=1, boundary=boundary)).boundary_flux
    assert sum(fluxes.values()) == pytest.approx(4)
    with pytest.raises(RuntimeError, match="create_entities"):
        grid.mesh.topology.index_map(2)


@pytest.mark.ranks
def test_a_line_mean_follows_a_map_that_changes():
    flare = None

    def horn(x, z):
        nonlocal flare
        flare = fem.Constant(ufl.domain.extract_unique_domain(x), 0.0)
        return [x * (1 + flare * z), z]

    grid = apfem.Grid({"x": apfem.Axis(0, 1, 6), "z": apfem.Axis(0, 1, 6)}, "z", map=horn)
    solver = apfem.Solver(apfem.Problem(grid, source=1, boundary={"z_min": apfem.Value(0)}))
    for flare.value in 0, 2:
        solution = solver.solve()
        assert solution.integrate(solution.mean) == pytest.approx(solution.integral, rel=1e-10)


@pytest.mark.ranks
def test_the_coarsening_follows_the_conductivity_across():
    grid = apfem.Grid({"x": apfem.Axis(0, 1, 200), "z": apfem.Axis(0, 1, 4)}, along="z")
    across = np.ones((200, 4))
    problem = apfem.Problem(
        grid, perpendicular=across, source=1, boundary={"x_min": apfem.Value(0)}
    )
    solver = apfem.Solver(problem, estimate=False)
    solver.solve()
    across *= 10 ** np.random.default_rng(0).uniform(-3, 3, (200, 1))
    assert solver.solve().history == pytest.approx(apfem.solve(problem, estimate=False).history)


@pytest.mark.ranks
def test_a_coarser_mesh_takes_newtons_first_steps(monkeypatch):
    plain = apfem.solve(spitzer(24), estimate=False)
    monkeypatch.setattr(coarse_start, "FEWEST_NODES", 100)
    started = apfem.solve(spitzer(24), estimate=False)
    assert started.iterations < 0.7 * plain.iterations
    assert started.state.phi == pytest.approx(plain.state.phi, rel=1e-8)


def test_a_source_that_a_coarser_mesh_would_ignite_stays_cold(monkeypatch):
    monkeypatch.setattr(coarse_start, "FEWEST_NODES", 100)
    grid = apfem.Grid({"x": apfem.Axis(0, 1, 400), "z": apfem.Axis(0, 1, 4)}, along="z")
    x, phi = grid.coordinates[0], grid.unknown
    source = ufl.conditional(abs(x - 0.50125) < 0.00125, 630, 0) * ufl.exp(phi / (1 + phi / 5))
    walls = {"x_min": apfem.Value(0), "x_max": apfem.Value(0)}
    problem = apfem.Problem(grid, source=source + 0.1, boundary=walls)
    assert apfem.solve(problem, estimate=False).max == pytest.approx(0.7888, rel=1e-3)


def test_a_guess_or_a_fault_does_without_the_coarser_mesh(monkeypatch, caplog):
    monkeypatch.setattr(coarse_start, "FEWEST_NODES", 100)
    with caplog.at_level(logging.INFO, "apfem"):
        expected = apfem.solve(spitzer(12), estimate=False, guess=10).max
    assert "coarser" not in caplog.text

    def fail(*_):
        raise apfem.SolveError("on the coarser mesh")

    monkeypatch.setattr(apfem.Problem, "restated", fail)
    assert apfem.solve(spitzer(12), estimate=False).max == pytest.approx(expected)


def test_quick_steps_share_checkpoints_but_a_failure_loses_none(tmp_path, monkeypatch):
    written = []
    write = series.write_checkpoint
    monkeypatch.setattr(series, "write_checkpoint", lambda *x: written.append(write(*x)))
    monkeypatch.setattr(series, "CHECKPOINT_RATE", 0)
    (tmp_path / "a.toml").write_text(STEPS)
    with pytest.raises(apfem.SolveError, match="steps up to 80 are kept"):
        apfem.run(tmp_path / "a.toml", tmp_path / "out", plot=False)
    assert len(written) == series.FIRST_CHECKPOINTS + 1
    assert len(read_csv(tmp_path / "out/history.csv")) == 81
    with h5py.File(tmp_path / "out/checkpoint.h5") as file:
        assert file.attrs["step"] == 80
    with h5py.File(tmp_path / "out/solution.vtkhdf") as file:
        assert file["VTKHDF/Steps/Values"][:] == pytest.approx(np.arange(81) / 100)


def test_a_run_goes_on_from_a_checkpoint_that_is_behind_its_files(tmp_path, monkeypatch):
    def stop(_, share):
        if share and share > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(series, "CHECKPOINT_RATE", 0)
    (tmp_path / "a.toml").write_text(STEPS)
    case = {"case": tmp_path / "a.toml", "changes": {"parameters.stop": 2}, "plot": False}
    with pytest.raises(KeyboardInterrupt):
        apfem.run(output=tmp_path / "out", progress=stop, **case)
    resumed = apfem.run(output=tmp_path / "out", resume=True, **case).history
    assert resumed["max"] == pytest.approx(apfem.run(**case).history["max"], rel=1e-12)
    with h5py.File(tmp_path / "out/solution.vtkhdf") as file:
        peaks = file["VTKHDF/PointData/phi"][:].reshape(101, -1).max(axis=1)
        assert file["VTKHDF/Steps"].attrs["NSteps"] == 101
    assert peaks == pytest.approx(resumed["max"])
