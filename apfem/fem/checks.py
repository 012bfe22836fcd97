"""Refuse a coefficient that is unusable somewhere in the domain, and say where.

Values are checked at the Gauss points and at the corners of cells. No integral uses a corner,
so 0/0 may pass there, and so may anything where the map is singular, as on a cylinder's axis.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from apfem.errors import CoefficientError
from apfem.fem.assembler import Assembler
from apfem.fem.batch import CORNERS, Batch
from apfem.fem.functions import side_nodes
from apfem.fem.map_check import check_map
from apfem.fem.places import refuse_where
from apfem.fem.snapshot import Snapshot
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
        scan = self._scan([key for key in self._in_cells if key.startswith(LOADS)])
        with sharing_errors(self.domain.comm):
            for batch, values in scan:
                for key in values:
                    self._refuse(key, values[key], batch)

    def _check_map(self) -> None:
        if self.domain.is_mapped or self.domain.axisymmetric:
            check_map(self.assembler)

    def _check_operator(self) -> None:
        comm, keys, scan = self.domain.comm, self._operator, self._scan(self._operator)
        ranges = dict.fromkeys([*keys, CONDUCTIVITY], (np.inf, -np.inf))
        peaks = self.peak_conductivity.x.array
        with sharing_errors(comm), np.errstate(all="ignore"):
            for batch, values in scan:
                values[CONDUCTIVITY] = values["equation.parallel"] / values["equation.epsilon"]
                for key, (low, high) in ranges.items():
                    least, most = values[key].min(), values[key].max()
                    if not _is_usable(key, least, most):
                        self._refuse(key, values[key], batch)
                    ranges[key] = min(low, least), max(high, most)
                peaks[batch.cells] = batch.greatest(values[CONDUCTIVITY])
        self.ranges = {
            key: (comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX))
            for key, (low, high) in ranges.items()
        }
        field = [self.ranges[key] for key in keys if key.startswith("field")]
        if field and not np.any(field):
            raise CoefficientError("field.direction: it is zero everywhere")

    def _check_corners(self) -> None:
        """A coefficient of φ is let off: it may well vanish where a boundary value does."""
        domain, data, suspect = self.domain, self.problem.data, False
        keys = [key for key in self._in_cells if domain.unknown not in inputs([data[key]])]
        scan = self.assembler.scan([domain.volume, *(data[key] for key in keys)], CORNERS)
        with sharing_errors(domain.comm):
            for batch, (volume, *columns) in scan:
                for key, values in zip(keys, columns, strict=True):
                    if not _is_usable(key, values.min(), values.max()):
                        suspect, volume = True, np.nan_to_num(volume, posinf=0)
                        is_regular = volume > 1e-10 * batch.from_cells(batch.greatest(volume))
                        counts = (is_regular & ~np.isnan(values)) | isinstance(
                            data[key], fem.Constant
                        )
                        self._refuse(key, values, batch, counts)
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

    def _scan(self, keys: list[str]) -> Iterator[tuple[Batch, dict[str, np.ndarray]]]:
        """At the Gauss points."""
        expressions = [self.problem.data[key] for key in keys]
        scan = self.assembler.scan(expressions, self.assembler.quadrature)
        return ((batch, dict(zip(keys, values, strict=True))) for batch, values in scan)

    def _refuse(
        self, key: str, values: np.ndarray, batch: Batch, counts: np.ndarray | bool = True
    ) -> None:
        bad = (~np.isfinite(values) | ((values <= 0) & (key in POSITIVE))) & counts
        if bad.any() and isinstance(self.problem.data.get(key), fem.Constant):
            rule = "positive" if np.isfinite(value := values.item()) else "finite"
            raise CoefficientError(f"{key}: it must be {rule}, but it is {value:g} everywhere")
        tables = batch.table(bad), batch.table(values)
        refuse_where(self.domain, key, *tables, batch.cells, batch.points)


def _is_usable(key: str, least: float, most: float) -> bool:
    return least > (0 if key in POSITIVE else -np.inf) and most < np.inf
