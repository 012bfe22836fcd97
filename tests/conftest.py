"""Tests marked `ranks` are collective, and `test_ranks.py` runs them again under mpirun."""

import apfem  # noqa: I001 - first, to set the thread counts and load MPI

import compileall
import gc
import os
import sys
from unittest.mock import patch

from mpi4py import MPI

import pytest
import quick
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

WORLD = MPI.COMM_WORLD

# These start first, so that no worker is left alone with a long test at the end.
LONG_FILES = ["test_ranks", "test_tokamak", "test_chosen_steps", "test_time", "test_demos"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of each module that is loaded. The first rank loads more of
# them, so the ranks would draw different examples, and then wait for each other for ever.
patch.object(providers, "_get_local_constants", lambda: providers._local_constants).start()


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true", help="run each test's first case only")


def pytest_configure(config):
    if WORLD.size > 1 and config.option.basetemp:
        config.option.basetemp += f"-{WORLD.rank}"
    if hasattr(config, "workerinput") and can_ranks_share_a_core():
        keep_to_own_cores(config.workerinput)
    if config.getoption("numprocesses", None):
        # Else each of the many processes that tests start may compile every edited module again.
        compileall.compile_dir(apfem.__path__[0], quiet=2)


def can_ranks_share_a_core():
    """Only if a waiting rank gives way, as `./run` tells a recent MPICH to do."""
    vendor, version = MPI.get_vendor()
    is_throttled = os.environ.get("MPIR_CVAR_CH4_PROGRESS_THROTTLE") == "1"
    return sys.platform == "linux" and vendor == "MPICH" and version >= (5,) and is_throttled


def keep_to_own_cores(worker):
    """Share the cores out among the workers. The processes that a test starts inherit the share.

    A rank spins while it waits for another. If that one is queueing behind the other worker's
    test, the ranks waste their own core and take half of the other worker's too.
    """
    cores = sorted(os.sched_getaffinity(0))
    workers = worker["workercount"]
    # A worker that replaces a crashed one has a higher number.
    index = int(worker["workerid"].removeprefix("gw")) % workers
    if len(cores) >= workers:
        os.sched_setaffinity(0, cores[index::workers])


@pytest.hookimpl(hookwrapper=True)
def pytest_collection_modifyitems(config, items):
    mark_quick(items)
    yield  # to the selection by -m and -k
    if config.getoption("--one-case", False):
        items[:] = first_cases(items)
    items.sort(key=place_in_queue)


def first_cases(items):
    firsts = {}
    for item in items:
        firsts.setdefault((item.path, item.originalname), item)
    return list(firsts.values())


def mark_quick(items):
    names = [(item, item.name) for item in items]
    names += [(item, item.originalname) for item in first_cases(items)]
    for item, name in names:
        if f"{item.path.name}::{name}" in quick.ENTRIES:
            item.add_marker("quick")


def place_in_queue(item):
    file = item.path.stem
    return LONG_FILES.index(file) if file in LONG_FILES else len(LONG_FILES)


def pytest_collection_finish():
    """apfem collects garbage often, and need not walk through the tests and their libraries."""
    gc.collect()
    gc.freeze()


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
        monkeypatch.setattr("apfem.drivers.checks.when.may_be_silently_wrong", lambda *_: False)


@pytest.fixture
def drawn(monkeypatch):
    """The figures that are saved, by their files' names."""
    from matplotlib.figure import Figure

    figures = {}

    def keep(figure, path, **_):
        figures[path.name] = figure

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures
