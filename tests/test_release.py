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
import xarray
from helpers import ROOT, cli, python, read_csv, read_vtk

import apfem

FIRST, SECOND = RELEASES = [ROOT / "tests" / "releases" / name for name in ("ef2ac2b", "6d1bcbd")]

# These tell how a run went and not what it found, so only their presence and type are held.
FREE = (
    r"format_version|iterations|set_ups|ranks|message|.*memory_mb|seconds.*|versions.*"
    r"|steps_taken|estimate[._].*|files\..*"
)
IN_CELLS = "cell_coordinates", "parallel_flux", "flux", "gradient", "dissipation", "cell_volume"


def read(path):
    return (json if path.suffix == ".json" else tomllib).loads(path.read_text("utf-8"))


INTERFACES = {release: read(release / "interface.json") for release in RELEASES}
COMMANDS = {release: read(release / "commands.toml")["command"] for release in RELEASES}
PROGRAMS = {release: sorted((release / "programs").glob("*.py")) for release in RELEASES}
SIGNATURES = {release: INTERFACES[release]["signatures"] for release in RELEASES}


def label(value):
    if isinstance(value, dict):
        return value["line"]
    return getattr(value, "stem", None)


def for_each(name, by_release):
    pairs = [(release, item) for release, items in by_release.items() for item in items]
    return pytest.mark.parametrize(("release", name), pairs, ids=label)


for_each_release = pytest.mark.parametrize("release", RELEASES, ids=label)


def close(value):
    if not isinstance(value, float | np.ndarray):
        return value
    return pytest.approx(value, rel=1e-7, abs=1e-8, nan_ok=True)


def within_factor(value, factor):
    least, most = sorted([value / factor, value * factor])
    return pytest.approx((least + most) / 2, abs=(most - least) / 2)


def as_printed(key, value):
    """A program says in the key where a later version may give other digits."""
    if margin := re.search(r"within a factor ([0-9]+(\.[0-9]+)?)\)", key):
        return within_factor(value, float(margin[1]))
    return close(value)


def flat(value, *path):
    """Nested tables and lists as one table, with dotted keys."""
    if not (value and isinstance(value, dict | list)):
        return {".".join(map(str, path)): value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in flat(item, *path, key).items()}


def copy(source, target):
    shutil.copytree(source, target)
    for path in list(target.rglob("*.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()
    return target


def read_dataset(folder):
    """What `apfem.open` gave in the version that wrote it. Only the file has a title."""
    dataset = xarray.load_dataset(folder / "solution.nc")
    del dataset.attrs["title"]
    return dataset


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
        matched, values = np.asarray(new[name])[rows], np.asarray(values)
        if name == "estimated_error":
            assert (matched.shape, matched.dtype) == (values.shape, values.dtype)
        else:
            assert matched == close(values), name


def assert_same_arrays(new, old):
    new, old = dict(np.load(new)), dict(np.load(old))
    assert new["format_version"] >= old.pop("format_version")
    if "axes" in old:
        assert list(new["axes"]) == list(old.pop("axes"))
    cells = {name: old.pop(name) for name in IN_CELLS if name in old}
    assert_same_fields(new["coordinates"], new, old["coordinates"], old)
    assert_same_fields(new["cell_coordinates"], new, cells["cell_coordinates"], cells)


def assert_same_vtk(new_path, old_path):
    for step in range(max(read_vtk(old_path).steps, 1)):
        new, old = read_vtk(new_path, step), read_vtk(old_path, step)
        assert (new.steps, new.time) == pytest.approx((old.steps, old.time))
        assert_same_fields(new.Points, new.PointData, old.Points, old.PointData)
        for name, values in old.CellData.items():
            in_order = np.sort(np.asarray(new.CellData[name]), axis=0)
            assert in_order == close(np.sort(np.asarray(values), axis=0)), name


def assert_same_table(new, old):
    new, old = read_csv(new), read_csv(old)
    assert len(new) == len(old)
    assert_keeps(new, old)


def assert_same_layout(new, old):
    """Of two datasets. Which targets there are is left to the version."""
    for name, variable in old.variables.items():
        assert new[name].dims == variable.dims, name
        assert_keeps(new[name].attrs, variable.attrs)
    assert {name for name in old.attrs if not name.startswith("targets")} <= set(new.attrs)


def assert_same_results(release, new, old):
    is_aligned = "along" in read(old / "solved.toml")["field"]
    free = FREE if is_aligned else f"{FREE}|scheme"
    summary, stored = read(new / "summary.json"), read(old / "summary.json")
    # The stored meshes are tiny, and the first release did not estimate their error.
    summary["warnings"] = [text for text in summary["warnings"] if "estimated error is" not in text]
    if release != FIRST:
        del stored["warnings"]
    assert_keeps(summary, stored, free)
    assert_keeps(read(new / "solved.toml"), read(old / "solved.toml"))
    assert_same_arrays(new / "solution.npz", old / "solution.npz")
    for table in old.glob("*.csv"):
        if not table.match("solved-*"):
            assert_same_table(new / table.name, table)
    for path in old.glob("*.vtkhdf"):
        assert_same_vtk(new / path.name, path)
    if (old / "solution.nc").exists():
        dataset, saved = read_dataset(old), read_dataset(new)
        assert_same_layout(apfem.open(new), dataset)
        # The file has a grid's dimensions in VTK's order, so it is read by their names. Its
        # coordinates have gained units.
        for name, variable in dataset.variables.items():
            saved[name] = saved[name].transpose(*variable.dims)
            if name in dataset.coords:
                saved[name].attrs.pop("units", None)
        assert_same_layout(saved, dataset)
    for data in old.glob("solved-*"):
        assert (new / data.name).read_bytes() == data.read_bytes()


def backdated(folder):
    """Its files, dated so that one that a run leaves untouched cannot pass for its work."""
    files = [path for path in folder.iterdir() if path.is_file()]
    for path in files:
        os.utime(path, (0, 0))
    return files


def made_again(release, name, tmp_path, plot=False):
    """A copy of stored results in which their case has run again, and one as they were."""
    new, old = (copy(release / "stored" / name, tmp_path / folder) for folder in ("new", "old"))
    files = backdated(new)
    run = cli("solve", new / "solved.toml", "-o", new, *([] if plot else ["--no-plot"]))
    assert run.returncode == 0, run.stderr
    assert all(path.stat().st_mtime for path in files if not path.match("solved*"))
    assert (new / "solution.png").exists() == plot
    return new, old


@pytest.fixture
def cases(release, tmp_path):
    return copy(release / "cases", tmp_path / "cases")


@for_each("program", PROGRAMS)
def test_a_program_prints_what_it_did(release, program, cases):
    run = python(program, cwd=cases, ranks=2 if program.stem == "two_ranks" else 1)
    assert run.returncode == 0, run.stderr
    expected = flat(read(release / "expected" / f"{program.stem}.json"))
    assert flat(json.loads(run.stdout)) == {key: as_printed(key, v) for key, v in expected.items()}


@for_each("command", COMMANDS)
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


@for_each("name", {FIRST: ["steady", "transient", "mesh"], SECOND: ["steady", "chosen", "regions"]})
def test_stored_results_are_made_again_in_their_own_folder(release, name, tmp_path):
    new, old = made_again(release, name, tmp_path, plot=name == "steady")
    assert_same_results(release, new, old)


def test_a_stored_tokamak_is_made_again_on_whatever_mesh(tmp_path):
    new, old = made_again(SECOND, "limiter", tmp_path)
    summary, stored = read(new / "summary.json"), read(old / "summary.json")
    assert set(stored) <= set(summary)
    assert summary["max"] == within_factor(stored["max"], 1.1)
    power = summary["boundary_flux"]["wall"]
    assert power == within_factor(stored["boundary_flux"]["wall"], 1.1)
    on_targets = sum(target["power"] for target in summary["targets"].values())
    assert on_targets == within_factor(power, 1.01)
    assert set(read_csv(old / "side_wall.csv")[0]) <= set(read_csv(new / "side_wall.csv")[0])
    assert set(np.load(old / "solution.npz")) <= set(np.load(new / "solution.npz"))
    assert_same_layout(apfem.open(new), read_dataset(old))


@for_each("name", {SECOND: ["steady", "chosen", "regions", "limiter"]})
def test_stored_results_open_whole(release, name, tmp_path):
    folder = copy(release / "stored" / name, tmp_path / name)
    old = read_dataset(folder)
    new = apfem.open(folder)
    assert_same_layout(new, old)
    # In a transient run, that release's `solution.nc` counts only the last step's iterations.
    old.attrs["iterations"] = read(folder / "summary.json")["iterations"]
    for key, value in old.attrs.items():
        assert new.attrs[key] == close(value), key
    for key, variable in old.variables.items():
        assert new[key].values == close(variable.values), key


@for_each_release
def test_a_stored_sweep_is_made_again_in_its_own_folder(release, tmp_path):
    old = release / "stored/sweep"
    new = copy(old, tmp_path / "new")
    backdated(new)
    vary = "--vary", "grid.*.cells=4,8", "--vary", "equation.epsilon=1,1e-12,-1"
    run = cli("sweep", new / "swept.toml", "-o", new, *vary, "--no-plot")
    assert run.returncode == 1 and (new / "sweep.csv").stat().st_mtime, run.stderr
    assert_same_table(new / "sweep.csv", old / "sweep.csv")
    assert_keeps(read(new / "swept.toml"), read(old / "swept.toml"))
    for index in old.glob("sweep.json"):
        assert_keeps(read(new / index.name), read(index))
    first = read_csv(old / "sweep.csv")[0]
    assert apfem.solve(apfem.load(old / "swept.toml")).max == close(first["max"])


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("release", "name", "within"),
    [(FIRST, "transient", "unfinished"), (FIRST, "mesh", "."), (SECOND, "chosen", ".")],
    ids=label,
)
def test_a_killed_run_resumes(release, name, within, ranks, cases, tmp_path):
    folder = copy(release / f"stored/killed-{name}", tmp_path / "killed")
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
    assert_same_results(release, folder, copy(release / "stored" / name, tmp_path / "whole"))


@for_each_release
def test_every_name_is_still_public(release):
    assert set(INTERFACES[release]["names"]) <= set(apfem.__all__)


@for_each("name", SIGNATURES)
def test_a_signature_is_still_accepted(release, name):
    released, today = SIGNATURES[release][name], inspect.signature(attrgetter(name)(apfem))
    is_method = "." in name and name[0].isupper()
    own = ["self"] if is_method else []
    positional = released["positional"]
    today.bind(*own, *positional[: released["required"]])
    by_name = today.bind(*own, **{key: key for key in positional + released["keywords"]})
    by_place = today.bind(*own, *positional, **{key: key for key in released["keywords"]})
    assert by_place.arguments == by_name.arguments


@for_each_release
def test_the_programs_use_every_name_attribute_and_argument(release):
    """A signature that has grown is listed whole, and earlier programs use its earlier part."""
    interface, signatures, used = INTERFACES[release], SIGNATURES[release], set()
    so_far = RELEASES[: RELEASES.index(release) + 1]
    programs = [path for earlier in so_far for path in PROGRAMS[earlier]]

    def name_of(node):
        match node:
            case ast.Attribute(ast.Name("apfem"), name):
                return name
            case ast.Attribute(ast.Attribute(ast.Name("apfem"), module), name):
                return f"{module}.{name}"
            case ast.Attribute(ast.Name(owner), name):
                return f"{owner.capitalize()}.{name}"
            case ast.Name("solution"):
                return "Solution.__call__"

    for node in (n for path in programs for n in ast.walk(ast.parse(path.read_text("utf-8")))):
        used.add(name_of(node))
        if isinstance(node, ast.Call) and (name := name_of(node.func)) in signatures:
            used |= {f"{name}({place})" for place in range(len(node.args))}
            used |= {f"{name}({keyword.arg}=)" for keyword in node.keywords}

    wanted = {*interface["names"], *signatures}
    wanted |= {f"{owner}.{a}" for owner, names in interface["attributes"].items() for a in names}
    for name, signature in signatures.items():
        places = len(signature["positional"]) + signature.get("variadic", False)
        wanted |= {f"{name}({place})" for place in range(places)}
        wanted |= {f"{name}({keyword}=)" for keyword in signature["keywords"]}
    assert wanted - used == set()


@for_each_release
def test_the_cases_use_every_key_choice_and_word(release):
    interface = INTERFACES[release]
    given = [
        item for path in (release / "cases").glob("*.toml") for item in flat(read(path)).items()
    ]

    def values(key):
        return [value for name, value in given if fnmatchcase(f"{name}.", f"{key}.*")]

    assert [key for key in interface["keys"] if not values(key)] == []
    for key, choices in interface["choices"].items():
        assert set(choices) <= set(values(key))
    text = " ".join(map(str, values("parameters") + values("equation") + values("boundary")))
    assert set(interface["words"]) <= set(re.findall(r"\w+|\*\*|[<>=!]=|\S", text))


@for_each_release
def test_the_commands_use_every_flag_and_exit_status(release):
    lines = [shlex.split(command["line"]) for command in COMMANDS[release]]
    used = {line[0] for line in lines} | {f"{line[0]} {word}" for line in lines for word in line}
    assert set(INTERFACES[release]["flags"]) <= used
    assert {command.get("status", 0) for command in COMMANDS[release]} == {0, 1, 2}
