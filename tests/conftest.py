"""Tests marked `ranks` are collective, and `test_ranks.py` runs them again under mpirun."""

import apfem  # noqa: F401, I001 - first, to set the thread counts and load MPI

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.Barrier()
