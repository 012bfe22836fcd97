"""The result of a solve."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from apfem.errors import AccuracyWarning, InputError, Name, suggestion
from apfem.fem.discretization import Discretization
from apfem.fem.point import Point
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.model.problem import Problem
from apfem.post.assessment import Assessment, Estimate, counted_in
from apfem.post.dataset import of_solution
from apfem.post.function_store import FunctionStore
from apfem.post.profiles import Profile, side_profile, values_at
from apfem.post.quantity import Place, Quantity, stored
from apfem.post.replica import Replica, Workspace
from apfem.runtime.discovery import defined_in
from apfem.runtime.parallel import largest, smallest

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

QUANTITIES: dict[str, Quantity] = defined_in("apfem.post.quantities", Quantity)


class Solution:
    """φ, with the values that the problem's coefficients had. Later changes leave it as it is.

    It is data: it holds no solver or matrix, and any number can be kept. What follows from φ is
    worked out on first use, by all ranks together. Functions live on the domain's mesh.

    Attributes:
        min: The least φ at any node.
        max: The greatest.
        problem: The problem, which may have changed since.
        scheme: The name of the scheme that gave it.
        degree: The polynomial degree.
        nodes: The number of nodes, on all ranks.
        history: The estimated relative error after each iteration; empty for a direct solve.
        iterations: Their number, or 1.
        seconds: The time to `compile`, `assemble`, `solve` and `estimate`, and the `total`.
        warnings: The messages of the warnings that `solve` and the estimate gave.
        step: The number of the time step, or `None`.
        time: Its time.
        steps_taken: The steps that were tried so far, if they were chosen; else `None`.
        unknowns: For a `Coupled` problem, each unknown's solution by its name: `solution[name]`.
        bound_moved: The power that a lower bound has moved, or the heat since t = 0; else `None`.
        radiated_share: Of the power, if a steady problem has a loss that grows as φ falls.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> problem = apfem.Problem(grid, source=2, boundary={"x_min": apfem.Value(0)})
        >>> solution = apfem.solve(problem)
        >>> solution([[0.5, 0.2], [1.0, 0.2]]).round(6)
        array([0.75, 1.  ])
        >>> round(solution.boundary_flux["x_min"], 6)
        2.0
    """

    def __init__(
        self,
        problem: Problem,
        discrete: Discretization,
        replica: Replica,
        state: State,
        seconds: dict[str, float],
        step: int | None,
        assess: Callable[["Solution"], Assessment],
    ) -> None:
        self.problem = problem
        self.domain = discrete.domain
        self.state = state
        self.name = replica.name
        self.unknowns: dict[str, Solution] = {}
        self.bound_moved = None if discrete.lower_bound is None else state.moved
        self.radiated_share = state.radiated
        self.scheme = state.scheme
        self.degree = discrete.degree
        self.nodes: int = discrete.V.dofmap.index_map.size_global
        self.min = smallest(discrete.comm, state.phi)
        self.max = largest(discrete.comm, state.phi)
        self.step = step
        with discrete.at(state.point or Point()):
            self.time = float(discrete.time)
        is_adaptive = problem.time and problem.time.has_chosen_steps
        self.steps_taken = state.control.taken if state.control and is_adaptive else None

        self.history = list(state.history)
        self.iterations = max(len(state.history), 1)
        self.seconds = seconds
        self.counts = Counter[str]()  # set-ups, factorisations and solves, which the solver enters
        self.warnings: list[str] = []

        self._replica = replica
        self._values = replica.record(discrete, state)
        self._assess = assess
        self._assessment: Assessment | None = None
        self._known: dict[str, Any] = {}
        self._functions = FunctionStore(self.domain, self.degree)
        _ = self.phi, self.multiplier  # now, so that one rank alone may read them

    def __repr__(self) -> str:
        work = f"{self.nodes:,} nodes, {self.iterations} iteration(s)"
        return f"<Solution by {self.scheme}: {work}, φ from {self.min:.6g} to {self.max:.6g}>"

    def __getitem__(self, name: str) -> "Solution":
        if name not in self.unknowns:
            raise KeyError(f"there is no unknown '{name}'; {suggestion(str(name), self.unknowns)}")
        return self.unknowns[name]

    @property
    def parts(self) -> list["Solution"]:
        """One to each unknown. The first stands for the whole."""
        return [*self.unknowns.values()] or [self]

    @property
    def has_fluxes(self) -> bool:
        """All do but an initial state that was given."""
        return self.state.point is not None

    @property
    def phi(self) -> fem.Function:
        """φ, as a function of `space`."""
        return self._functions.function("phi", "nodes", self.state.phi)

    @property
    def space(self) -> fem.FunctionSpace:
        """The Lagrange space of `phi`, which is `domain.space(degree)`.

        It numbers its nodes in its own way. Copy `phi.x.array` only into a function of this
        space, and use `interpolate(solution.phi)` for a function of any other.
        """
        return self.domain.space(self.degree)

    @property
    def factorisations(self) -> int:
        """All that were made for it, those inside a scheme and of the error estimate included."""
        return self.counts["factorisations"]

    @property
    def linear_solves(self) -> int:
        """All that were made for it, likewise."""
        return self.counts["linear_solves"]

    @property
    def multiplier(self) -> fem.Function | None:
        """P̄, from `fixed-point`; else `None`."""
        P = self.state.multiplier
        return None if P is None else self._functions.function("multiplier", "nodes", P)

    @property
    def estimate(self) -> Estimate | None:
        """The estimated largest errors, which give a warning above 2 %.

        `.phi` is that at the nodes, as a share of max − min, and `.flux` that of a side's total,
        as a share of the largest. `.figures` has the error of each figure, in its own unit and by
        its dotted name. If they cannot be estimated it is `None`, with a warning.
        """
        return self.assessment.estimate

    @property
    def estimated_error(self) -> fem.Function | None:
        """The estimated error at each node, in the unit of φ."""
        errors = self.assessment.errors
        name = "estimated_error"
        return None if errors is None else self._functions.function(name, "nodes", errors)

    @property
    def is_assessed(self) -> bool:
        return self.parts[0]._assessment is not None

    @property
    def assessment(self) -> Assessment:
        if self is not self.parts[0]:
            return self.parts[0].assessment.others.get(self.name, Assessment())
        if self._assessment is None:
            self._replica.check_functions()
            with counted_in(self.seconds, self.counts):
                self._assessment = self._assess(self)
            for warning in self._assessment.warnings:
                self.warnings.append(warning)
                warnings.warn(warning, AccuracyWarning, stacklevel=3)
        return self._assessment

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """φ at physical points, one to a row. Each rank passes its own, and gets their values."""
        return values_at(self.workspace().domain, self.phi, points)

    def at_nodes(self, expression: Expr) -> np.ndarray:
        """A UFL expression at this rank's nodes, in the order of `phi`, as it was when solved."""
        at = self.workspace()
        return at.at_nodes(at.own(expression))

    def integrate(self, expression: Expr) -> float:
        """The integral of a UFL expression over the domain, with φ for `domain.unknown`."""
        return self.workspace().integrate(expression)

    def side(self, name: str) -> Profile:
        """Columns with a row to each facet of a side, in order along it in 2D, on the first rank.

        They are the position of its centre, the `distance` along the side in 2D, its `area`,
        `phi` at its centre, and the outward `flux` per area. Σ area × flux is the side's total.
        In time, the wall of a device also has the `energy` per area that it has taken.
        """
        self._require_fluxes()
        return side_profile(self._checked_workspace(), str(name))

    def to_xarray(self) -> "xarray.Dataset | None":
        """The stored fields, as `apfem.open` gives them. The first rank gets the dataset."""
        contents = of_solution(self.domain, self.fields(with_error=True), self.degree)
        return contents.to_xarray(self.domain.comm)

    def fields(self, with_error: bool = False) -> dict[str, fem.Function]:
        """Those that go into files. Only the last state of a run has its error."""
        names = ["phi", *(quantity.name for quantity in self.stored("nodes", "cells"))]
        if with_error and self.is_assessed and self.estimate:
            names.append("estimated_error")
        own = {name: getattr(self, name) for name in names}
        return own | {name: part.phi for name, part in self.unknowns.items() if name not in own}

    def error_norms(self) -> tuple[float, float]:
        """The L² and H¹ norms of the error, by a finer quadrature than the solve's."""
        norms = self._derived(QUANTITIES["true_errors"])
        if norms is None:
            raise InputError(f"{Name('exact')}: the norms of the error need it")
        return norms

    def plot(
        self,
        path: str | Path | None = None,
        *beside: "Solution",
        title: str = "",
        label: str = "φ",
        scale: str = "linear",
    ) -> "Figure | None":
        """A picture in physical space, with slices in 3D. The first rank gets the figure.

        Args:
            path: Where to save it.
            *beside: Other solutions to draw, in the same colours.
            title: What the case is called.
            label: The quantity, with its unit.
            scale: Of the colours: `"linear"` or `"log"`.
        """
        from apfem.post.pictures import Style, draw_solution  # Matplotlib is slow to load

        return draw_solution(self, beside, Style(title, label, scale), path)

    def stored(self, *places: Place) -> list[Quantity]:
        """The quantities at these places that go into result files."""
        known = [*QUANTITIES.values(), *self.domain.features.quantities]
        return stored(known, places, self._replica.problem, self.has_fluxes)

    def workspace(self) -> Workspace:
        at = self._replica.at(self.state, self._values)
        at.named = {name: part.state.phi for name, part in self.unknowns.items()}
        return at

    def _checked_workspace(self) -> Workspace:
        self._replica.check_functions()
        return self.workspace()

    def _derived(self, quantity: Quantity) -> Any:
        if quantity.needs_flux:
            self._require_fluxes()
        if quantity.name not in self._known:
            self._known[quantity.name] = quantity.compute(self._checked_workspace())
        value = self._known[quantity.name]
        if quantity.place == "whole":
            return value
        return self._functions.function(quantity.name, quantity.place, value)

    def _require_fluxes(self) -> None:
        if not self.has_fluxes:
            raise InputError("the initial state was not solved for, and has no fluxes")
        if self.state.has_other_fluxes:
            message = "forms: fluxes are those of the problem's own equation, without your changes"
            warnings.warn(message, AccuracyWarning, stacklevel=4)

    def __getattr__(self, name: str) -> Any:
        """The quantities that only its kind of domain has."""
        for quantity in self.domain.features.quantities if "domain" in vars(self) else ():
            if quantity.name == name:
                return self._derived(quantity)
        return super().__getattribute__(name)


for _quantity in QUANTITIES.values():
    _getter = partial(Solution._derived, quantity=_quantity)
    setattr(Solution, _quantity.name, property(_getter, doc=_quantity.compute.__doc__))
