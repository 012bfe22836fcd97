"""What was written for a release, or stored by it, still works. See the README in its folder."""

import ast
import gzip
import inspect
import json
import os
import re
import shlex
import shutil
import tomllib
from fnmatch import fnmatchcase
from operator import attrgetter

import numpy as np
import pytest
from helpers import ROOT, cli, python, read_csv, read_vtk

import apfem

RELEASE = ROOT / "tests" / "releases" / "ef2ac2b"

# These tell how a run went and not what it found, so only their presence and type are held.
FREE = r"format_version|iterations|set_ups|ranks|message|.*memory_mb|seconds.*|versions.*"


def read(path):
    return (json if path.suffix == ".json" else tomllib).loads(path.read_text("utf-8"))


INTERFACE = read(RELEASE / "interface.json")
COMMANDS = read(RELEASE / "commands.toml")["command"]
PROGRAMS = sorted((RELEASE / "programs").glob("*.py"))


def close(value):
    if not isinstance(value, float | np.ndarray):
        return value
    return pytest.approx(value, rel=1e-7, abs=1e-8, nan_ok=True)


def flat(value, *path):
    """Nested tables and lists as one table, with dotted keys."""
    if not (value and isinstance(value, dict | list)):
        return {".".join(map(str, path)): value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in flat(item, *path, key).items()}


def copy(name, target):
    shutil.copytree(RELEASE / name, target)
    for path in list(target.rglob("*.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()
    return target


def assert_keeps(new, old, free=FREE):
    """All that the old has is in the new, which may have more."""
    new, old = flat(new), flat(old)
    for key, value in old.items():
        if re.fullmatch(rf"([0-9]+\.)?({free})", key):
            assert type(new[key]) is type(value), key
        else:
            assert new[key] == close(value), key


def assert_same_fields(new_places, new, old_places, old):
    """Rows come in no fixed order, so they are matched by their places."""
    assert new_places.shape == old_places.shape
    rows = np.linalg.norm(old_places[:, None] - new_places, axis=2).argmin(axis=1)
    assert new_places[rows] == pytest.approx(old_places, abs=1e-12)
    for name, values in old.items():
        assert np.asarray(new[name])[rows] == close(np.asarray(values)), name


def assert_same_arrays(new, old):
    new, old = dict(np.load(new)), dict(np.load(old))
    assert new["format_version"] >= old.pop("format_version")
    cells = {name: old.pop(name) for name in ("cell_coordinates", "parallel_flux")}
    assert_same_fields(new["coordinates"], new, old["coordinates"], old)
    assert_same_fields(new["cell_coordinates"], new, cells["cell_coordinates"], cells)


def assert_same_vtk(new_path, old_path):
    for step in range(max(read_vtk(old_path).steps, 1)):
        new, old = read_vtk(new_path, step), read_vtk(old_path, step)
        assert (new.steps, new.time) == pytest.approx((old.steps, old.time))
        assert_same_fields(new.Points, new.PointData, old.Points, old.PointData)
        for name, values in old.CellData.items():
            assert sorted(new.CellData[name]) == [close(value) for value in sorted(values)], name


def assert_same_table(new, old):
    new, old = read_csv(new), read_csv(old)
    assert len(new) == len(old)
    assert_keeps(new, old)


def assert_same_results(new, old):
    is_aligned = "along" in read(old / "solved.toml")["field"]
    free = FREE if is_aligned else f"{FREE}|scheme"
    summary = read(new / "summary.json")
    # The stored meshes are tiny, and that release did not estimate their error.
    summary["warnings"] = [text for text in summary["warnings"] if "estimated error is" not in text]
    assert_keeps(summary, read(old / "summary.json"), free)
    assert_keeps(read(new / "solved.toml"), read(old / "solved.toml"))
    assert_same_arrays(new / "solution.npz", old / "solution.npz")
    if (old / "history.csv").exists():
        assert_same_table(new / "history.csv", old / "history.csv")
    for data in old.glob("solved-*"):
        assert (new / data.name).read_bytes() == data.read_bytes()


def backdated(folder):
    """Its files, dated so that one that a run leaves untouched cannot pass for its work."""
    files = [path for path in folder.iterdir() if path.is_file()]
    for path in files:
        os.utime(path, (0, 0))
    return files


@pytest.fixture
def cases(tmp_path):
    return copy("cases", tmp_path / "cases")


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_a_program_prints_what_it_did(program, cases):
    run = python(program, cwd=cases, ranks=2 if program.stem == "two_ranks" else 1)
    assert run.returncode == 0, run.stderr
    expected = read(RELEASE / "expected" / f"{program.stem}.json")
    assert flat(json.loads(run.stdout)) == {key: close(v) for key, v in flat(expected).items()}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command["line"])
def test_a_command_does_what_it_did(command, cases):
    run = cli(*shlex.split(command["line"]), cwd=cases)
    assert run.returncode == command.get("status", 0) and "Traceback" not in run.stderr, run.stderr
    assert [text for text in command.get("prints", []) if text not in run.stdout] == []
    assert [text for text in command.get("complains", []) if text not in run.stderr] == []
    assert not (command.get("silent") and run.stdout)
    written = {cases / name for name in command.get("writes", [])}
    assert [path for path in written if not path.is_file()] == []
    assert set(cases.rglob("*.png")) <= written
    if "summary" in command:
        assert_keeps(read(next(cases.rglob("summary.json"))), command["summary"])
    if "nodes" in command:
        assert [row["nodes"] for row in read_csv(cases / "out/sweep.csv")] == command["nodes"]


@pytest.mark.parametrize("name", ["steady", "transient", "mesh"])
def test_stored_results_are_made_again_in_their_own_folder(name, tmp_path):
    old, new = (copy(f"stored/{name}", tmp_path / folder) for folder in ("old", "new"))
    files, plot = backdated(new), name == "steady"
    run = cli("solve", new / "solved.toml", "-o", new, *([] if plot else ["--no-plot"]))
    assert run.returncode == 0, run.stderr
    assert all(path.stat().st_mtime for path in files if not path.match("solved*"))
    assert (new / "solution.png").exists() == plot
    assert_same_results(new, old)
    assert_same_vtk(new / "solution.vtkhdf", old / "solution.vtkhdf")


def test_a_stored_sweep_is_made_again_in_its_own_folder(tmp_path):
    old, new = RELEASE / "stored/sweep", copy("stored/sweep", tmp_path / "new")
    backdated(new)
    vary = "--vary", "grid.*.cells=4,8", "--vary", "equation.epsilon=1,1e-12,-1"
    run = cli("sweep", new / "swept.toml", "-o", new, *vary, "--no-plot")
    assert run.returncode == 1 and (new / "sweep.csv").stat().st_mtime, run.stderr
    assert_same_table(new / "sweep.csv", old / "sweep.csv")
    assert_keeps(read(new / "swept.toml"), read(old / "swept.toml"))
    first = read_csv(old / "sweep.csv")[0]
    assert apfem.solve(apfem.load(old / "swept.toml")).max == close(first["max"])


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("name", "within"), [("transient", "unfinished"), ("mesh", ".")])
def test_a_killed_run_resumes(name, within, ranks, cases, tmp_path):
    folder = copy(f"stored/killed-{name}", tmp_path / "killed")
    backdated(folder)
    # A run that started again would come to the same numbers, but would not have this mark.
    history = folder / within / "history.csv"
    history.write_bytes(history.read_bytes().replace(b"\n0,0.0,", b"\n0,-0.0,"))
    saved = read_csv(history)[1:3]

    run = cli("solve", cases / f"{name}.toml", "-o", folder, "--resume", "--no-plot", ranks=ranks)
    assert run.returncode == 0, run.stderr
    assert all(path.stat().st_mtime for path in folder.glob("solution.*"))
    rows = read_csv(folder / "history.csv")
    assert np.signbit(rows[0]["time"])
    assert [{key: row[key] for key in saved[0]} for row in rows[1:3]] == saved
    assert read(folder / "summary.json")["ranks"] == ranks
    assert not list(folder.rglob("checkpoint.h5"))
    assert_same_results(folder, whole := copy(f"stored/{name}", tmp_path / "whole"))
    assert_same_vtk(folder / "solution.vtkhdf", whole / "solution.vtkhdf")


def test_every_name_is_still_public():
    assert set(INTERFACE["names"]) <= set(apfem.__all__)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_signature_is_still_accepted(name):
    released, today = INTERFACE["signatures"][name], inspect.signature(attrgetter(name)(apfem))
    own = ["self"] if "." in name else []
    positional = released["positional"]
    today.bind(*own, *positional[: released["required"]])
    by_name = today.bind(*own, **{key: key for key in positional + released["keywords"]})
    by_place = today.bind(*own, *positional, **{key: key for key in released["keywords"]})
    assert by_place.arguments == by_name.arguments


def test_the_programs_use_every_name_attribute_and_argument():
    signatures, used = INTERFACE["signatures"], set()

    def name_of(node):
        match node:
            case ast.Attribute(ast.Name("apfem"), name):
                return name
            case ast.Attribute(ast.Name(owner), name):
                return f"{owner.capitalize()}.{name}"
            case ast.Name("solution"):
                return "Solution.__call__"

    for node in (n for path in PROGRAMS for n in ast.walk(ast.parse(path.read_text("utf-8")))):
        used.add(name_of(node))
        if isinstance(node, ast.Call) and (name := name_of(node.func)) in signatures:
            used |= {f"{name}({place})" for place in range(len(node.args))}
            used |= {f"{name}({keyword.arg}=)" for keyword in node.keywords}

    wanted = {*INTERFACE["names"], *signatures}
    wanted |= {f"{owner}.{a}" for owner, names in INTERFACE["attributes"].items() for a in names}
    for name, signature in signatures.items():
        places = len(signature["positional"]) + signature.get("variadic", False)
        wanted |= {f"{name}({place})" for place in range(places)}
        wanted |= {f"{name}({keyword}=)" for keyword in signature["keywords"]}
    assert wanted - used == set()


def test_the_cases_use_every_key_choice_and_word():
    given = [
        item for path in (RELEASE / "cases").glob("*.toml") for item in flat(read(path)).items()
    ]

    def values(key):
        return [value for name, value in given if fnmatchcase(f"{name}.", f"{key}.*")]

    assert [key for key in INTERFACE["keys"] if not values(key)] == []
    for key, choices in INTERFACE["choices"].items():
        assert set(choices) <= set(values(key))
    text = " ".join(map(str, values("parameters") + values("equation") + values("boundary")))
    assert set(INTERFACE["words"]) <= set(re.findall(r"\w+|\*\*|[<>=!]=|\S", text))


def test_the_commands_use_every_flag_and_exit_status():
    lines = [shlex.split(command["line"]) for command in COMMANDS]
    used = {line[0] for line in lines} | {f"{line[0]} {word}" for line in lines for word in line}
    assert set(INTERFACE["flags"]) <= used
    assert {command.get("status", 0) for command in COMMANDS} == {0, 1, 2}
