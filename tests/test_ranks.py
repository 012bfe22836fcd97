import pytest
from helpers import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3])
def test_collective_tests_pass_on_several_ranks(ranks):
    # With mpi4py as the runner, one rank's failure ends the others.
    command = "-m", "mpi4py", "-m", "pytest", ROOT / "tests", "-m", "ranks", "-x", "-q"
    run = python(*command, "-n", "0", "-p", "no:cacheprovider", ranks=ranks, timeout=500)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
