"""Pulses from a steady state, and the edge's physics on devices, against the energy's balance."""

import h5py
import numpy as np
import pytest
import ufl
from helpers import WORLD

import apfem
from apfem import Axis, Grid, Problem, Time, Value, examples

POWER, BURST, CAPACITY = 3e6, 2e4, 3 * 1.602e-19 * 3e19
END = 8e-4
ELM = examples.case("elm")
COARSE = {"mesh.spacing": 0.2, "mesh.layer": 0.1, "solver.estimate": False}
# The stages of a step integrate a ramp exactly.
EVEN = {"parameters.burst": f"2 * t / {END}^2", "time.steps": 3, "time.save_every": 1}
TRACED = {"solver.scheme": "traced", "mesh.planes": 4, "mesh.spacing": 0.25, "mesh.layer": 0.2}

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:.*Eich's function misses")]


def wall_of(folder):
    WORLD.Barrier()
    return np.genfromtxt(folder / "side_wall.csv", delimiter=",", names=True)


def interrupted(folder, changes):
    def interrupt(text, share):
        if text.startswith("Step 2"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apfem.run(ELM, folder, changes, plot=False, progress=interrupt)
    return folder / "checkpoint.h5"


def test_a_mode_decays_from_its_steady_state():
    grid = Grid({"x": Axis(0, 1, 64), "z": Axis(0, 1, 4)}, along="z")
    source = np.pi**2 * ufl.sin(np.pi * grid.coordinates[0]) * (1 + grid.time)
    walls = {"x_min": Value(0), "x_max": Value(0)}
    problem = Problem(grid, source=source, boundary=walls, time=Time(0.5, 20, "steady"))
    solver = apfem.Solver(problem)
    assert solver.initial().max == pytest.approx(1, rel=1e-6)
    assert solver.initial().boundary_flux["x_min"] == pytest.approx(np.pi, rel=1e-6)
    lag = (1 - np.exp(-0.5 * np.pi**2)) / np.pi**2
    assert solver.solve().max == pytest.approx(1.5 - lag, rel=1e-4)


@pytest.mark.checked
def test_a_pulse_between_the_stages_is_warned_of_although_the_last_state_is_right():
    grid = Grid({"x": Axis(0, 1, 16), "z": Axis(0, 1, 2)}, along="z")
    pulse = ufl.conditional(abs(grid.time - 0.6) < 0.02, 100, 0)
    time = Time(10, 10, "steady")
    problem = Problem(grid, source=1 + pulse, boundary={"x_min": Value(0)}, time=time)
    with pytest.warns(apfem.AccuracyWarning, match="misses much of a pulse"):
        assert apfem.solve(problem).max == pytest.approx(0.5)


@pytest.mark.parametrize("mesh", [{}, TRACED], ids=["surfaces", "traced"])
def test_the_energy_of_an_elm_balances_also_across_a_resume(mesh, shared_path):
    interrupted(shared_path, COARSE | EVEN | mesh)
    result = apfem.run(ELM, shared_path, COARSE | EVEN | mesh, plot=False, resume=True)
    history, targets = result.history, result.summary["targets"]
    assert history["flux_wall"][0] == pytest.approx(POWER, rel=1e-4)
    powers = [history[column] for column in history if column.endswith(".power")]
    assert np.sum(powers, axis=0) == pytest.approx(history["flux_wall"], rel=1e-3)

    wall = wall_of(shared_path)
    taken = wall["area"] @ wall["energy"]
    stored = CAPACITY * (history["integral"][-1] - history["integral"][0])
    assert taken + stored == pytest.approx(POWER * END + BURST, rel=1e-5)
    assert taken > POWER * END + BURST / 10
    assert sum(target["energy"] for target in targets.values()) == pytest.approx(taken, rel=1e-3)
    for name in targets.keys() - {"rest"}:  # which in the summary also has the cold ones
        energies = history[f"targets.{name}.energy"]
        assert energies[[0, -1]] == pytest.approx([0, targets[name]["energy"]])


@pytest.mark.parametrize("mesh", [{}, TRACED], ids=["surfaces", "traced"])
def test_the_targets_take_what_two_temperatures_do_not_radiate(mesh, shared_path):
    changes = COARSE | mesh | {"parameters.impurity": 0.005, "output.load": ["Ti"]}
    changes["solver.tolerance"] = 1e-4
    summary = apfem.run(examples.case("radiation"), shared_path, changes, plot=False).summary
    unknowns, radiated = summary["unknowns"], summary["integrals"]["radiated"]
    on_wall = {name: own["boundary_flux"]["wall"] for name, own in unknowns.items()}
    assert sum(on_wall.values()) + radiated == pytest.approx(5e6, rel=1e-3)
    assert summary["radiated_share"] == pytest.approx(radiated / 5e6, rel=1e-3)
    assert radiated > 1e5
    assert min(own["min"] for own in unknowns.values()) >= 0
    on_targets = sum(target["power"] for target in summary["targets"].values())
    assert on_targets == pytest.approx(on_wall["Ti"], rel=1e-3)


def test_a_checkpoint_on_the_mesh_of_another_release_is_computed_again(shared_path):
    linear = {"equation.parallel": 1e8, "boundary.wall.transfer": "1e6 * incidence"}
    changes = COARSE | EVEN | linear
    finer = interrupted(shared_path / "finer", changes | {"mesh.layer": 0.03})
    own = interrupted(shared_path / "own", changes)
    if WORLD.rank == 0:
        with h5py.File(finer, "r+") as one, h5py.File(own) as other:
            one.attrs["case"] = other.attrs["case"]
    WORLD.Barrier()
    with pytest.warns(apfem.OptionWarning, match="a mesh that another release made"):
        again = apfem.run(ELM, finer.parent, changes, plot=False, resume=True)
    resumed = apfem.run(ELM, own.parent, changes, plot=False, resume=True)
    assert again.history["flux_wall"] == pytest.approx(resumed.history["flux_wall"], rel=1e-5)
