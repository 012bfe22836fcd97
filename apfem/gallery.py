"""Model problems with exact solutions."""

from mpi4py import MPI

import ufl

from apfem.geometry.axis import Axis
from apfem.geometry.grid import Grid
from apfem.model.boundary import Value
from apfem.model.coefficients import as_expression
from apfem.model.problem import Problem


def paper(
    cells: int | tuple[int, ...], epsilon: float, dim: int = 2, comm: MPI.Comm = MPI.COMM_WORLD
) -> Problem:
    """The paper's test, φ = sin(kx) (1 + ε cos(kz)) on [0, 10]², times sin(ky) in 3D.

    Args:
        cells: One count for every axis, or one for each.
        epsilon: ε. `problem.epsilon.value` changes it.
        dim: 2 or 3, if `cells` does not say.
        comm: The ranks that share the problem.

    Examples:
        >>> apfem.gallery.paper((4, 5, 6), 1e-8).domain.names
        ('x', 'y', 'z')
    """
    counts = cells if isinstance(cells, tuple) else (cells,) * dim
    names = "xz" if len(counts) == 2 else "xyz"
    axes = {name: Axis(0, 10, count) for name, count in zip(names, counts, strict=True)}
    grid = Grid(axes, along="z", comm=comm)
    *across, z = grid.coordinates
    x, k, eps = across[0], 2 * ufl.pi / 10, as_expression(grid, "epsilon", epsilon)

    A_perp, A_z = 10 + x * z**2, 10 + x * z
    mean = ufl.sin(k * x) * (ufl.sin(k * across[1]) if len(across) == 2 else 1)
    wave = mean * ufl.cos(k * z)
    exact = mean + eps * wave
    # ε cancels by hand from the parallel term, which is ε ∂z(wave) / ε.
    source = -(A_z * wave.dx(len(across))).dx(len(across))
    source -= sum((A_perp * exact.dx(i)).dx(i) for i in range(len(across)))
    walls = {side: Value(0) for side in grid.sides if not side.startswith("z")}
    return Problem(
        grid,
        epsilon=eps,
        parallel=A_z,
        perpendicular=A_perp,
        source=source,
        exact=exact,
        boundary=walls,
    )
