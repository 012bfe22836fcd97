"""The fast scheme: GMRES and line multigrid, on the values and steps along field lines."""

from apfem.schemes.scheme import LineScheme


class Multigrid(LineScheme):
    name = "multigrid"
    factors_whole_grid = False

    def set_up(self, floating: bool) -> None:
        self.operator = self.system.operator()
        self.cycle = self.system.cycle(self.operator, floating)

    def solve(self, floating: bool) -> list[float]:
        load, lifting = self.system.load(floating), self.system.lifting(self.operator)
        iteration = self.iteration(self.operator, self.cycle)
        self.store(iteration.solve(load, lifting, self.settings.tolerance))
        return iteration.history
