"""From the states of a run to a solution, and from a solution to a start for another run."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from apfem.drivers.run import Near, Run
from apfem.fem.resample import Space
from apfem.fem.state import States
from apfem.model.problem import Problem
from apfem.post.assessment import Assessment
from apfem.post.replica import Replica
from apfem.post.solution import Solution


class Solutions:
    """Those of one run. One that `is_spent` will solve no more."""

    def __init__(self, run: Run, is_spent: bool = False) -> None:
        self._problem = run.problem
        self._discretes = [linear.discrete for linear in run.linears]
        self._replicas = [Replica(x.discrete, run.problem, x.name, is_spent) for x in run.linears]

    def of(
        self,
        problem: Problem,
        states: States,
        seconds: dict[str, float],
        step: int | None,
        assess: Callable[[Solution], Assessment],
    ) -> Solution:
        _, *others = problem.members.values()
        each = zip([problem, *others], self._discretes, self._replicas, states, strict=True)
        parts = [Solution(*arguments, seconds, step, assess) for arguments in each]
        for part in parts:
            part.unknowns = {x.name: x for x in parts if x.name}
        return parts[0]

    def unchecked(self, states: States, step: int | None = None) -> Solution:
        """One that only serves another, and so has no estimate of its own."""
        return self.of(self._problem, states, {}, step, lambda _: Assessment())


def on_nodes(run: Run, solution: Solution) -> np.ndarray:
    space = Space(run.problem.domain, run.discrete.degree)
    parts = solution.parts
    return np.array([Space(x.domain, x.degree).transfer(x.state.phi, space) for x in parts])


def as_start(run: Run, solution: Solution | None) -> Near | None:
    """For a nonlinear iteration, if it is on the hot branch of a like problem."""
    if solution is None or not run.problem.is_nonlinear or solution.state.is_past_fold:
        return None
    has_same_unknowns = [x.name for x in solution.parts] == [*run.problem.members]
    old, new = solution.domain, run.problem.domain
    if not (has_same_unknowns and type(old) is type(new) and old.names == new.names):
        return None
    return Near(on_nodes(run, solution), solution.radiated_share)


def last_of(steps: Iterator[Solution]) -> Solution:
    """The last of the steps, with the iterations and the seconds of them all."""
    iterations = 0
    seconds = Counter[str]()
    for solution in steps:
        iterations += solution.iterations
        seconds.update(solution.seconds)
    solution.iterations = iterations
    solution.seconds = dict(seconds)
    return solution
