"""How a problem's data vary in time, so that no step strides over a pulse that its stages miss."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import ufl

from apfem.drivers.tableau import Tableau
from apfem.fem.discretization import Discretization
from apfem.fem.evaluator import BLOCK
from apfem.fem.functions import side_nodes
from apfem.fem.nodes import scattered
from apfem.geometry.domain import Expr
from apfem.geometry.elements import lagrange
from apfem.model.coefficients import inputs
from apfem.runtime.parallel import sharing_errors

# Shares of the run. They crowd towards its start, where short pulses mostly are.
TIMES = np.r_[np.geomspace(1e-10, 2**-9, 100, endpoint=False), np.arange(4, 2049) / 2048]
MOST_CELLS = 512


class Signals:
    """Each datum that uses t, at many times and in a few cells. It changes `discrete.time`."""

    def __init__(self, discrete: Discretization, end: float) -> None:
        self._comm, self._times = discrete.comm, end * TIMES
        probes = list(_probes(discrete))
        rows: list[list[np.ndarray]] = [[] for _ in probes]
        with sharing_errors(self._comm):
            for discrete.time.value in self._times if probes else ():
                for row, probe in zip(rows, probes, strict=True):
                    row.append(probe().ravel())
        signals = [np.nan_to_num(row, posinf=0, neginf=0) for row in rows]
        self._signals = [x - np.median(x[::8], axis=0) for x in signals]
        sizes = [np.trapezoid(np.abs(x).sum(axis=1), self._times) for x in self._signals]
        self._totals = self._comm.allreduce(np.array(sizes))

    def missed(self, tableau: Tableau, start: float, dt: float) -> float:
        """The share of a datum's integral over the run that this step would get wrong."""
        inside = self._times[slice(*np.searchsorted(self._times, [start, start + dt]))]
        if not self._signals or len(inside) < 2:
            return 0.0
        times, weights = np.r_[start, inside, start + dt], dt * np.array(tableau.rows[-1])
        # A stage may see the value of the sample before it, or of that after it.
        after = np.searchsorted(self._times, start + dt * tableau.abscissae).clip(1, len(TIMES) - 1)
        misfits = [
            np.abs(
                weights @ x[np.stack([after - 1, after])]
                - np.trapezoid(self._at(x, times), times, axis=0)
            )
            for x in self._signals
        ]
        sums = self._comm.allreduce(np.array([misfit.sum(axis=1) for misfit in misfits]))
        return (sums.max(axis=1) / (self._totals + 1e-300)).max()

    def _at(self, signal: np.ndarray, times: np.ndarray) -> np.ndarray:
        place = np.interp(times, self._times, np.arange(len(TIMES)))
        before = np.minimum(place.astype(int), len(TIMES) - 2)
        return signal[before] + (place - before)[:, None] * (signal[before + 1] - signal[before])


def _probes(discrete: Discretization) -> Iterator[Callable[[], np.ndarray]]:
    problem, domain = discrete.problem, discrete.domain
    sampler = discrete.assembler.evaluate.sampler

    def varies(datum: Expr) -> bool:
        has_normal = ufl.algorithms.extract_type(datum, ufl.classes.FacetNormal)
        return domain.time in inputs([datum]) and not has_normal

    def few(cells: np.ndarray) -> np.ndarray:
        """Few enough for one call of a sampler."""
        chosen = scattered(domain, cells, MOST_CELLS)
        return chosen[np.unique(cells[chosen] % BLOCK, return_index=True)[1]]

    centre = domain.vertices.mean(axis=0, keepdims=True)
    for key, datum in problem.data.items():
        is_used = key != "equation.exact" or problem.is_manufactured
        if is_used and not key.startswith("boundary") and varies(datum):
            yield partial(sampler(datum, centre), few(domain.cells))
    for _, condition, facets in problem.patches:
        for datum in filter(varies, vars(condition).values()):
            cells, on_side = side_nodes(lagrange(domain.cell_name, 1), facets)
            chosen = few(cells)
            yield partial(_on_side, sampler(datum, domain.vertices), cells[chosen], on_side[chosen])


def _on_side(sample: Callable, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return sample(cells, wanted)[wanted]
