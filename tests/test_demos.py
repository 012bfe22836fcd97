"""Each demo, run small and checked by its numbers."""

import re

from petsc4py import PETSc

import numpy as np
import pytest
from helpers import ROOT, demo, python

import apfem


def column(rows, name, **where):
    return [row[name] for row in rows if where.items() <= row.items()]


def test_ap_sweep(tmp_path):
    out, rows = demo("ap_sweep", tmp_path, "--cells", 12, 50, ranks=3)
    assert list(rows[0]) == ["scheme", "cells", "epsilon", "l2", "linf", "iterations", "seconds"]
    assert len(rows) == 2 * 4 * 18
    at_limit = {"cells": 50, "epsilon": 1e-16}
    for scheme in ("fixed-point", "multigrid", "limit"):
        assert column(rows, "linf", scheme=scheme, **at_limit) == pytest.approx(
            [8.1464e-4], rel=1e-4
        )
    assert column(rows, "linf", scheme="standard", **at_limit)[0] > 0.1
    coarse, fine = (float(b) / float(a) for a, b in re.findall(r"from (\S+) to (\S+)\.", out))
    assert coarse > fine > 1e6


def test_the_example_in_the_readme(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    run = python("-c", code + "\nprint(solution.max)", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout.split()[-1]) == pytest.approx(limit_of_the_readme(), rel=1e-6)


def limit_of_the_readme():
    """The maximum for −((10 + 100 x / 3) φ′)′ = sin(kx) with linear elements, in closed form."""
    x, k = np.linspace(0, 10, 51), np.pi / 10
    resistance = np.diff(x) / (10 + 100 * (x[1:] + x[:-1]) / 6)
    mean_flux = np.diff(np.sin(k * x)) / np.diff(x) / k**2
    driven, free = np.cumsum(mean_flux * resistance), np.cumsum(resistance)
    return (driven - free * driven[-1] / free[-1]).max()


def test_import_without_dolfinx_names_the_ways_to_get_it():
    run = python("-c", "import sys; sys.modules['dolfinx'] = None; import apfem")
    assert all(way in run.stderr for way in ("ImportError", "./run", "wheels", "conda", "Docker"))


def test_conditioning(tmp_path):
    _, rows = demo("conditioning", tmp_path, "--cells", 20, ranks=2)
    standard, loose, ap = (
        np.array(column(rows, "condition", scheme=scheme))
        for scheme in ("standard", "unconstrained", "fixed-point")
    )
    assert standard[3:6] / standard[2:5] == pytest.approx(100, rel=0.05)
    assert loose[3:6] / loose[2:5] == pytest.approx(100, rel=0.05)
    assert ap[3:] == pytest.approx(ap[-1], rel=0.01) and ap.max() < 1e6


@pytest.mark.parametrize("scheme", ["standard", "unconstrained", "fixed-point"])
@pytest.mark.parametrize("epsilon", [1, 1e-6])
def test_the_condition_estimate_is_that_of_the_dense_matrix(monkeypatch, scheme, epsilon):
    monkeypatch.syspath_prepend(ROOT / "demos")
    import conditioning

    A0, A1, B, C, M = blocks_of_the_paper(8)
    a = A0 + epsilon * (A1 - B @ np.linalg.solve(M, C))
    saddle = np.block([[a, B], [B.T, 0 * M]])
    dense = {"standard": A0 / epsilon + A1, "unconstrained": a, "fixed-point": saddle}[scheme]
    estimate = conditioning.condition(None, scheme, 8, epsilon)["condition"]
    assert estimate == pytest.approx(np.linalg.cond(dense, 1), rel=0.02)


def blocks_of_the_paper(cells):
    """A₀, A₁, B, C and M by NumPy alone, as products of matrices along x and along z."""
    h, nodes = 10 / cells, np.linspace(0, 10, cells + 1)
    points, weights = np.polynomial.legendre.leggauss(3)
    at = (nodes[:-1, None] + h * (1 + points) / 2).ravel()
    weights = np.tile(weights * h / 2, cells)
    offsets = (at - nodes[:, None]) / h
    hats, slopes = np.maximum(1 - abs(offsets), 0), -np.sign(offsets) * (abs(offsets) < 1) / h
    mass, stiffness = ([u * at**n * weights @ u.T for n in range(3)] for u in (hats, slopes))

    def product(along_x, along_z):
        return np.kron(along_x[1:-1, 1:-1], along_z)

    A0 = 10 * product(mass[0], stiffness[0]) + product(mass[1], stiffness[1])
    A1 = 10 * product(stiffness[0], mass[0]) + product(stiffness[1], mass[2])
    W = np.kron(np.eye(cells - 1), np.ones((cells + 1, 1)))
    C = W.T @ product(stiffness[1], mass[2] - 100 / 3 * mass[0])
    B = product(mass[0], mass[0]) @ W
    B *= np.linalg.norm(A0, 1) / np.linalg.norm(B, 1)
    return A0, A1, B, C, W.T @ B


def test_fixed_point(tmp_path):
    _, rows = demo("fixed_point", tmp_path, "--cells", 50, ranks=2)
    plain, fast = (np.array(column(rows, "mean", acceleration=a)) for a in ("none", "krylov"))
    assert plain[10] / plain[9] == pytest.approx(0.76, abs=0.03)
    assert len(fast) <= 20 and fast[-1] == pytest.approx(plain[-1], rel=1e-3)


def test_positivity(tmp_path):
    _, rows = demo("positivity", tmp_path, "--cells", 100, ranks=2)
    ap, standard = (column(rows, "max", scheme=scheme) for scheme in ("fixed-point", "standard"))
    assert ap == pytest.approx(standard, rel=1e-7)
    assert min(row["min"] for row in rows if row["epsilon"] <= 1) > 0
    # The limit is −φ″ = hat / 2, whose peak is (1 − a / 3) / 4.
    assert column(rows, "max", epsilon=1e-3, half_width=0.1) == pytest.approx(
        [0.2417] * 2, rel=0.02
    )


def test_convergence(tmp_path):
    _, rows = demo("convergence", tmp_path, "--cells", 16, 32, ranks=2)
    for norm, ratio in ("l2", 4), ("h1", 2):
        coarse, fine = (np.array(column(rows, norm, cells=cells)) for cells in (16, 32))
        assert coarse / fine == pytest.approx([ratio] * 4, rel=0.03)


def test_torus(tmp_path):
    _, (isotropic, strong) = demo("torus", tmp_path, "--cells", 16, ranks=2)
    power = 100 * np.pi**1.5 * 0.2**3
    assert [isotropic["power_to_wall"], strong["power_to_wall"]] == pytest.approx(
        [power] * 2, rel=0.01
    )
    assert strong["max"] < isotropic["max"] / 5


def test_fields(tmp_path):
    _, rows = demo("fields", tmp_path, "--cells", 16, 32, ranks=2)
    coarse, fine = column(rows, "value", problem="Sovinec", degree=2, ratio=1e30)
    assert fine < min(coarse / 12, 1e-6)
    assert column(rows, "value", ratio=1e4)[0] - 1 == pytest.approx(0.0056, rel=0.1)


def test_the_benchmark_runs(tmp_path):
    parts = "--parts", "large", "hall", "ionosphere"
    _, rows = demo("benchmark", tmp_path, *parts, "--scale", 0.05, "--repeats", 1)
    assert (rows[0]["nodes"], rows[0]["ranks"]) == (16 * 6 * 9, 2)
    assert set(column(rows, "set_ups")) == {1, ""} and len(rows) == 4 + 6 + 5


def test_the_benchmark_of_whole_commands_runs_another_checkout(tmp_path):
    more = "--release", ROOT, "--scale", 0.05, "--repeats", 0
    out, rows = demo("benchmark", tmp_path, "--parts", "commands", *more)
    assert out.count("times faster than the release") == 4
    ours, theirs = (column(rows, "steps", solver=f"pulse, {x}") for x in ("now", "release"))
    assert ours == theirs and max(column(rows, "error", solver="pulse, now")) < 0.01


def test_the_benchmark_of_devices_leaves_out_what_needs_files(tmp_path):
    parts = "--parts", "w7x", "diiid", "particles", "nodes"
    out, rows = demo("benchmark", tmp_path, *parts, "--scale", 0.2, "--repeats", 1)
    assert "The part w7x is left out: it needs --w7x-coils and --w7x-plates." in out
    assert out.count("is left out") == 3
    small, large = column(rows, "nodes", solver="island divertor")
    assert f"time per node at {large / small:.1f} times the nodes" in out


@pytest.mark.parametrize(
    ("name", "cells", "ratio", "right"),
    [
        ("thin island", [50, 24, 4], 1e6, 1.0158),
        ("overlapping islands", [16, 16, 12], 1e3, 1.0903),
        ("chaos", [48, 24, 8], 1e4, 1.0056),
    ],
)
def test_the_slabs_of_the_benchmark_have_their_known_fluxes(name, cells, ratio, right):
    import device_measurements

    flux = device_measurements.mean_flux(name, cells, ratio, scheme="traced")["flux"]
    assert flux - 1 == pytest.approx(right - 1, rel=0.2)


def test_the_rivals_in_the_benchmark_solve_the_same_problem(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    import benchmark
    import measurements

    rivals = [benchmark.MUMPS, *benchmark.BOOMER * PETSc.Sys.hasExternalPackage("hypre")]
    errors = [measurements.rival([20, 20], epsilon=1, **rival)["error"] for rival in rivals]
    ours = measurements.ours([20, 20], 1)["error"]
    assert errors == pytest.approx([ours] * len(rivals), rel=1e-3)
    peak = measurements.rival([6, 5, 4], epsilon=1, case="box", **benchmark.MUMPS)["max"]
    assert peak == pytest.approx(measurements.ours([6, 5, 4], 1, case="box")["max"], rel=1e-6)


@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.name)
def test_demos_use_only_public_names(path):
    text = path.read_text("utf-8")
    imported = [
        name for names in re.findall(r"from apfem import (.*)", text) for name in names.split(", ")
    ]
    assert {*imported, *re.findall(r"\bapfem\.(\w+)", text)} <= set(apfem.__all__)
    assert not re.findall(r"\w\._[a-z]\w*", text)


@pytest.mark.parametrize(
    ("change", "cause"),
    [("dolfinx.__version__ = '0.10.0'", "0.10.0"), ("PETSc.ScalarType = np.complex128", "complex")],
)
def test_a_build_that_does_not_suit_is_refused_by_name(change, cause):
    code = f"import apfem.cli, dolfinx, numpy as np; from petsc4py import PETSc; {change}\n"
    assert cause in python("-c", code + "apfem.Grid").stderr.splitlines()[-1]
    run = python("-c", code + "apfem.cli.main()", "solve", "case.toml")
    assert run.returncode == 1 and cause in run.stderr and len(run.stderr.splitlines()) == 1
