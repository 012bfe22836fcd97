"""Solve a solution's problem again, in another way."""

import warnings
from contextlib import suppress

import numpy as np

from apfem.drivers.chosen_steps import stepper_for
from apfem.drivers.run import Run
from apfem.drivers.solutions import Solutions, on_nodes
from apfem.drivers.stepping import PulseAwareSteps
from apfem.errors import SolveError
from apfem.fem.resample import Space
from apfem.fem.state import States, stacked
from apfem.model.problem import Problem
from apfem.post.solution import Solution
from apfem.runtime import machine
from apfem.schemes.settings import Settings

# Twice what a solve takes, since a library that runs out may end the whole run.
BYTES_PER_NODE = 2500
BYTES_PER_RANK = 2e8
DISTANCE = 1e-3  # the share to which that from the checked solution need be known


def require_memory(solution: Solution, scheme: str, nodes: int) -> None:
    comm = solution.domain.comm
    per_node = BYTES_PER_NODE * (1 if scheme == "multigrid" else 3)
    size = per_node * nodes * (2 * len(solution.parts) - 1) + BYTES_PER_RANK * comm.size
    machine.require_memory(comm, "", f"its {nodes:,} nodes", size)


def solve_again(
    solution: Solution, problem: Problem, scheme: str, settings: Settings, resolves_pulses: bool
) -> Solution:
    """A nonlinear iteration starts from the solution that is to be checked."""
    with warnings.catch_warnings(action="ignore"):
        run = Run(problem, scheme, settings)
        states = (
            _last_states(run, resolves_pulses) if problem.is_transient else _steady(run, solution)
        )
    step = problem.time.steps if problem.time else None
    return Solutions(run, is_spent=True).unchecked(states, step)


def space_of(solution: Solution) -> Space:
    return Space(solution.domain, solution.degree)


def on_nodes_of(target: Solution, source: Solution) -> np.ndarray:
    return space_of(source).transfer(source.state.phi, space_of(target))


def _last_states(run: Run, resolves_pulses: bool) -> States:
    time = run.problem.time
    assert time
    make_stepper = PulseAwareSteps if resolves_pulses and not time.tolerance else stepper_for
    stepper = make_stepper(run, stacked(run.initial()))
    for step in range(1, time.steps + 1):
        states = stepper.advance(step)
    return states


def _steady(run: Run, near: Solution) -> States:
    if run.problem.is_nonlinear:
        # This keeps to the same branch, unless an undershoot has made it a bad start.
        with suppress(SolveError), run.roughly(reduction=DISTANCE):
            return run.steady(on_nodes(run, near), time=near.time)
    return run.steady(time=near.time)
