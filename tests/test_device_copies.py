"""Two devices with the same content act as one, whichever files and objects they come from."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import WORLD, difference

import apfem
from apfem.devices import stellarator, tokamak
from apfem.runtime.parallel import on_root

pytestmark = pytest.mark.ranks
GEQDSK = apfem.examples.case("divertor").with_suffix(".geqdsk")
WOUT = apfem.examples.case("stellarator").with_suffix(".nc")


def copied(path, folder):
    return on_root(WORLD, lambda: shutil.copy(path, folder / f"another{path.suffix}"))


def heated(equilibrium, mesh):
    source = equilibrium.plasma(mesh) * (1 - equilibrium.psi_norm(mesh))
    terms = {"direction": equilibrium.direction(mesh), "parallel": 1e6, "source": source}
    return apfem.Problem(mesh, **terms, boundary={"wall": apfem.Value(0)})


def test_an_equilibrium_from_a_copy_of_the_file_acts_as_the_first(shared_path):
    first = apfem.Equilibrium(GEQDSK)
    second = apfem.Equilibrium(copied(GEQDSK, shared_path))
    mesh = first.mesh(spacing=0.2, layer=0.05)
    own, other = (apfem.solve(heated(each, mesh)) for each in (first, second))
    assert own.scheme == other.scheme == "surfaces"
    assert difference(other.phi, own.phi) < 1e-10
    targets = first.targets(own)
    assert targets
    others = second.targets(other)
    for name, target in targets.items():
        assert others[name].pop("eich", {}) == pytest.approx(target.pop("eich", {}))
    assert others == {name: pytest.approx(x) for name, x in targets.items()}

    finer = second.mesh(spacing=0.15, layer=0.05)
    moved = apfem.solve(own.problem.restated(finer))
    assert moved.scheme == "surfaces"
    assert difference(moved.phi, apfem.solve(heated(first, finer)).phi) < 1e-10


def test_another_equilibrium_on_the_mesh_is_warned_of(monkeypatch):
    mesh = apfem.Equilibrium(GEQDSK).mesh(spacing=0.2, layer=0.05)
    file = tokamak.read_geqdsk(GEQDSK)
    psi = file.psi.copy()
    psi[40, 20] *= 1.001
    monkeypatch.setattr(tokamak, "read_geqdsk", lambda _: replace(file, psi=psi))
    with pytest.warns(apfem.AccuracyWarning, match="another equilibrium.*'surfaces'"):
        apfem.Equilibrium(GEQDSK).direction(mesh)


def test_a_stellarator_from_a_copy_of_the_file_acts_as_the_first(shared_path, monkeypatch):
    first = apfem.Stellarator(WOUT)
    second = apfem.Stellarator(copied(WOUT, shared_path))
    axes = {
        "rho": apfem.Axis(0, 1, 3),
        "theta": apfem.Axis(0, 2 * np.pi, 6, periodic=True),
        "zeta": apfem.Axis(0, 2 * np.pi / first.periods, 4, periodic=True),
    }
    grid = first.grid(axes)

    def solve(device):
        terms = {"direction": device.direction(grid), "parallel": 1e12, "source": 1}
        return apfem.solve(apfem.Problem(grid, **terms, boundary={"rho_max": apfem.Value(0)}))

    assert difference(solve(second).phi, solve(first).phi) < 1e-9
    file = stellarator.read_vmec(WOUT)
    monkeypatch.setattr(stellarator, "read_vmec", lambda _: replace(file, Z=1.001 * file.Z))
    with pytest.raises(apfem.InputError, match="only on a grid that it has made"):
        apfem.Stellarator(WOUT).direction(grid)
