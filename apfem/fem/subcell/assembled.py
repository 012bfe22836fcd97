"""A problem with the data that are assembled, in the place of those that were stated."""

from copy import copy

from apfem.fem.evaluator import Evaluator
from apfem.fem.functions import Snapshot
from apfem.fem.subcell.barriers import Barriers, may_have_barriers
from apfem.fem.subcell.sides import RoughSide, needs_integrating
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.runtime import clock
from apfem.runtime.parallel import anywhere


class AssembledData:
    """`problem` differs in its `patches` and `perpendicular`, and restates as the original does."""

    def __init__(self, stated: Problem, evaluate: Evaluator, degree: int) -> None:
        self._symbols, self._comm = evaluate.symbols, stated.domain.comm
        self._parts: list[RoughSide | Barriers] = []
        patches = list(stated.patches)
        for i, patch in enumerate(patches):
            if needs_integrating(stated, patch):
                side = RoughSide(stated.domain, self._symbols, patch, degree)
                patches[i] = side.patch
                self._parts.append(side)
        self.problem = copy(stated)
        vars(self.problem)["patches"] = patches
        self.barriers = Barriers(stated, evaluate) if may_have_barriers(stated) else None
        if self.barriers:
            vars(self.problem)["perpendicular"] = self.barriers.conductivity
            self._parts.append(self.barriers)
        self.functions = [function for part in self._parts for function in part.functions]
        self._updated_at: dict[RoughSide | Barriers, Snapshot] = {}

    def inputs_in_use(self) -> set[Expr]:
        """The constants and functions of those data that have been replaced somewhere."""
        return inputs(x for part in self._parts if part.exist for x in part.data)

    def update(self) -> None:
        for part in self._parts:
            snapshot = self._updated_at.get(part)
            if snapshot is None or anywhere(self._comm, not snapshot.is_current()):
                with clock.phase("assemble"):
                    part.update()
                self._updated_at[part] = Snapshot.of([*part.data, *part.functions], self._symbols)
