"""Tables give the same numbers however they were saved, and interpolate them rightly."""

import itertools
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import WORLD, case
from hypothesis import given, settings
from hypothesis import strategies as st

import apfem
from apfem.errors import InputError, OptionWarning
from apfem.io import interpolation
from apfem.io.formats import delimited as tables
from apfem.io.interpolation import Interpolant
from apfem.model.extent import Rules

MASTU = Path(__file__).parents[2] / "shared/data/mesh/mastu_B.pts"
seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return tables.read_delimited(path)

    return read


@pytest.fixture(scope="module")
def fit(read):
    def fit(points, values, log=False, spelling=".17g"):
        names = list("xyz"[: points.shape[1]])
        rows = [
            "".join(f"{x:{spelling}}," for x in point) + f"{value:.17g}"
            for point, value in zip(points, values, strict=True)
        ]
        return Interpolant(
            read("\n".join([",".join([*names, "f"]), *rows])),
            names,
            "f",
            Rules("log" if log else "linear"),
        )

    return fit


def lattice(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 3), min_size=1, max_size=6),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.sampled_from(["", "A profile at noon\n", "# a, b; c\n\n", "Run 3 of 2024\n"]),
    st.sampled_from(["", "# "]),
    st.sampled_from(["", "\n", "% a remark\n"]),
    st.lists(st.sampled_from(["comma", "quotes", "trailing", "units", "fortran", "minus"])),
)
def test_every_form_gives_the_same_numbers(read, rows, delimiter, title, mark, between, forms):
    def spell(x):
        cell = f"{x:.17E}".replace("E", "D" if "fortran" in forms else "e")
        if "comma" in forms and ("," not in delimiter or "quotes" in forms):
            cell = cell.replace(".", ",")
        return cell.replace("-", "−") if "minus" in forms else cell

    def line(cells):
        cells = [f'"{cell}"' if "quotes" in forms else cell for cell in cells]
        return delimiter.join(cells) + delimiter * ("trailing" in forms) + "\n"

    text = title + mark + line(["Height", "SIGMA", "n_e"])
    text += (mark + line(["km", "S/m", "m^-3"])) * ("units" in forms)
    table = read(text + between.join(line(map(spell, row)) for row in rows))
    assert table.names == ["height", "sigma", "n_e"]
    assert list(zip(*map(table.column, table.names), strict=True)) == rows


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nx;f\n1;1,5\n;\n2;-2250",
        "x;f\n1;1,500\n2;-2.250,0",
        'x,f\n1,1.5\n2,"-2,250.0"',
        "x;f\n1;1,5\n2;-2 250",
        "x f g\n1 1.5 1,000,000\n2 -2,250 0",
        "Noon profile\n# x,f\n1,1.5\n2,-2250",
        "x;f;g\n1;1.500;0,5\n2;-2.25e3;1",
        "# x,f\n1 1.5\n2 -2250",
        "# columns: x f\n# 0 7\n1\t1.5\n2\t-2250",
        "x f\n--- ---\n1 0.15+001 # measured\n2 -.225D4",
        "x\tf\n1\t\t1.5\n2\t-2250",
        "Title,,\n,x,f\n0,1,1.5\n1,2,-2250",
        'x,f,"a\nnote"\n1,1.5,"a, b\nc"\n2,-2250',
        "x,gap,f\n1,,1.5\n2,#N/A,-2250",
        "x,f\n1,1.5\nx,f\n2,-2250",
        '<?xml version="1.0"?>\n<NEKTAR><POINTS DIM="1" FIELDS="F">1 1.5\n2 -2250</POINTS>',
    ],
)
def test_awkward_forms(read, text):
    table = pickle.loads(pickle.dumps(read(text)))
    assert table.column("x").tolist() == [1, 2]
    assert table.column("f").tolist() == [1.5, -2250]


def test_names(read):
    table = read("Altitude (km)  Sigma P  2nd\n1 2 3")
    assert table.names == ["altitude_km", "sigma_p", "_2nd"]
    assert table.find(" ALTITUDE(km) ") == table.find("altitude_km") == "altitude_km"
    assert table.find("altitude") is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("1,2\n3,4", "line 1: no header"),
        ("x,f\n1,5,2,5", "line 2: .* use semicolons"),
        ("x;f\n1;1,234\n2;3", "line 2: .*'1,234', which is ambiguous.* write 1,2340 or 1234"),
        ("x;f\n0,5;1.234", "line 2: .*ambiguous"),
        ('x,f\n0.5,"1,234"', "line 2: .*ambiguous"),
        ("x,f\n1,\n2,3\n3,4", "line 2: column 'f' has a gap"),
        ("x,f\n0;1\n2,3\n3,4", "line 2: '0;1' does not fit"),
        ("x,f,note\n1,234.5,7,\n2,3,a\n3,4,b", "line 2: .* does not fit"),
        ("x f g\n1 2\n2 3 4\n3 4 5", "line 2: '1 2' does not fit"),
        ('x,f\n1,"2\n3,4', "line 2: a quotation mark"),
        ("x,f,F\n1,2,3", "more than one column is named 'f'"),
        ("x,ff\n1,2", "no column 'f'; did you mean 'ff'"),
        ('<NEKTAR>\n<POINTS DIM="1" FIELDS="f">\n1 2', "no complete <POINTS"),
        *[
            (f"x,f\n\n1,{cell}\n2,3\n3,4", f"line 3: column 'f' holds '{cell}'")
            for cell in ["nan", "1e999", "1_0", "10-100", "1.2.3", "5 km"]
        ],
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read(text).column("f")


@pytest.mark.parametrize("limit", ["MAX_LINES", "MAX_LINE_LENGTH", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(tables, limit, 2)
    with pytest.raises(InputError, match=r"(limit of|over) 2 "):
        read("x,f\n1,2\n3,4\n")


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'0123,,;. \t\n\n\n"#-ex', "\n1,2", "sep=", "nan"]), max_size=30))
def test_any_text_gives_numbers_or_an_error(read, pieces):
    try:
        table = read("x,f\n" + "".join(pieces))
        assert all(np.isfinite(table.column(name)).all() for name in table.names)
    except InputError as error:
        assert "t.csv" in str(error)


@settings(max_examples=40)
@given(seeds, st.integers(1, 3), st.booleans())
def test_grids_are_multilinear_in_any_row_order(fit, seed, dimension, log):
    def exact(p):
        return np.exp(p.prod(axis=1)) if log else (1 + p).prod(axis=1)

    random = np.random.default_rng(seed)
    points = lattice(*[[0, *random.random(random.integers(4)), 1] for _ in range(dimension)])
    points = random.permutation(np.r_[points, points[:2]])
    f, where = fit(points, exact(points), log), random.random((50, dimension))
    assert f(where) == pytest.approx(exact(where), rel=1e-12)
    assert f(where[:0]).shape == (0,)


def test_a_grid_whose_lines_were_rounded_in_two_ways(fit):
    points = lattice(*[np.linspace(0, 1, 4)] * 2)
    saved = np.r_[points[::3].round(5), points[1::3].round(7), points[2::3]]
    f = fit(saved, saved.prod(axis=1))
    assert f(np.array([[0.5, 0.5]])) == pytest.approx(0.25, abs=1e-5)


@settings(max_examples=40)
@given(seeds, st.integers(2, 3), st.booleans())
def test_scattered_points_are_linear_up_to_the_edge(fit, seed, dimension, holed_lattice):
    random, units = np.random.default_rng(seed), np.array([1e-6, 1e9, 1])[:dimension]
    if holed_lattice:
        points = np.delete(lattice(*[[0, 0.1, 0.5, 1]] * dimension), 5, axis=0)
    else:
        points = np.r_[lattice(*[[0, 1]] * dimension), random.random((20, dimension))]
    f = fit(points * units, points.sum(axis=1))
    where = random.uniform(-0.3, 1.3, (200, dimension)).clip(-5e-10, 1 + 5e-10)
    assert f(where * units) == pytest.approx(where.sum(axis=1), abs=1e-8)
    assert f(where[:0]).shape == (0,)


def test_a_slanted_edge(fit):
    f = fit(np.array([[0, 0], [1, 0], [0, 1]]), [0, 1, 2])
    assert f(np.array([[0.5, 0.5 + 1e-9]])) == pytest.approx(1.5)
    with pytest.raises(InputError, match=r"does not cover x = 0.5, y = 0.54: .* x from 0 to 1"):
        f(np.array([[0.1, 0.1], [0.5, 0.54]]))


@pytest.mark.filterwarnings("ignore:.*beyond the hull")
def test_scattered_cell_centres_cover_their_cells_and_no_more(fit):
    ticks = (np.arange(100) + 0.5) / 100
    centres = lattice(ticks, ticks) + np.random.default_rng(0).uniform(-1e-3, 1e-3, (10_000, 2))
    f, rim = fit(centres, centres.sum(axis=1)), lattice([0, 0.3, 1], [0, 1])
    assert f(rim) == pytest.approx(rim.sum(axis=1), abs=0.012)
    with pytest.raises(InputError, match="does not cover"):
        f(np.array([[0.5, 1.01]]))


@pytest.mark.parametrize("spelling", [".3f", ".4g", ".6e"])
def test_an_edge_that_was_rounded_on_saving(fit, spelling):
    f = fit(np.linspace(0, 2 * np.pi, 9)[:, None], range(9), spelling=spelling)
    assert f(np.array([[2 * np.pi]])) == pytest.approx(8)


@pytest.mark.parametrize("x", [79.99, 1000.01, np.nan, np.inf])
def test_round_numbers_are_exact_edges(fit, x):
    with pytest.raises(InputError, match=f"does not cover x = {x}: it has x from 80 to 1000"):
        fit(np.array([[80], [82], [1000]]), [1, 2, 3])(np.array([[90], [x]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,f\n1,2", "one row"),
        ("x,y,f\n1,5,1\n2,5,1", "'y' never varies from 5"),
        ("x,y,f\n0,0,1\n1,2,1\n2,4,1", "one line"),
        ("x,y,f\n0,0,1\n1,0.33333,1\n2,0.66667,1\n3,1,1", "one line"),
        ("x,y,z,f\n0,0,0,1\n1,0,1,1\n0,1,1,1\n1,1,2,1", "one plane"),
        ("x,f\n1,2\n2,3\n1,4", "lines 2 and 4: the same point, x = 1, .* 2 and 4"),
        ("x,f\n1,2\n2,0", "line 3: column 'f' holds 0, but log"),
        ("a,b,c,d,f\n1,2,3,4,5\n2,3,4,5,6", "four coordinates must fill a grid"),
    ],
)
def test_tables_that_cannot_be_interpolated(read, text, message):
    table = read(text)
    with pytest.raises(InputError, match=message):
        Interpolant(table, table.names[:-1], "f", rules=Rules("log"))


def test_columns_share_a_triangulation(read, monkeypatch):
    table = read("x,y,f,g\n0,0,1,2\n1,0,1,4\n0,1,1,2")
    Interpolant(table, ["x", "y"], "f", rules=Rules())
    monkeypatch.setattr(interpolation, "MAX_SCATTERED_POINTS", 2)
    assert Interpolant(table, ["X", "Y"], "g", rules=Rules())(
        np.array([[0.5, 0]])
    ) == pytest.approx(3)
    with pytest.raises(InputError, match="limit for scattered points is 2"):
        Interpolant(table, ["y", "x"], "g", rules=Rules())


@pytest.mark.skipif(not MASTU.exists(), reason="the MAST-U field is not distributed with apfem")
def test_the_mastu_field():
    table = tables.read_delimited(MASTU)
    expected = np.loadtxt(MASTU, comments="<")
    assert table.names == ["x", "y", "bx", "by", "bz"]
    f = Interpolant(table, ["x", "y"], "Bz", rules=Rules())
    assert f(expected[:, :2]) == pytest.approx(expected[:, 4], abs=1e-12)


@pytest.mark.parametrize("units", ["deg hours R_E kV", "Grad Stunden Radien Volt", "° - km V"])
@pytest.mark.parametrize("marks", [("# ", "# "), ("", "# "), ("", "")])
def test_a_row_of_units_is_not_the_header(units, marks, tmp_path):
    rows = f"{marks[0]}LAT MLT R POT\n{marks[1]}{units}\n60 6 1 1\n70 6 1 3\n"
    (tmp_path / "t.txt").write_text(rows, encoding="utf-8")
    assert tables.read_delimited(tmp_path / "t.txt", ["lat"]).column("pot").tolist() == [1, 3]


def test_a_point_that_may_group_thousands_is_named(read):
    with pytest.raises(InputError, match=r"'1\.000', which is ambiguous.*thousands"):
        read("km;sigma\n500;0.25\n1.000;0.5\n").column("km")
    with pytest.warns(OptionWarning, match=r"'1\.000' in column 'km' is read as 1,.*thousands"):
        assert read("km;sigma\n1.000;0.25\n2.000;0.5\n").column("km").tolist() == [1, 2]


def test_going_past_the_hull_is_warned_of(fit):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.3]])
    table = fit(points, points[:, 0])
    with warnings.catch_warnings(action="error"):
        assert table([[0.5, 0.5], [1, 0]]) == pytest.approx([0.5, 1])
    for beyond in [0.5, 0.51], [-0.01, 0.5]:
        with pytest.warns(OptionWarning, match="beyond the hull"):
            table([beyond])


@pytest.mark.ranks
@pytest.mark.parametrize("field", [{"along": "z"}, {"along": "x"}, {"direction": [0, 1]}])
@pytest.mark.parametrize(
    "condition", [{"value": "g"}, {"flux": "-g"}, {"transfer": "g", "ambient": "g + 1"}]
)
def test_a_boundary_table_need_cover_only_its_side(field, condition, shared_path):
    if WORLD.rank == 0:
        (shared_path / "g.csv").write_text("x,z,g\n1,0,1\n1,1,1\n1.001,0,5\n1.001,1,5\n")
    keys = {"grid.*.range": [0, 1], "grid.*.cells": 4, "field": field, "equation": {"exact": "x"}}
    keys["table"] = [{"file": str(shared_path / "g.csv"), "at": {"x": "x", "z": "z"}}]
    solution = apfem.solve(case(keys | {"boundary": {"x_min": {"value": 0}, "x_max": condition}}))
    assert solution.errors.linf < 1e-7
    assert solution.boundary_flux["x_max"] == pytest.approx(-1)
