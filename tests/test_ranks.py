"""One case of each collective test, on several ranks. For all cases:

./run mpirun -n 3 python -m pytest -m ranks -n 0
"""

import pytest
from helpers import ROOT, python


@pytest.mark.parametrize(("ranks", "case"), [(2, "first"), (3, "last")])
def test_collective_tests_pass_on_several_ranks(ranks, case, tmp_path):
    chosen = ROOT / "tests", "-m", "ranks", "--one-case", case
    apart = "-n", "0", "-p", "no:cacheprovider", "--basetemp", tmp_path / "rank"
    run = python("-m", "pytest", "-q", *chosen, *apart, ranks=ranks, timeout=500)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
