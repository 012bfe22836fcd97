"""What a multigrid cycle moves on the paper's problem: through memory, or between the ranks.

    ./run python tools/kernels.py 100 100 100
    ./run mpirun -n 16 python tools/kernels.py 100 100 100

A kernel's bytes are the least that it must read and write, on the finest level.
"""

import sys
import timeit
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apfem import gallery
from apfem.fem.discretization import Discretization
from apfem.fem.lines import LineSystem
from apfem.fem.point import Point
from apfem.linalg.cycle import VCycle

WORLD = MPI.COMM_WORLD


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=15))


def bandwidths(cycle: VCycle, load: np.ndarray) -> None:
    level, A, state, product = cycle.levels[0], cycle.finest, cycle(load), np.ones_like(load)
    pattern, smoother, pair = A.A.pattern, level.smoother, load.nbytes
    bands, coarse = A.A.bands.nbytes + A.C.bands.nbytes, level.load.nbytes
    between = bands * (1 - len(pattern.diagonal) / len(A.A.bands))
    sweep = between + (2 + A.line.degree) * pair / 2 + 2 * pair
    kernels = {
        "product": (lambda: A(state, product), bands + 2 * pair),
        "forward sweep": (lambda: smoother.start(load, state), sweep),
        "and residual": (lambda: level.descend(load, state), sweep + between + pair + 2 * coarse),
        "backward sweep": (lambda: smoother.improve(load, state), sweep + pair),
        "and interpolation": (lambda: level.ascend(load, state), sweep + 3 * pair + coarse),
    }
    a, b = np.ones((2, 2**25))
    limit = 2 * a.nbytes / seconds(lambda: a @ b)
    print(f"A scalar product reads {limit / 1e9:.1f} GB/s.")
    for name, (work, size) in kernels.items():
        print(f"{name:18}{(t := seconds(work)) * 1e3:6.1f} ms {size / t / limit:5.0%} of that")
    print(f"{'cycle':18}{seconds(lambda: cycle(load, state)) * 1e3:6.1f} ms")


def traffic(cycle: VCycle, load: np.ndarray) -> None:
    """PETSc counts a message at both of its ends."""
    PETSc.Log.begin()
    cycle(load)
    with PETSc.Log.Event("cycle") as event:
        cycle(load)
    counts = event.getPerfInfo()
    sent = WORLD.gather([counts["numMessages"] / 2, counts["messageLength"] / 2e6])
    if sent:
        (messages, megabytes), means = np.max(sent, axis=0), np.mean(sent, axis=0)
        print(f"{len(cycle.levels) + 1} levels. In a cycle a rank sends at most {messages:.0f}")
        print(f"messages and {megabytes:.2f} MB; on average {means[0]:.0f} and {means[1]:.2f} MB.")


if __name__ == "__main__":
    discrete = Discretization(gallery.paper(tuple(map(int, sys.argv[1:])), 1e-4), 1)
    problem = discrete.linearised(Point())
    system = LineSystem(discrete, "multigrid")
    operator = system.operator(problem)
    cycle = system.cycle(operator, problem)
    (bandwidths if WORLD.size == 1 else traffic)(cycle, system.load(problem.load(), operator))
