"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from helpers import ROOT

import apfem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


def test_the_python_page(capsys):
    exec("".join(blocks("python.md", "python")), {})
    lines = [
        list(map(float, re.findall(r"[\d.]+", line)))
        for line in capsys.readouterr().out.splitlines()
    ]
    assert lines[:2] == [pytest.approx([1, 1]), pytest.approx([2, 1])]
    assert lines[-1] == pytest.approx([1, 4 + 2 * 1.1752012])  # 4 + ∫∫ t eˣ
    text = (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in apfem.__all__ if f"`{name}" not in text] == []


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
