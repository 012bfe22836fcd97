"""Tests marked `ranks` are collective, and `test_ranks.py` runs them again under mpirun."""

import apfem  # noqa: F401, I001 - first, to set the thread counts and load MPI

import os

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

WORLD = MPI.COMM_WORLD

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true", help="run each test's first case only")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--one-case", False):
        kept = {(item.path, item.originalname): item for item in reversed(items)}.values()
        items[:] = [item for item in items if item in kept]


def pytest_configure(config):
    if WORLD.size > 1 and config.option.basetemp:
        config.option.basetemp += f"-{WORLD.rank}"


def pytest_runtest_logreport(report):
    """The other ranks may be waiting for the one that failed."""
    if WORLD.size > 1 and report.failed:
        os.write(2, f"{report.nodeid}, rank {WORLD.rank}:\n{report.longreprtext}\n".encode())
        WORLD.Abort(1)


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on all ranks."""
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()


@pytest.fixture
def known(monkeypatch):
    """The problems with exact solutions, on all ranks."""
    import known_answers

    monkeypatch.setattr(known_answers, "COMM", WORLD)
    return known_answers


@pytest.fixture(autouse=True)
def unchecked(request, monkeypatch):
    """The checks cost several solves, and a test of convergence needs its coarse meshes. So they
    run where a test asks for the estimate, or is marked `checked`."""
    if not request.node.get_closest_marker("checked"):
        monkeypatch.setattr("apfem.drivers.solver.may_be_silently_wrong", lambda _: False)
