"""Newton's first steps are many and need no detail, so they are taken on a coarser mesh."""

import warnings
from contextlib import suppress
from dataclasses import replace

from dolfinx import fem
from ufl import classes

from apfem.drivers.run import Near, Run
from apfem.drivers.solutions import Solutions, as_start
from apfem.errors import InputError, SolveError
from apfem.geometry.domain import Expr
from apfem.geometry.symbols import Unknown
from apfem.model.coefficients import has_unknown
from apfem.model.problem import Problem
from apfem.runtime.parallel import log

FEWEST_NODES = 20_000  # below which a new mesh costs more than the steps that it saves
CONDUCTING = "parallel", "perpendicular", "flux_limit", "transfer"
ROUGH = 1e-5  # the change at which the coarser solve ends


def coarse_start(run: Run) -> Near | None:
    """It only saves work, so it gives way to any fault, and to the user's guess."""
    problem, degree = run.problem, run.discrete.degree
    domain = problem.domain
    if not problem.is_nonlinear or run.has_guess or run.settings.forms:
        return None
    if domain.is_lumped or domain.count_nodes(degree) < FEWEST_NODES:
        return None
    # Radiation is followed along its hot branch from any start.
    if not (
        run.coupling.cap.radiating or all(map(_has_one_solution, problem.equations().values()))
    ):
        return None
    with suppress(InputError, SolveError), warnings.catch_warnings(action="ignore"):
        plan = domain.coarser()
        if plan and plan.count_nodes(degree) <= domain.count_nodes(degree) / 2:
            log(run.comm, "Starting on a coarser mesh")
            settings = replace(run.settings, degree=degree, monitor=None, petsc={})
            coarse = Run(problem.restated(plan.build({})), run.linear.scheme.name, settings)
            with coarse.roughly(ROUGH):
                states = coarse.steady(near=coarse_start(coarse))
            return as_start(run, Solutions(coarse, is_spent=True).unchecked(states))
    return None


def _has_one_solution(equation: Problem) -> bool:
    """Surely so, if φ only makes it conduct and lose more. Else a coarser mesh might ignite."""
    return not equation.terms and all(
        name.argument in CONDUCTING and _is_rising_power(datum)
        for name, datum in equation.data.items()
        if has_unknown([datum])
    )


def _is_rising_power(x: Expr) -> bool:
    if isinstance(x, Unknown) or not has_unknown([x]):
        return True
    match x, x.ufl_operands:
        case classes.Product() | classes.Sqrt() | classes.Abs(), operands:
            return all(map(_is_rising_power, operands))
        case classes.Division(), (above, below):
            return _is_rising_power(above) and not has_unknown([below])
        case classes.Power(), (base, classes.RealValue() | fem.Constant() as exponent):
            return _is_rising_power(base) and not has_unknown([exponent]) and float(exponent) > 0
    return False
