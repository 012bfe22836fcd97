"""Each demo, run small and checked by its numbers."""

import re

import numpy as np
import pytest
from helpers import ROOT, demo, python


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
