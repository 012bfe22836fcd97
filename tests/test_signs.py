"""Which way the components of a vector point, and which way round ParaView's cells go."""

import numpy as np
import pytest
from helpers import case, read_vtk

import apfem
from apfem.io.formats.paraview import write_paraview

pytestmark = pytest.mark.ranks

SECTION = {"R": {"range": [1, 2], "cells": 6}, "Z": {"range": [0, 1], "cells": 6}}
POINTS = np.random.default_rng(0).uniform([1, 0], [2, 1], (20, 2))


def ring(grid, geometry, direction, drive):
    """The Hall term tells the field from its mirror image."""
    keys = {"grid": grid, "geometry": geometry, "field": {"direction": direction}}
    keys["equation"] = {"epsilon": 0.2, "hall": 2, "source": "Z", "drive": drive}
    return apfem.solve(case(keys | {"boundary": {"R_min": {"value": 0}}}))


def test_the_third_component_of_a_section_is_minus_phi():
    turn = {"angle": {"range": [0, 0.2], "cells": 2, "periodic": True}}
    revolved = {"map": ["R * cos(angle)", "R * sin(angle)", "Z"]}
    # (R, φ, Z) = (0.3, 1, 0.5), written out in Cartesian components.
    cartesian = ["(0.3 * X - Y) / R", "(0.3 * Y + X) / R", 0.5]
    body = ring(SECTION | turn, revolved, cartesian, cartesian)
    in_space = np.c_[POINTS[:, 0], 0 * POINTS[:, 0], POINTS[:, 1]]
    expected, flat = body(in_space), {"axisymmetric": True}

    named = {"R": 0.3, "phi": 1, "Z": 0.5}
    assert ring(SECTION | turn, revolved, named, named)(in_space) == pytest.approx(expected)
    for given in named, [0.3, 0.5, -1]:
        assert ring(SECTION, flat, given, given)(POINTS) == pytest.approx(expected, abs=2e-3)
    mirrored = ring(SECTION, flat, [0.3, 0.5, 1], [0.3, 0.5, 1])
    assert np.abs(mirrored(POINTS) - expected).max() > 0.05


@pytest.mark.parametrize(("axes", "third"), [("xy", 1), ("xz", -1), ("zx", 1), ("zy", -1)])
def test_named_components_are_right_handed(axes, third):
    grid = apfem.Grid(dict.fromkeys(axes, apfem.Axis(0, 1, 2)))
    (other,) = set("xyz") - set(axes)
    keys = {
        "direction": {axes[0]: 1},
        "drive": {other: 3},
        "boundary": {"boundary": apfem.Value(1)},
    }
    flux = apfem.solve(apfem.Problem(grid, **keys)).flux.x.array.reshape(-1, 3)
    assert flux == pytest.approx(np.tile([0, 0, 3 * third], (len(flux), 1)))
    with pytest.raises(apfem.InputError, match=r"direction\.w: the components here are"):
        apfem.Problem(grid, direction={"w": 1})


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("order", ["r theta zeta", "r zeta theta"])
def test_paraview_finds_the_volume_of_a_torus_of_either_hand(degree, order, shared_path):
    angle, names = apfem.Axis(0, 2 * np.pi, 24, periodic=True), order.split()
    axes = {name: apfem.Axis(0, 1, 2) if name == "r" else angle for name in names}
    torus = apfem.Torus(3)
    grid = apfem.Grid(
        axes, "zeta", map=lambda *x: torus(x[0], x[names.index("theta")], x[names.index("zeta")])
    )
    solution = apfem.solve(apfem.Problem(grid, source=1, reaction=1), degree=degree)
    write_paraview(shared_path / "out.vtkhdf", solution)
    volumes = read_vtk(shared_path / "out.vtkhdf").CellData["Volume"]
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(6 * np.pi**2, rel=0.025 / degree**2)
