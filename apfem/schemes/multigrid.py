"""The fast scheme: GMRES and line multigrid, on the values and steps along field lines."""

from apfem.errors import SolveError
from apfem.schemes.scheme import LineScheme

HALL_ADVICE = "a strong Hall term at weak anisotropy slows 'multigrid', but not 'fixed-point'"


class Multigrid(LineScheme):
    name = "multigrid"
    factors_whole_grid = False

    def set_up(self, floating: bool) -> None:
        self.operator = self.system.operator()
        self.cycle = self.system.cycle(self.operator, floating)

    def solve(self, floating: bool) -> list[float]:
        load = self.system.load(self.operator, floating)
        lifting = self.system.lifting(self.operator)
        iteration = self.iteration(self.operator, self.cycle)
        try:
            state = iteration.solve(load, lifting, self.settings.tolerance)
        except SolveError as error:
            if self.discrete.problem.hall is None:
                raise
            raise SolveError(f"{error}; {HALL_ADVICE}") from error
        self.store(self.conserving(state, self.operator, load))
        return iteration.history
