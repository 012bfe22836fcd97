"""Refuse a coefficient that is unusable somewhere in the domain, and say where.

Values are checked at the Gauss points and at the corners of cells. No integral uses a corner,
so 0/0 may pass there, and so may anything where the map is singular, as on a cylinder's axis.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from apfem.errors import CoefficientError, Name
from apfem.fem.assembler import Assembler
from apfem.fem.evaluator import CORNERS, Batch
from apfem.fem.functions import Snapshot, side_nodes
from apfem.fem.map_check import check_map
from apfem.fem.nodes import refuse_where
from apfem.geometry.elements import lagrange
from apfem.model.across import asymmetry
from apfem.model.boundary import Value
from apfem.model.problem import Problem
from apfem.model.statement import CONDUCTIVITY
from apfem.model.terms import TERMS
from apfem.runtime import native
from apfem.runtime.parallel import anywhere, sharing_errors

MOST_ASYMMETRY = 1e-10  # of a tensor, as rounding leaves it


def is_positive(name: Name) -> bool:
    """Whether a coefficient must be."""
    is_whole = name == Name(name.argument)  # and neither a component nor on a side
    return name == CONDUCTIVITY or (is_whole and TERMS[name.argument].is_positive)


class DataChecks:
    """The checks of a problem's data, and what they learn on the way.

    `peak_conductivity` has the greatest parallel conductivity in each cell.
    """

    def __init__(self, problem: Problem, assembler: Assembler) -> None:
        self._problem = problem
        self._assembler = assembler
        self._domain = problem.domain
        self.peak_conductivity = native.function(self._domain.cell_constants)
        self._ranges: dict[Name, tuple[float, float]] = {}
        self._on_sides = [name for name in problem.data if name.side is not None]
        self._in_cells = [name for name in problem.data if name.side is None]
        self._in_matrix = [name for name in self._in_cells if TERMS[name.argument].in_matrix]
        self._loads = [name for name in self._in_cells if name not in self._in_matrix]
        self._checked_at: dict[str, Snapshot] = {}

    def range(self, argument: str) -> tuple[float, float]:
        """The least and the greatest value of a coefficient in the matrix, or of "conductivity"."""
        return self._ranges[Name(argument)]

    def update(self) -> None:
        """Repeat each check whose data have changed."""
        data = self._problem.data
        in_matrix = [data[name] for name in self._in_matrix]
        checks = {
            "map": (self._check_map, self._domain.position),
            "tensors": (self._check_tensors, in_matrix),
            "operator": (self._check_operator, in_matrix),
            "corners": (self._check_corners, [data[name] for name in self._in_cells]),
            "sides": (self._check_sides, [data[name] for name in self._on_sides]),
        }
        for part, (check, expressions) in checks.items():
            if self._assembler.is_stale(self._checked_at.get(part)):
                check()
                self._checked_at[part] = self._assembler.snapshot(expressions)

    def require_finite(self, load: np.ndarray) -> None:
        """Loads are costly to evaluate, so their check waits for a sign that one is not finite."""
        if anywhere(self._domain.comm, ~np.isfinite(load)):
            self._check_loads()
            fault = "the source, or a flux through the boundary, is not finite"
            raise CoefficientError.of(Name("source"), fault)

    def _check_loads(self) -> None:
        scan = self._scan(self._loads)
        with sharing_errors(self._domain.comm):
            for batch, values in scan:
                for name in values:
                    self._refuse(name, values[name], batch)

    def _check_map(self) -> None:
        if self._domain.is_mapped or self._domain.axisymmetric:
            check_map(self._assembler)

    def _check_operator(self) -> None:
        comm = self._domain.comm
        scan = self._scan(self._in_matrix)
        ranges = dict.fromkeys([*self._in_matrix, CONDUCTIVITY], (np.inf, -np.inf))
        peaks = self.peak_conductivity.x.array
        with sharing_errors(comm), np.errstate(all="ignore"):
            for batch, values in scan:
                values[CONDUCTIVITY] = values[Name("parallel")] / values[Name("epsilon")]
                for name, (low, high) in ranges.items():
                    least, most = values[name].min(), values[name].max()
                    if not _is_usable(name, least, most):
                        self._refuse(name, values[name], batch)
                    ranges[name] = min(low, least), max(high, most)
                peaks[batch.cells] = batch.greatest(values[CONDUCTIVITY])
        self._ranges = {
            name: (comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX))
            for name, (low, high) in ranges.items()
        }
        direction = [x for name, x in self._ranges.items() if name.argument == "direction"]
        if direction and not np.any(direction):
            raise CoefficientError.of(Name("direction"), "it is zero everywhere")

    def _check_tensors(self) -> None:
        for term, tensor in self._problem.coefficients.items():
            if len(tensor.ufl_shape) < 2:
                continue
            scan = self._assembler.scan([asymmetry(tensor)], self._assembler.quadrature)
            with sharing_errors(self._domain.comm):
                if any(values.max() > MOST_ASYMMETRY for _, (values,) in scan):
                    fault = f"the tensor must be symmetric; {Name('hall')} is for the rest"
                    raise CoefficientError.of(Name(term.name), fault)

    def _check_corners(self) -> None:
        """A coefficient of φ is let off: it may well vanish where a boundary value does."""
        domain, data = self._domain, self._problem.data
        names = [name for name in self._in_cells if not self._problem.depends_on_phi(name)]
        scan = self._assembler.scan([domain.volume, *(data[name] for name in names)], CORNERS)
        is_suspect = False
        with sharing_errors(domain.comm):
            for batch, (volume, *columns) in scan:
                for name, values in zip(names, columns, strict=True):
                    if _is_usable(name, values.min(), values.max()):
                        continue
                    is_suspect = True
                    volume = np.nan_to_num(volume, posinf=0)
                    is_regular = volume > 1e-10 * batch.from_cells(batch.greatest(volume))
                    is_constant = isinstance(data[name], fem.Constant)
                    counts = is_constant | (is_regular & ~np.isnan(values))
                    self._refuse(name, values, batch, counts)
        if anywhere(domain.comm, is_suspect):
            self._check_loads()

    def _check_sides(self) -> None:
        """Fluxes and transfers, away from corners. Values are checked where they are set."""
        domain = self._domain
        element = lagrange(domain.cell_name, domain.cell_dim)
        points = element.basix_element.points
        for side, condition, facets in self._problem.patches:
            if isinstance(condition, Value):
                continue
            cells, on_side = side_nodes(element, facets)
            on_side[:, : len(domain.vertices)] = False
            for argument, value in vars(condition).items():
                values = self._assembler.evaluate.on_side(value, points, cells, on_side)
                bad = ~np.isfinite(values)
                if argument == "transfer":
                    bad |= values < 0
                name, rule = Name(argument, side), "must not be negative"
                with sharing_errors(domain.comm):
                    refuse_where(domain, name, bad & on_side, values, cells, points, rule)

    def _scan(self, names: list[Name]) -> Iterator[tuple[Batch, dict[Name, np.ndarray]]]:
        """At the Gauss points."""
        expressions = [self._problem.data[name] for name in names]
        scan = self._assembler.scan(expressions, self._assembler.quadrature)
        return ((batch, dict(zip(names, values, strict=True))) for batch, values in scan)

    def _refuse(
        self, name: Name, values: np.ndarray, batch: Batch, counts: np.ndarray | bool = True
    ) -> None:
        bad = ~np.isfinite(values)
        if is_positive(name):
            bad |= values <= 0
        bad = bad & counts
        if bad.any() and isinstance(self._problem.data.get(name), fem.Constant):
            value = values.item()
            rule = "positive" if np.isfinite(value) else "finite"
            raise CoefficientError.of(name, f"it must be {rule}, but it is {value:g} everywhere")
        tables = batch.table(bad), batch.table(values)
        is_tensor = Name(name.argument, component=(0, 0)) in self._problem.data
        rule = "must be positive" + (" in every direction across the field" if is_tensor else "")
        refuse_where(self._domain, name, *tables, batch.cells, batch.points, rule)


def _is_usable(name: Name, least: float, most: float) -> bool:
    return least > (0 if is_positive(name) else -np.inf) and most < np.inf
