"""Refuse a coefficient that is unusable somewhere in the domain, and say where.

Values are checked at the Gauss points and at the corners of cells. No integral uses a corner,
so 0/0 may pass there, and so may anything where the map is singular, as on a cylinder's axis.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import CoefficientError
from apfem.fem.assembler import Assembler, Snapshot
from apfem.fem.evaluator import Sampler, blocks
from apfem.fem.functions import side_nodes
from apfem.fem.map_check import check_map
from apfem.fem.places import refuse_where
from apfem.geometry.elements import lagrange
from apfem.model.boundary import Value
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.runtime import native
from apfem.runtime.parallel import anywhere, sharing_errors

CONDUCTIVITY = "equation.parallel / equation.epsilon"
POSITIVE = {CONDUCTIVITY} | {
    f"equation.{name}" for name in ("epsilon", "parallel", "perpendicular", "capacity")
}
LOADS = ("equation.source", "equation.drive", "equation.exact")


class DataChecks:
    """The checks of a problem's data, and what they learn on the way.

    `ranges` has the least and greatest value of each coefficient of the operator, and
    `peak_conductivity` the greatest parallel conductivity in each cell.
    """

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self.problem, self.assembler, self.domain = problem, assembler, problem.domain
        self.ranges: dict[str, tuple[float, float]] = {}
        self.peak_conductivity = native.function(self.domain.cell_constants)
        self._in_cells = [key for key in problem.data if not key.startswith("boundary")]
        self._operator = [key for key in self._in_cells if not key.startswith(LOADS)]
        self._checked_at: dict[str, Snapshot] = {}

    def update(self) -> None:
        """Repeat each check whose data have changed."""
        domain, data = self.domain, self.problem.data
        checks = {
            "map": (self._check_map, domain.position),
            "operator": (self._check_operator, [data[key] for key in self._operator]),
            "corners": (self._check_corners, [data[key] for key in self._in_cells]),
            "sides": (self._check_sides, [data[key] for key in data.keys() - self._in_cells]),
        }
        for name, (check, expressions) in checks.items():
            if self.assembler.is_stale(self._checked_at.get(name)):
                check()
                self._checked_at[name] = self.assembler.snapshot(expressions)

    def check_loads(self) -> None:
        """Loads are costly to evaluate, so this waits for a sign that one is not finite."""
        keys, points = (
            [k for k in self._in_cells if k.startswith(LOADS)],
            self.assembler.gauss_points,
        )
        sample = self._sampler(keys, points)
        with sharing_errors(self.domain.comm):
            for cells, values in self._scan(keys, sample, self.domain.cells):
                for key in keys:
                    self._refuse(key, values[key], cells, points)

    def _check_map(self) -> None:
        if self.domain.is_mapped or self.domain.axisymmetric:
            check_map(self.assembler)

    def _check_operator(self) -> None:
        comm, keys, points = self.domain.comm, self._operator, self.assembler.gauss_points
        sample = self._sampler(keys, points)
        ranges = dict.fromkeys([*keys, CONDUCTIVITY], (np.inf, -np.inf))
        with sharing_errors(comm), np.errstate(all="ignore"):
            for cells, values in self._scan(keys, sample, self.domain.cells):
                values[CONDUCTIVITY] = values["equation.parallel"] / values["equation.epsilon"]
                for key, (low, high) in ranges.items():
                    extremes = np.array([values[key].min(), values[key].max()])
                    if _is_bad(key, extremes).any():
                        self._refuse(key, values[key], cells, points)
                    ranges[key] = min(low, extremes[0]), max(high, extremes[1])
                self.peak_conductivity.x.array[cells] = np.maximum.reduce(values[CONDUCTIVITY].T)
        self.ranges = {
            key: (comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX))
            for key, (low, high) in ranges.items()
        }
        field = [self.ranges[key] for key in keys if key.startswith("field")]
        if field and not np.any(field):
            raise CoefficientError("field.direction: it is zero everywhere")

    def _check_corners(self) -> None:
        """A coefficient of φ is let off: it may well vanish where a boundary value does."""
        domain, data, points = self.domain, self.problem.data, self.domain.vertices
        keys = [key for key in self._in_cells if domain.unknown not in inputs([data[key]])]
        sample, suspect = self._sampler(keys, points), False
        volumes = (
            self.assembler.evaluate.sampler(ufl.as_ufl(domain.volume), points) if sample else None
        )
        with sharing_errors(domain.comm):
            for cells, values in self._scan(keys, sample, domain.covering_cells()):
                for key in keys:
                    if _is_bad(key, values[key]).any():
                        suspect = True
                        volume = np.nan_to_num(volumes(cells) if volumes else [[1.0]], posinf=0)
                        is_regular = volume > 1e-10 * volume.max(axis=1, keepdims=True)
                        counts = (is_regular & ~np.isnan(values[key])) | (values[key].size == 1)
                        self._refuse(key, values[key], cells, points, counts)
        if anywhere(domain.comm, suspect):
            self.check_loads()

    def _check_sides(self) -> None:
        """Fluxes and transfers, away from corners. Values are checked where they are set."""
        element = lagrange(self.domain.cell_name, self.domain.dim)
        points = element.basix_element.points
        for side, condition, facets in self.problem.patches:
            cells, on_side = side_nodes(element, facets)
            on_side[:, : len(self.domain.vertices)] = False
            for name, value in vars(condition).items():
                if isinstance(condition, Value):
                    continue
                values = self.assembler.evaluate.on_side(value, points, cells, on_side)
                bad = on_side & (~np.isfinite(values) | ((values < 0) & (name == "transfer")))
                with sharing_errors(self.domain.comm):
                    key = f"boundary.{side}.{name}"
                    refuse_where(
                        self.domain, key, bad, values, cells, points, "must not be negative"
                    )

    def _sampler(self, keys: list[str], points: np.ndarray) -> Sampler | None:
        varying = [self.problem.data[key] for key in self._varying(keys)]
        return self.assembler.evaluate.sampler(ufl.as_vector(varying), points) if varying else None

    def _varying(self, keys: list[str]) -> list[str]:
        return [key for key in keys if not isinstance(self.problem.data[key], fem.Constant)]

    def _scan(
        self, keys: list[str], sample: Sampler | None, cells: np.ndarray
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Runs of cells, with a (cell, point) array for each key. A constant's is 1 by 1."""
        varying = self._varying(keys)
        constants = {
            k: np.full((1, 1), float(self.problem.data[k])) for k in keys if k not in varying
        }
        for run in filter(len, blocks(cells)):
            columns = sample(run).T.copy().transpose(0, 2, 1) if sample else np.zeros(0)
            yield run, constants | dict(zip(varying, columns, strict=True))

    def _refuse(
        self,
        key: str,
        values: np.ndarray,
        cells: np.ndarray,
        points: np.ndarray,
        counts: np.ndarray | bool = True,
    ) -> None:
        bad = _is_bad(key, values) & counts
        if bad.any() and isinstance(self.problem.data.get(key), fem.Constant):
            rule = "positive" if np.isfinite(values[0, 0]) else "finite"
            raise CoefficientError(
                f"{key}: it must be {rule}, but it is {values[0, 0]:g} everywhere"
            )
        refuse_where(self.domain, key, bad, values, cells, points)


def _is_bad(key: str, values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values) | ((values <= 0) & (key in POSITIVE))
