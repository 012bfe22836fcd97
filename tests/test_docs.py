"""The manual's examples run, and its links lead somewhere."""

import doctest
import json
import re
import shutil
import warnings

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import ROOT, cli

import apfem

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


def test_the_coefficients_page():
    exec("".join(blocks("coefficients.md", "python")), {})


def test_the_page_on_extending_the_method(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, options = blocks("extending.md", "python")
    exec(program + options, {})
    printed = capsys.readouterr().out
    orders = np.array(re.findall(r"order (\S+) in L², (\S+)", printed), dtype=float)
    assert orders == pytest.approx(np.array([[2, 1], [2, 1]]), abs=0.05)
    first, second = np.array(re.findall(r"condition (\S+), and (\S+)", printed), dtype=float)
    assert second / first == pytest.approx([1, 1e4], rel=0.05)
    assert printed in blocks("extending.md", "text")
    assert len(program.splitlines()) < 60 and (tmp_path / "saddle.dat").stat().st_size


def test_the_page_on_derivatives(capsys):
    exec(*blocks("derivatives.md", "python"), {})
    slope, shape = capsys.readouterr().out.splitlines()
    assert (float(slope), shape) == (pytest.approx(0.5), "(20, 10)")


def test_the_python_page(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("python.md", "python")), {})
    lines = [
        list(map(float, re.findall(r"[\d.]+", line)))
        for line in capsys.readouterr().out.splitlines()
    ]
    assert lines[:2] == [pytest.approx([1, 1]), pytest.approx([2, 1])]
    assert lines[-1] == pytest.approx([1, 4 + 2 * 1.1752012])  # 4 + ∫∫ t eˣ
    assert lines[2] == pytest.approx([2 * np.pi / np.log(2)])


@pytest.mark.parametrize("name", apfem.__all__)
def test_a_public_name_is_in_the_reference_with_an_example_that_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT / "tests/data")
    thing = getattr(apfem, name)
    assert re.search(
        rf"^::: apfem\.{name}\b", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    names = {"apfem": apfem, "np": np, "ufl": ufl, "dolfinx": dolfinx, "fem": dolfinx.fem}
    names |= {"MPI": MPI, "warnings": warnings}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for documented in [thing, apfem.Grid.__base__][: 1 + (name == "Grid")]:
        for test in doctest.DocTestFinder().find(documented, globs=names):
            runner.run(test)
    assert runner.tries and not runner.failures


def test_the_gallery_has_every_example():
    text = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert set(re.findall(r"images/examples/([\w.-]+)\.png", text)) == {
        *apfem.examples.descriptions()
    }


def test_a_term_a_scheme_a_geometry_a_format_and_an_output_are_each_one_file(tmp_path):
    shutil.copytree(ROOT / "apfem", tmp_path / "apfem")
    for code in blocks("architecture.md", "python"):
        (tmp_path / code.partition("\n")[0].removeprefix("# ")).write_text(code, encoding="utf-8")
    (tmp_path / "heat.json").write_text('{"x": [0, 3], "heat": [2, 2]}')
    (tmp_path / "case.toml").write_text(
        "grid = { x = { range = [0, 1], cells = 4 }, z = { range = [0, 1], cells = 2 } }\n"
        'geometry.sheared.slope = 0\nfield.along = "z"\nequation.source = "heat"\n'
        'boundary.x_min.value = 0\nsolver.scheme = "halved"\n'
        'table = [{ file = "heat.json", at = { x = "X" } }]'
    )
    run = cli("solve", "case.toml", "--no-plot", "-o", "out", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["scheme"], summary["max"]) == ("halved", pytest.approx(0.5))
    assert np.load(tmp_path / "out/solution.npz")["square"].max() == pytest.approx(0.25)

    # −φ″ + 5 φ′ = 2, with φ(0) = 0 and φ′(1) = 0.
    changes = "equation.velocity=[5, 0]", "equation.epsilon=1e-16", "grid.x.cells=200"
    changes = [f"--set={change}" for change in (*changes, "solver.scheme=auto")]
    run = cli("solve", "case.toml", "--no-plot", "-o", "out", *changes, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["max"] == pytest.approx(0.4 * (1 - (1 - np.exp(-5)) / 5), rel=1e-5)


def test_the_first_case_of_the_case_file_page(tmp_path):
    """Strong lines spread the source evenly, and −φ″ = s has the peak s / 8."""
    (tmp_path / "slab.toml").write_text(blocks("case-file.md", "toml")[0])
    mean_source = (1 - np.exp(-4)) / 4
    assert apfem.solve(apfem.load(tmp_path / "slab.toml")).max == pytest.approx(mean_source / 8)


def test_the_mirror_is_the_same_in_a_case_file_and_in_python(tmp_path):
    (tmp_path / "mirror.toml").write_text(blocks("geometry.md", "toml")[0])
    exec(blocks("geometry.md", "python")[0], names := {})
    mirror, wall = names["mirror"], {"psi_max": apfem.Value(0)}
    source = names["ufl"].exp(-(mirror.coordinates[1] ** 2))
    in_python = apfem.solve(apfem.Problem(mirror, epsilon=1e-12, source=source, boundary=wall))
    assert apfem.solve(apfem.load(tmp_path / "mirror.toml")).max == pytest.approx(in_python.max)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
