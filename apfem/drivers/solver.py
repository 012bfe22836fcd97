"""Solve a problem, steady or transient, linear or not."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

from apfem.drivers.checks.estimate import Estimator
from apfem.drivers.checks.when import Steepest, check
from apfem.drivers.chosen_steps import stepper_for, stepper_from
from apfem.drivers.coarse_start import coarse_start
from apfem.drivers.derivatives import Derivatives
from apfem.drivers.derivatives.by_name import derivative
from apfem.drivers.following import Following
from apfem.drivers.refine import Refinement
from apfem.drivers.solutions import as_start, last_of
from apfem.drivers.stepping import Progress, Resumption, Start, at_start
from apfem.errors import OWN_WARNINGS, AccuracyWarning, InputError, held_warnings
from apfem.fem.functions import Snapshot
from apfem.fem.state import States
from apfem.geometry.domain import Expr
from apfem.model.problem import Problem
from apfem.model.restate import moved, settable
from apfem.model.time import Time
from apfem.post.assessment import OF_ESTIMATE
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.schemes.galerkin import Galerkin
from apfem.schemes.settings import PLAIN, warn_if_setting


class Solver(Following):
    """Solves a problem again and again, as its constants, functions and attributes change.

    Matrices and factors are kept until a coefficient that they depend on has changed.

    Args:
        problem: What to solve: a `Problem`, or a `Coupled` one.
        scheme: `auto`, `multigrid`, `fixed-point`, `relaxed`, `galerkin`, `micro-macro`,
            `traced`, `standard` or `limit`.
        **settings: The other keys of a case file's `[solver]`, and `monitor`: a function that is
            given each iteration's `.number`, `.error` and `.phi()`; and `figures`: a function from
            a solution to numbers by their names, each of which then gets its own error; and
            `forms`: a subclass of `PaperForms`, for `fixed-point`.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> power = fem.Constant(grid.mesh, 0.0)
        >>> problem = apfem.Problem(grid, source=power, boundary={"x_min": apfem.Value(0)})
        >>> solver = apfem.Solver(problem)
        >>> for power.value in (2, 4):
        ...     print(round(solver.solve().max, 6), solver.set_ups)
        1.0 1
        2.0 1
    """

    def __init__(self, problem: Problem, scheme: str | None = None, **settings: Any) -> None:
        self._estimates = Counter[str]()  # the counts of all error estimates so far
        self._near: Solution | None = None  # of a like problem, to start from
        self._last: tuple[Solution, Snapshot] | None = None  # and its inputs
        self._derivatives: Derivatives | None = None
        super().__init__(problem, scheme, settings)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name != "problem":
            warn_if_setting(name)
        super().__setattr__(name, value)

    @property
    def matrices(self) -> dict[str, PETSc.Mat]:
        """The [PETSc matrices](extending.md#the-matrices) of the last solve, by name."""
        self._follow_problem()
        return self._run.linear.matrices()

    def solve(self, near: Solution | None = None) -> Solution:
        """The steady solution, or the last state of a transient problem.

        Args:
            near: That of a like problem on any mesh, for a nonlinear iteration to start from.
        """
        self._last = None
        self._follow_problem()
        self._near = near
        stopwatch = clock.Stopwatch()
        before = self._counts(stopwatch)
        with held_warnings() as held:
            if self._settings.accuracy:
                solution = Refinement(self._settings, self._round).best(self.problem)
            else:
                solution = self._solve_once()
        self._near = None
        solution.counts = self._counts(stopwatch) - before
        own = [x for x in held if issubclass(x.category, OWN_WARNINGS)]
        solution.warnings = list(dict.fromkeys(str(x.message) for x in own))
        self._last = solution, Snapshot(settable(self._stated.expressions()))
        return solution

    def derivative(self, figure: str | Expr, by: Any) -> Any:
        """That of a figure of the last `solve`, in the shape of `by`. All ranks call this.

        Args:
            figure: A dotted name, such as `"max"` or `"boundary_flux.x_min"`, or an integrand.
            by: A `Constant`, a `Function` or an array that the problem uses. For a function, the
                result is an array like its `x.array`.
        """
        with self.as_solved() as (derivatives, solution):
            parts = self._stated.domain, figure, by, self._settings.figures
            return derivative(derivatives, solution, *parts)

    @contextmanager
    def as_solved(self) -> Iterator[tuple[Derivatives, Solution]]:
        if self._last is None:
            raise InputError("derivative: call solve() first, with the problem as it is now")
        solution, values = self._last
        run = self._run
        settings: Any = self._given | PLAIN | {"degree": solution.degree, "guess": None}
        another: Any = partial(Solver, scheme=solution.scheme, **settings)
        own = run.problem.domain, run.linear.scheme.name, run.discrete.degree
        with values.restored():
            if (solution.domain, solution.scheme, solution.degree) != own:
                # A finer mesh or another scheme gave it, whose operator is gone.
                solver = another(solution.problem)
                with warnings.catch_warnings(action="ignore"):
                    solver.solve(solution)
                with solver.as_solved() as found:
                    yield found
                return
            if not self._derivatives:
                self._derivatives = Derivatives(run, self._solutions, partial(another, run.problem))
            yield self._derivatives, solution

    def initial(self) -> Solution:
        """The state of a transient problem at time 0. If it was given, it has no fluxes."""
        stopwatch = clock.Stopwatch()
        self._time()
        set_ups = self.set_ups
        states = at_start(self._run)
        initial = self._solution(states, stopwatch, 0, "the initial state is not checked by itself")
        initial.counts["set_ups"] = self.set_ups - set_ups
        return initial

    def steps(self, start: tuple[int, Start] | None = None) -> Iterator[Solution]:
        """The solution after each time step.

        Args:
            start: A step's number and its φ, or that of each unknown by name, to go on from there.
        """
        self._time()
        if self._settings.accuracy:
            raise InputError(
                "solver.accuracy: steps() keeps to its mesh. Call solve(), whose solution has "
                "the refined problem"
            )
        if start is None:
            return self.resumed(None)
        given = Resumption.given(*start, list(self.problem.members))
        return self.resumed(given, "the run went on from a given state")

    def resumed(
        self, start: Resumption | None, obstacle: str = "", progress: Progress | None = None
    ) -> Iterator[Solution]:
        """`obstacle` is a reason why the error of the last step cannot be estimated."""
        time = self._time()
        run = self._run
        stopwatch = clock.Stopwatch()
        stepper = stepper_from(run, start)
        self._steepest = Steepest()
        as_begun = Snapshot(settable(run.problem.expressions()))
        for step in range(start.step + 1 if start else 1, time.steps + 1):
            now = self._time()
            if now.end != time.end or now.steps != time.steps:
                raise InputError("time: it cannot change while the steps are being taken")
            if self._run is not run or run.discrete.assembler.is_stale(as_begun):
                obstacle = "the problem was changed between its steps"
            if self._run is not run:
                run = self._run
                stepper = stepper_for(run, stepper.phi, stepper.control, stepper.tally)
            stepper.progress = progress
            set_ups = self.set_ups
            solution = self._solution(stepper.advance(step), stopwatch, step, obstacle)
            solution.counts["set_ups"] = self.set_ups - set_ups
            yield solution
            stopwatch = clock.Stopwatch()

    def _solve_once(self) -> Solution:
        """Where the checks find that `galerkin` is right and `auto` is not, it takes over."""
        stopwatch = clock.Stopwatch()
        with held_warnings() as held:
            if self.problem.time:
                solution = last_of(self.resumed(None))
            else:
                near = as_start(self._run, self._near) or coarse_start(self._run)
                solution = self._solution(self._run.steady(near=near), stopwatch)
            degree = solution.is_assessed and solution.assessment.better_degree
            if not (degree and self._may_choose):
                return solution
            held[:] = [x for x in held if x.category is not AccuracyWarning]
        solution = self._by_another(self.problem, Galerkin.name, degree)
        solution.seconds = stopwatch.read()
        return solution

    def _round(self, problem: Problem, degree: int | None, before: Solution | None) -> Solution:
        """Of refinement."""
        if before is None:
            return self._solve_once()
        scheme = Galerkin.name if before.scheme == Galerkin.name else self._scheme
        return self._by_another(problem, scheme, degree)

    def _by_another(self, problem: Problem, scheme: str | None, degree: int | None) -> Solution:
        given = self._given | {"degree": degree}
        if self._settings.guess is not None:
            domains = self.problem.domain, problem.domain
            given["guess"] = moved("solver.guess", self._settings.guess, *domains)
        solver = Solver(problem, scheme, **given)
        solver._may_choose = self._may_choose
        solution = solver._solve_once()
        self._earlier_set_ups += solver.set_ups
        self._estimates += solver._estimates
        return solution

    def _counts(self, stopwatch: clock.Stopwatch) -> Counter[str]:
        """Running totals, of which two readings differ by the work between them."""
        return Counter(stopwatch.counts() | {"set_ups": self.set_ups}) + self._estimates

    def _build(self) -> None:
        self._last = self._derivatives = None
        super()._build()

    def _time(self) -> Time:
        self._follow_problem()
        if self.problem.time is None:
            raise InputError("time: a steady problem has no steps")
        return self.problem.time

    def _solution(
        self, states: States, watch: clock.Stopwatch, step: int | None = None, obstacle: str = ""
    ) -> Solution:
        run = self._run
        if step in (None, 1):
            run.linear.report_unused_options()
        estimator = Estimator(self._settings, obstacle)
        problem = run.problem if self._copied_at else self.problem
        solution = self._solutions.of(problem, states, watch.read(), step, estimator)
        solution.counts.update(watch.counts())
        time = self.problem.time
        if time and time.steady and step:
            self._steepest.consider(solution)
        if step == (time.steps if time else None):
            run.linear.options.view_log(run.comm)
            check(run, solution, obstacle)
            if not obstacle:
                self._steepest.check_beside(solution)
            self._steepest = Steepest()
            self._count_estimate(solution)
        return solution

    def _count_estimate(self, solution: Solution) -> None:
        counts = solution.counts.items()
        self._estimates.update({name: n for name, n in counts if name.startswith(OF_ESTIMATE)})

    def __repr__(self) -> str:
        discrete = self._run.discrete
        return (
            f"<Solver by {self._run.linear.scheme.name}: degree {discrete.degree}, "
            f"{discrete.V.dofmap.index_map.size_global:,} nodes on {discrete.comm.size} rank(s)>"
        )


def solve(problem: Problem, scheme: str | None = None, **settings: Any) -> Solution:
    """Solve a problem once.

    Args:
        problem: What to solve.
        scheme: As for `Solver`.
        **settings: As for `Solver`.

    Examples:
        >>> solution = apfem.solve(apfem.gallery.paper(50, epsilon=1e-16), "fixed-point")
        >>> round(solution.errors.linf, 6)
        0.000815
    """
    return Solver(problem, scheme, **settings).solve()
