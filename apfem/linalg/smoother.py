"""Gauss–Seidel over whole field lines, each solved exactly for its values and differences."""

import numpy as np

from apfem.linalg import kernels
from apfem.linalg.pairs import PairOperator


class LineSmoother:
    """`free` marks the lines to solve. `floating` holds one node of lines that nothing anchors."""

    def __init__(self, operator: PairOperator, free: np.ndarray, floating: bool = False) -> None:
        self.operator, line = operator, operator.line
        # Between ranks the sweep is Jacobi's, which needs a damping of 2/3.
        remote = np.maximum(operator.A.remote_share(), operator.C.remote_share())
        self._damping = free / (1 + remote**2 / 2)

        # A closed line is cut open at its first node, which appears again at the far end.
        self._length = line.nodes + line.periodic
        self._factors = np.zeros((len(free), self._length, 4))
        self._nodes = kernels.pointer("Node", self._factors.ctypes.data)
        conductances = _conductances(operator)
        for i, conductance in enumerate(conductances):
            self._factors[:, : line.nodes, i] = conductance
        first, last = line.fixed_ends
        ends = first or line.periodic, last or line.periodic or floating
        kernels.call("factor", self._nodes, len(free), self._length, *ends)
        self._rings = self._close(conductances[0]) if line.periodic and not floating else None

    def __call__(self, load: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """Make a state from zero, or improve one in place by a sweep in the other direction."""
        A, C = self.operator.A, self.operator.C
        ghosts = [None, None] if state is None else list(map(A.pattern.halo.gather, state))
        backwards = state is not None
        state = np.zeros_like(load) if state is None else state
        lines = self._nodes, self._length, self._rings, self._damping
        work = np.empty(2 * self._length)
        kernels.call("sweep", A.in_c, C.in_c, *lines, load, state, *ghosts, backwards, work)
        return state

    def _close(self, ground: np.ndarray) -> np.ndarray:
        """Each closed line's conductances to ground, and its response to a load at the cut."""
        values, differences = np.zeros((2, len(ground), self._length))
        values[:, :-1] = -ground
        kernels.call("substitute", self._nodes, len(ground), self._length, values, differences)
        values, differences = 1 + values[:, :-1], differences[:, :-1]
        conductance = (ground * values).sum(axis=1, keepdims=True)
        return np.stack([ground, values / conductance, differences / conductance], axis=1)


def _conductances(operator: PairOperator) -> list[np.ndarray]:
    """From each node to ground, to the next node and to the one after, in A + DᵀCD."""
    A, C = operator.A, operator.C
    ground, to_next = A.own_band(0), A.own_band(1)
    ground += to_next + np.roll(to_next, 1, axis=1)
    to_next = C.own_band(0) - to_next
    if operator.line.degree == 1:
        return [ground, to_next]
    to_second, shared = A.own_band(2), C.own_band(1)
    ground += to_second + np.roll(to_second, 2, axis=1)
    return [ground, to_next - shared - np.roll(shared, 1, axis=1), shared - to_second]
