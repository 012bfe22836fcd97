"""Which solutions are checked, and how far."""

import warnings

from apfem.drivers.checks.exact_sides import warn_if_violated
from apfem.drivers.checks.undershoot import warn_if_forced
from apfem.drivers.diagnostics import may_be_silently_wrong, warn_if_aperiodic, warn_if_zero
from apfem.drivers.run import Run
from apfem.errors import AccuracyWarning, held_warnings, naming
from apfem.fem.resample import Space, spread_by_cell
from apfem.post.solution import Solution
from apfem.runtime.parallel import largest
from apfem.schemes.galerkin import Galerkin

STEEPER = 1.01  # than the steepest so far, for a state to take its place


def check(run: Run, solution: Solution, obstacle: str) -> None:
    """Estimate the error if that is asked for, or if the answer may be wrong unnoticed."""
    settings = run.settings
    is_suspect = False
    for linear, part in zip(run.linears, solution.parts, strict=True):
        with naming(part.name):
            linear.require_above_rounding()
            warn_if_aperiodic(part)
            warn_if_forced(part)
            warn_if_zero(part, linear.discrete)
            if settings.estimate is not False or part.problem.is_manufactured:
                warn_if_violated(part, linear.discrete)
        is_suspect |= not obstacle and may_be_silently_wrong(linear, part.state)
    caveat = next(filter(None, (part.state.caveat for part in solution.parts)), "")
    is_wanted = settings.estimate
    if is_wanted is None:
        is_wanted = bool(caveat or is_suspect or settings.accuracy)
    if is_wanted:
        _ = solution.estimate
    elif caveat and solution.scheme != Galerkin.name:  # which has said so itself
        message = f"{caveat}. Use the scheme 'auto'"
        warnings.warn(message, AccuracyWarning, stacklevel=5)


class Steepest:
    """Of a series of steady states, the one whose φ changes most within a cell.

    The last state has no memory of the others, and may be the calm after a storm. So where that
    one is checked, this one is too.
    """

    def __init__(self) -> None:
        self._solution: Solution | None = None
        self._change = 0.0

    def consider(self, solution: Solution) -> None:
        changes = spread_by_cell(solution.state.phi, Space(solution.domain, solution.degree))
        change = largest(solution.domain.comm, changes)
        if change > STEEPER * self._change:
            self._solution = solution
            self._change = change

    def check_beside(self, last: Solution) -> None:
        """Its warnings and its cost go to the last state."""
        solution = self._solution
        if solution is None or solution is last or not last.is_assessed:
            return
        counts, seconds = solution.counts.copy(), dict(solution.seconds)
        with held_warnings() as held:
            texts = solution.assessment.warnings
            held.clear()
        last.counts.update(solution.counts - counts)
        for name, before in seconds.items():
            last.seconds[name] += solution.seconds[name] - before
        for text in texts:
            last.warnings.append(f"at t = {solution.time:g}, {text}")
            warnings.warn(last.warnings[-1], AccuracyWarning, stacklevel=4)
