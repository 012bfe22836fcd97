"""Keep a run in step with a problem that may change between solves."""

import warnings
from copy import copy
from typing import Any

from apfem.drivers.checks.when import Steepest
from apfem.drivers.chosen_steps import warn_if_too_tight
from apfem.drivers.run import Run
from apfem.drivers.solutions import Solutions
from apfem.errors import OptionWarning
from apfem.fem.functions import Snapshot
from apfem.fem.traced_grid import TracedGrid
from apfem.model.gridded import Followed
from apfem.model.problem import Problem
from apfem.model.restate import mapped, settable
from apfem.schemes.settings import Settings


class Following:
    """`Solver` solves with the run that this keeps."""

    def __init__(self, problem: Problem, scheme: str | None, settings: dict[str, Any]) -> None:
        self.problem = problem
        self._scheme = scheme
        self._given = settings
        self._earlier_set_ups = 0
        self._lines = TracedGrid()
        self._build()

    @property
    def set_ups(self) -> int:
        """How often the matrices were assembled and prepared."""
        return self._earlier_set_ups + self._run.set_ups

    def _build(self) -> None:
        self._stated = problem = copy(self.problem)
        self._arrays = [x for x in settable(problem.expressions()) if isinstance(x, Followed)]
        self._copied_at = None  # the values of the data, if they were copied to another mesh
        settings = problem.settings | self._given
        default = settings.pop("scheme", "auto")
        if (self._scheme or default) == "traced" and not problem.domain.is_lumped:
            self._copied_at = Snapshot(settable(problem.expressions()))
            translate = self._lines.translation(problem)
            problem, settings = problem.translated(translate), mapped(settings, translate)
        self._settings = Settings.of(settings)
        if "max_nodes" in settings and "accuracy" not in settings:
            message = "solver.max_nodes: it has no effect without solver.accuracy"
            warnings.warn(message, OptionWarning, stacklevel=5)
        warn_if_too_tight(problem.time, self._settings.tolerance)
        problem.domain.features.check(problem)
        self._steepest = Steepest()
        self._run: Run = Run(problem, self._scheme or default, self._settings)
        self._may_choose = (self._scheme or default) == "auto" and not self._settings.degree
        self._solutions = Solutions(self._run)

    def _follow_problem(self) -> None:
        for array in self._arrays:
            array.renew()
        is_stale = self._copied_at and self._run.discrete.assembler.is_stale(self._copied_at)
        pairs = zip(self.problem.members.values(), self._stated.members.values(), strict=False)
        if is_stale or any(now.arguments is not then.arguments for now, then in pairs):
            set_ups = self.set_ups
            self._build()
            self._earlier_set_ups = set_ups
            self._follow_problem()
