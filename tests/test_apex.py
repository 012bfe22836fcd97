"""A grid along the lines of IGRF."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy
import ufl
from earth import EARTH, EQUINOX, igrf, in_cells, unit
from helpers import case, difference, everywhere

import apfem
from apfem.devices.earth.frame import Frame

APEX = {"geometry": {"apex": {"stretch": 3.5}}}
COARSE = {"grid.foot.cells": 20, "grid.s.cells": 16, "grid.longitude.cells": 12}


@pytest.mark.ranks
@pytest.mark.parametrize("feet", [(1, 51), (60, 88)])
def test_the_lines_are_igrfs(feet):
    axes = {"foot": apfem.Axis(*np.radians(feet), 6), "s": apfem.Axis(-1, 1, 6)}
    axes["longitude"] = apfem.Axis(0, 2 * np.pi, 8, periodic=True)
    grid = apfem.Grid(axes, map=apfem.Apex(time=EQUINOX))
    problem = apfem.Problem(grid, reaction=1, source=1)
    solution = apfem.solve(problem)
    columns = ufl.as_vector([*grid.position, *problem.field.b, *grid.coordinates])
    points, b, (foot, s, _) = np.split(everywhere(solution.at_nodes(columns)).T, 3)
    axes = Frame(EQUINOX).axes(0)
    B = igrf(points.T @ axes) @ axes.T
    angles = np.linalg.norm(b.T - B / np.linalg.norm(B, axis=1, keepdims=True), axis=1)
    assert np.degrees(angles).max() < 0.1
    r = np.linalg.norm(points, axis=0)
    assert r[np.abs(s) > 0.99] == pytest.approx(EARTH + 80e3)
    assert r[np.abs(s) < 0.01] == pytest.approx(
        (EARTH + 80e3) / np.cos(foot[np.abs(s) < 0.01]) ** 2
    )
    assert solution(points.T[::40]) == pytest.approx(1)


@pytest.mark.ranks
def test_cut_to_its_dipole_it_gives_the_dipoles_answer():
    dipole = apfem.solve(case(COARSE, "ionosphere"))
    cut = {"geometry": {"apex": {"stretch": 3.5, "degree": 1}}}
    apex = apfem.solve(case(COARSE | cut, "ionosphere"))
    assert difference(apex.phi, dipole.phi) < 1e-4
    assert apex.joule_heating == pytest.approx(dipole.joule_heating, rel=1e-4)
    ours, theirs = (in_cells(x, "drift")[1] for x in (apex, dipole))
    assert np.abs(ours - theirs).max() < 1e-3 * np.abs(theirs).max()
    ours, theirs = (apfem.magnetic_field(x, latitude=[0, 30], mlt=11) for x in (apex, dipole))
    assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs).max()


@pytest.mark.parametrize("glon", [100, 285, 340])
def test_the_electrojet_lies_on_the_dip_equator(glon):
    """By the field that it makes at 60 km, with the sun overhead."""
    noon = datetime(2020, 3, 21) + timedelta(hours=(12 - glon / 15) % 24)
    changes = APEX | {"ionosphere.time": noon, "grid.s.cells": 32, "grid.longitude.cells": 24}
    feet = {"grid.foot": {"points": np.radians([*np.arange(1, 8, 0.5), *range(8, 52, 3)]).tolist()}}
    solution = apfem.solve(case(changes | feet, "ionosphere"))

    def upward(glat):
        return igrf((EARTH + 110e3) * unit(glat, glon)) @ unit(glat, glon)

    equator = scipy.optimize.brentq(upward, -25, 25)
    glat = equator + np.arange(-3, 3.1, 1)
    B = apfem.magnetic_field(solution, glat=glat, glon=glon, altitude=60e3)
    strength = scipy.interpolate.CubicSpline(glat, np.hypot(B[:, 0], B[:, 1]))
    fine = np.linspace(glat[0], glat[-1], 601)
    assert abs(fine[strength(fine).argmax()] - equator) < 0.3
    assert strength(equator) > 1.3 * strength(glat[[0, -1]]).max()


def test_in_time_the_grid_turns_with_the_earth_and_the_sun_moves_on():
    """So a later state is the snapshot of that date, at other longitudes."""
    tide = {"parameters.phase": "(mlt - 12) * pi / 12 + 0.3", "grid.longitude.cells": 24}
    changes = COARSE | APEX | tide
    later = apfem.solve(
        case(changes | {"time": {"end": 18000, "steps": 1, "steady": True}}, "ionosphere")
    )
    snapshot = apfem.solve(
        case(changes | {"ionosphere.time": EQUINOX.replace(hour=17)}, "ionosphere")
    )
    assert later.joule_heating == pytest.approx(snapshot.joule_heating, rel=0.01)
    for place in {"glat": -12, "glon": 285}, {"latitude": 20, "mlt": 11}:
        ours, theirs = (apfem.magnetic_field(x, **place) for x in (later, snapshot))
        assert ours == pytest.approx(theirs, abs=0.03 * np.abs(theirs).max())
    with pytest.warns(apfem.OptionWarning, match="grid.longitude: .* turns with the Earth"):
        case(COARSE | APEX | {"time": {"end": 1, "steps": 1, "steady": True}}, "ionosphere")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.foot.range": [0, 1]}, "grid.foot: .* above 0 and to 89°"),
        ({"grid.s.range": [-2, 2]}, "grid.s: .* from −1 to 1"),
        ({"field.along": "foot"}, "its field runs along the second"),
        ({"geometry.apex.degree": 20}, "apex.degree: it is a whole number from 1 to 13"),
        ({"geometry.apex.radius": 6371}, "the Earth's radius in m"),
        ({"ionosphere": None}, "Give the date"),
        ({"ionosphere.time": datetime(1800, 1, 1)}, "IGRF runs from"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(apfem.InputError, match=message):
        case(COARSE | APEX | changes, "ionosphere")
