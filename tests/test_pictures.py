"""What the pictures show: true units, smooth separatrices, sides as surfaces, grouped histories."""

import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import shapely
from helpers import PUBLIC, WORLD, needs_public_data

import apfem
from apfem.post import pictures
from apfem.post.pictures import Style
from apfem.post.pictures.separatrix import separatrices
from apfem.post.pictures.units import prefixed, times_area, times_time

SI = Style("shot", "temperature (eV)", flux_label="heat flux (W/m²)", time_unit="s", total_unit="W")


def legend_of(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("unit", "size", "expected"),
    [
        ("W/m²", 2e7, ("MW/m²", 1e6)),
        ("m", 0.004, ("mm", 1e-3)),
        ("eV", 900, ("eV", 1)),
        ("m²/s", 2e4, ("m²/s", 1)),
        ("kV", 2e4, ("kV", 1)),
        ("min", 2e4, ("min", 1)),
        ("s", 2e4, ("s", 1)),
        ("", 2e4, ("", 1)),
    ],
)
def test_a_prefix_goes_only_where_it_is_true(unit, size, expected):
    assert prefixed(unit, size) == expected


def test_a_unit_follows_from_another_only_if_that_is_plain():
    units = "MW/m²", "W m^-2", "W/m", "1/s/m²", "a.u."
    assert list(map(times_area, units)) == ["MW", "W", "", "", ""]
    assert [times_time("W/m²", time) for time in ("s", "ms", "")] == ["J/m²", "", ""]
    assert times_time("Wb/m²", "s") == ""


def test_a_history_groups_targets_and_unknowns_and_leaves_minor_columns_out(drawn):
    t = np.linspace(0, 2e-3, 30)
    pulse = np.r_[np.nan, 1 + 9 * np.exp(-(((t[1:] - 5e-4) / 2e-4) ** 2))]
    columns = {"step": t, "time": t, "min": 0 * t, "max": 100 + t, "flux_wall": 3e6 * pulse}
    for name, share in {"lower_inner": 1, "lower_outer": 2, "rest": 1e-3}.items():
        sizes = {"power": 1e6, "peak": 1e7, "peak_energy": 1e4, "R": 1, "eich.S": 1e-3}
        columns |= {f"targets.{name}.{key}": share * x * pulse for key, x in sizes.items()}
    for name, top in {"Te": 100, "Ti": 200, "n0": 1e18}.items():
        columns |= {f"unknowns.{name}.min": 0 * t, f"unknowns.{name}.max": top + t}
    columns["unknowns.Ti.probes.edge"] = 50 + t
    pictures.draw_history(Path("h.png"), columns, SI._replace(labels={"Ti": "Ti (eV)"}))
    figure = drawn["h.png"]
    assert [panel.get_ylabel().replace("\n", " ") for panel in figure.axes] == [
        *("Te (eV)", "Ti (eV)", "n0"),
        *("power (MW)", "peak heat flux (MW/m²)", "peak energy per area (kJ/m²)"),
    ]
    assert legend_of(figure.axes[1]) == ["largest", "least", "edge"]
    assert legend_of(figure.axes[3]) == ["lower outer", "lower inner"]
    assert np.nanmax(figure.axes[4].lines[0].get_ydata()) == 2e7 * np.nanmax(pulse)
    assert figure.axes[-1].get_xlabel() == "t (ms)"


def test_unknowns_on_the_midplane_share_a_panel_only_with_one_unit(drawn):
    R = np.linspace(1.5, 2.1, 601)
    Te = np.exp(-R)
    table = {"R": R, "psi_norm": 4 * (R - 1.5) ** 2, "phi": Te, "Te": Te, "Ti": 2 * Te, "n0": R}
    style = SI._replace(labels={"Ti": "ion temperature (eV)"})
    pictures.draw_upstream(Path("m.png"), [table], [1.0], style)
    whole, close, neutrals, _ = drawn["m.png"].axes
    assert legend_of(whole) == ["Te", "Ti", "separatrix"] and neutrals.get_ylabel() == "n0"
    assert whole.lines[-1].get_xdata()[0] == pytest.approx(2)
    x, y = close.lines[1].get_data()
    assert y == pytest.approx(2 * np.exp(-2 - x)) and close.get_xlabel().endswith("(mm)")


def test_the_separatrix_is_the_equilibriums_even_on_a_coarse_mesh():
    equilibrium = apfem.Equilibrium(apfem.examples.case("divertor").with_suffix(".geqdsk"))
    mesh = equilibrium.mesh(0.15, 0.05)
    flux, nodes = mesh.recipe.function, mesh.contours.surface.nodes
    lines = separatrices(mesh)
    middles = np.vstack([(line[1:] + line[:-1]) / 2 for line in lines])
    assert np.abs(flux(middles) - 1).max() < 1e-4
    drawn = shapely.MultiLineString(lines)
    assert shapely.distance(drawn, shapely.points(nodes[mesh.contours.saddles])).max() < 1e-4
    assert shapely.distance(drawn, shapely.points(nodes[mesh.contours.strikes])).max() < 0.01
    assert mesh.recipe.polygon.buffer(1e-9).contains(drawn)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["grid", "tetrahedron"])
def test_a_side_in_3d_is_covered_by_its_facets_in_the_colours_of_their_values(kind, drawn):
    if kind == "grid":
        axes = {name: apfem.Axis(points=[0, 0.1, 0.5, 1]) for name in "xyz"}
        domain = apfem.Grid(axes)
    else:
        cube = dolfinx.mesh.create_unit_cube(WORLD, 2, 3, 2)
        floor = dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x: x[2] < 1e-9)
        domain = apfem.Mesh(cube, dolfinx.mesh.meshtags(cube, 2, floor, 1), {"z_min": 1})
    x, y, _ = domain.coordinates
    boundary = {"z_min": apfem.Value(x + 2 * y)}
    solution = apfem.solve(
        apfem.Problem(domain, direction=[0, 0, 1], boundary=boundary), "standard"
    )
    profile, corners = solution.side("z_min"), pictures.side_corners(domain, "z_min")
    if WORLD.rank == 0:
        pictures.draw_side(Path("s.png"), "z_min", profile, corners, Style())
        (facets,) = drawn["s.png"].axes[0].collections
        polygons = shapely.polygons([path.vertices for path in facets.get_paths()])
        assert shapely.area(shapely.union_all(polygons)) == pytest.approx(1)
        values = shapely.get_coordinates(shapely.centroid(polygons)) @ [1, 2]
        expected = facets.cmap((values - values.min()) / np.ptp(values))
        assert facets.get_facecolor() == pytest.approx(expected, abs=0.02)


def test_a_tokamaks_pictures_have_its_units_and_eichs_fit(tmp_path, drawn):
    changes = {"mesh.spacing": 0.15, "mesh.layer": 0.05, "parameters.chi": 4}
    changes |= {"solver.estimate": False, "plot.length_unit": "cm"}
    summary = apfem.run(apfem.examples.case("divertor"), tmp_path, changes).summary
    assert drawn["solution.png"].axes[0].get_xlabel() == "R (m)"
    flux, _, parallel = drawn["side_wall.png"].axes[3:6]
    assert (flux.get_title(), flux.get_ylabel()) == ("lower outer", "heat flux (MW/m²)")
    eich = summary["targets"]["lower_outer"]["eich"]
    stated = re.findall(r"= (.*) mm", legend_of(parallel)[0])
    assert list(map(float, stated)) == pytest.approx(
        [1e3 * eich["lambda_q"], 1e3 * eich["S"]], 0.01
    )
    x, phi = drawn["midplane.png"].axes[1].lines[0].get_data()
    assert np.interp(0, x, phi) == pytest.approx(summary["separatrix_phi"], rel=1e-3)
    assert "surfaces.png" in drawn


@needs_public_data
def test_a_private_region_gets_no_separatrix_from_the_other_x_point():
    mesh = apfem.Equilibrium(PUBLIC / "geqdsk/diiid_g184833.03600").mesh(0.12, 0.03)
    edges = shapely.multilinestrings(mesh.contours.surface.nodes[mesh.contours.separatrices])
    assert shapely.hausdorff_distance(shapely.MultiLineString(separatrices(mesh)), edges) < 0.04
