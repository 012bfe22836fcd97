"""Gmsh meshes and G-EQDSK equilibria."""

import io
import warnings

import numpy as np
import pytest
from freeqdsk import geqdsk
from helpers import PUBLIC, ROOT, WORLD, case, cli, difference, needs_public_data, read_vtk

import apfem
from apfem import examples
from apfem.io.formats.paraview import write_paraview
from apfem.runtime.parallel import on_root

DATA = ROOT / "tests/data"
TOKAMAK = examples.FOLDER / "tokamak.geqdsk"


def on_mesh(path, direction, boundary, **equation):
    keys = {"grid": None, "mesh.file": str(path), "field": {"direction": direction}}
    return keys | {"equation": {"epsilon": 1e-15, "source": 1} | equation, "boundary": boundary}


@pytest.mark.ranks
@pytest.mark.parametrize("path", sorted(DATA.glob("*.msh")), ids=lambda path: path.stem)
def test_every_kind_of_gmsh_file(path, shared_path):
    walls = {"cold floor": {"value": 0}, "13": {"value": 0}}
    solution = apfem.solve(case(on_mesh(path, [1, 0, 0], walls, exact="y * (1 - y) / 2")))
    assert solution.errors.linf < 1e-9
    assert solution.boundary_flux == pytest.approx({"cold floor": 0.5, "13": 0.5, "walls": 1})

    write_paraview(shared_path / "out.vtkhdf", solution)
    grid = read_vtk(shared_path / "out.vtkhdf")
    y = grid.Points[:, 1]
    assert grid.PointData["phi"] == pytest.approx(y * (1 - y) / 2, abs=1e-9)
    assert (grid.CellData["Area"] + np.abs(grid.CellData["Volume"])).sum() == pytest.approx(1)


def test_overlapping_conditions_are_refused():
    walls = {"walls": {"value": 0}, "11": {"flux": 1}}
    with pytest.raises(apfem.InputError, match="overlaps"):
        case(on_mesh(DATA / "triangles1.msh", [1, 0], walls))


@pytest.mark.parametrize(
    "path", [*sorted(DATA.glob("*1.msh")), TOKAMAK], ids=lambda path: path.stem
)
def test_a_truncated_or_foreign_file_is_named(path, tmp_path):
    whole = path.read_bytes()
    read, other = (apfem.read_mesh, apfem.Equilibrium)[:: 1 if path.suffix == ".msh" else -1]
    for length in np.linspace(0, len(whole) - 30, 25).astype(int):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(apfem.InputError, match="cut"):
            read(tmp_path / "cut")
    with pytest.raises(apfem.InputError, match=path.name):
        other(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mesh_that_an_editor_saved_again(tmp_path, encoding):
    text = (DATA / "triangles2.msh").read_text()
    (tmp_path / "saved.msh").write_text(text, encoding=encoding, newline="\r\n")
    clean, saved = apfem.read_mesh(DATA / "triangles2.msh"), apfem.read_mesh(tmp_path / "saved.msh")
    assert np.array_equal(clean.mesh.geometry.x, saved.mesh.geometry.x)
    assert list(saved.sides) == ["cold floor", "13", "walls"]


def test_a_bad_mesh_ends_every_rank_with_status_2(tmp_path):
    (tmp_path / "bad.msh").write_bytes((DATA / "triangles2.msh").read_bytes()[:900])
    (tmp_path / "case.toml").write_text('[mesh]\nfile = "bad.msh"\n[field]\ndirection = [1, 0]\n')
    run = cli("solve", "case.toml", cwd=tmp_path, ranks=2)
    assert run.returncode == 2 and run.stderr.count("bad.msh") == 1 and "truncated" in run.stderr


@pytest.mark.ranks
@pytest.mark.parametrize("factor", [-1, 2 * np.pi])
def test_the_sign_and_unit_of_the_flux_do_not_matter(shared_path, factor):
    def rescale():
        file, text = geqdsk.read(io.StringIO(TOKAMAK.read_text())), io.StringIO()
        file.psi, file.simagx, file.sibdry = (
            factor * x for x in (file.psi, file.simagx, file.sibdry)
        )
        geqdsk.write(file, text)
        (shared_path / "g").write_text(text.getvalue())

    on_root(WORLD, rescale)
    keys = {"grid.*.cells": 12, "equation.epsilon": 0.01, "equation.hall": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        rescaled = case(keys | {"field.geqdsk": str(shared_path / "g")}, "tokamak")
    assert ["2π" in str(warning.message) for warning in caught] == [True] * (factor > 0)
    assert difference(apfem.solve(rescaled).phi, apfem.solve(case(keys, "tokamak")).phi) < 1e-6


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::apfem.errors.OptionWarning")
@pytest.mark.parametrize(
    "path",
    [
        TOKAMAK,
        *(
            pytest.param(PUBLIC / "geqdsk" / name, marks=needs_public_data)
            for name in (
                "compass_g13127.1050",
                "compassu_baseline_fiesta.geqdsk",
                "sparc_lsn_freegs.geqdsk",
            )
        ),
    ],
    ids=lambda path: path.stem,
)
def test_the_core_temperature_is_constant_on_flux_surfaces(path):
    equilibrium = apfem.Equilibrium(path)
    low, high = equilibrium.outline.min(axis=0), equilibrium.outline.max(axis=0)
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    grid = {name: {"range": [low[i], high[i]], "cells": 30} for i, name in enumerate("RZ")}
    source = f"where(psi_norm < 0.5, R - {low[0]}, 0)"
    solution = apfem.solve(
        case({"grid": grid, "field.geqdsk": str(path), "equation.source": source}, "tokamak")
    )

    points = np.random.default_rng(0).uniform(
        0.85 * low + 0.15 * high, 0.15 * low + 0.85 * high, (3000, 2)
    )
    psi = equilibrium.normalised_flux(points)
    core = np.flatnonzero(psi < 0.8)
    temperature = solution(points[core])
    profile = np.polynomial.Chebyshev.fit(psi[core], temperature, 12)
    assert np.abs(temperature - profile(psi[core])).max() < 0.005 * np.ptp(temperature)
    assert np.ptp(temperature) > 0.5 * solution.max


@needs_public_data
@pytest.mark.ranks
def test_the_public_meshes():
    zero, folder = {"value": 0}, PUBLIC / "mesh"
    square = folder / "aniso_diffusion_DeluzetNarski.msh"
    keys = on_mesh(square, [1, 0], {"11": zero, "13": zero}, exact="y * (1 - y) / 2")
    assert apfem.solve(case(keys)).errors.linf < 1e-9

    disc = folder / "fipy_anisotropy.msh"
    keys = on_mesh(disc, ["-y", "x"], {"boundary": zero}, exact="(1 - x^2 - y^2) / 4")
    # Its straight edges cut the circular lines, which a mesh of order 2 would not.
    assert apfem.solve(case(keys)).errors.linf < 1e-3

    walls = {"core": {"value": 300}} | dict.fromkeys("6789", zero)
    keys = on_mesh(folder / "mastu_cd_45470.msh", ["Bx", "By", "Bz"], walls, source=0)
    keys["table"] = [{"file": str(folder / "mastu_B.pts"), "at": {"x": "x", "y": "y"}}]
    solution = apfem.solve(case(keys))
    fluxes = solution.boundary_flux
    assert (solution.min, solution.max) == pytest.approx((0, 300), abs=3)
    assert fluxes["core"] < 0 and sum(fluxes.values()) == pytest.approx(0, abs=1e-6)
    # No line joins the core to a wall, so the flux levels off as ε falls.
    keys["equation"]["epsilon"] = 1e-11
    assert apfem.solve(case(keys)).boundary_flux["core"] == pytest.approx(fluxes["core"], rel=1e-3)
