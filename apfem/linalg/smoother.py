"""Gauss–Seidel over whole field lines, each solved exactly for its values and differences."""

import numpy as np

from apfem.linalg import kernels
from apfem.linalg.pairs import PairOperator

GROUND = 1  # its place among a node's factors


class LineSmoother:
    """`free` marks the lines to solve. `floating` holds one node of lines that nothing anchors."""

    def __init__(self, operator: PairOperator, free: np.ndarray, floating: bool = False) -> None:
        self.operator, line, lines = operator, operator.line, len(free)
        self._matrices = operator.A.in_c, operator.C.in_c
        # Between ranks the sweep is Jacobi's, which needs a damping of 2/3.
        remote = np.maximum(operator.A.remote_share(), operator.C.remote_share())
        self.damping = free / (1 + remote**2 / 2)

        # A closed line is cut open at its first node, which appears again at the far end.
        self._length = length = line.nodes + line.periodic
        self._nodes = nodes = np.zeros((lines, length, 2 + line.degree))
        kernels.call("conductances", *self._matrices, operator.A.pattern.diagonal, length, nodes)
        ground = nodes[:, :-1, GROUND].copy() if line.periodic and not floating else None
        first, last = line.fixed_ends
        ends = first or line.periodic, last or line.periodic or floating
        kernels.call("factor", nodes, lines, length, line.degree, *ends)
        self._rings = None if ground is None else self._close(ground)

    def start(self, load: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """A state by one sweep from zero."""
        self._sweep(load, state := np.empty_like(load) if state is None else state, None)
        return state

    def improve(self, load: np.ndarray, state: np.ndarray) -> None:
        """By a sweep in the other direction."""
        self._sweep(load, state, self.operator.A.pattern.halo.gather(state, axis=1))

    def _sweep(self, load: np.ndarray, state: np.ndarray, ghosts: np.ndarray | None) -> None:
        lines, work = (self._nodes, self._length, self._rings), np.empty(2 * self._length)
        kernels.call("sweep", *self._matrices, *lines, self.damping, load, state, ghosts, work)

    def _close(self, ground: np.ndarray) -> np.ndarray:
        """Each closed line's conductances to ground, and its response to a load at the cut."""
        values, differences = np.zeros((2, len(ground), self._length))
        values[:, :-1] = -ground
        lines = self._nodes, len(ground), self._length, self.operator.line.degree
        kernels.call("substitute", *lines, values, differences)
        values, differences = 1 + values[:, :-1], differences[:, :-1]
        conductance = (ground * values).sum(axis=1, keepdims=True)
        return np.stack([ground, values / conductance, differences / conductance], axis=1)
