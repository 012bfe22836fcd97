"""Hard cases along a field line: strong zones, closed lines, and every way to end a line."""

import itertools

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import difference, everywhere, nodal

import apfem
from apfem import Flux, Transfer, Value
from apfem.fem.nodes import Nodes

pytestmark = pytest.mark.ranks

NX, NZ = 4, 10


def square(cells=(NX, NZ), periodic=False):
    axes = {"x": apfem.Axis(0, 1, cells[0]), "z": apfem.Axis(0, 1, cells[1], periodic=periodic)}
    return apfem.Grid(axes, along="z")


def zoned(decades, ends, periodic, wall_slope):
    """A conductivity of 10 ** decades[k] in the k-th layer of cells."""
    grid = square(periodic=periodic)
    x, z = grid.coordinates
    k = fem.Function(grid.cell_constants)
    k.x.array[:] = 10.0 ** np.array(decades)[(grid.cell_centres()[:, 1] * NZ).astype(int)]
    boundary = {"x_min": Value(fem.Constant(grid.mesh, wall_slope) * z)}
    boundary |= {f"z_{end}": Value(value) for end, value in ends.items()}
    return apfem.Problem(grid, parallel=k, source=1 + 3 * x * z, boundary=boundary)


def in_80_digits(decades, ends, periodic, wall_slope):
    """The same Galerkin system, written out and solved with no rounding to speak of."""
    with mpmath.workdps(80):
        hx, hz, n = mpmath.mpf(1) / NX, mpmath.mpf(1) / NZ, NZ + (not periodic)
        K, M = mpmath.matrix([[1, -1], [-1, 1]]), mpmath.matrix([[2, 1], [1, 2]]) / 6
        A, f = mpmath.zeros((NX + 1) * n), mpmath.zeros((NX + 1) * n, 1)
        for i, k, p, q, r, s in itertools.product(range(NX), range(NZ), *[(0, 1)] * 4):
            row, column = (i + p) * n + (k + q) % n, (i + r) * n + (k + s) % n
            A[row, column] += K[p, r] * M[q, s] * hz / hx
            A[row, column] += mpmath.mpf(10) ** decades[k] * M[p, r] * K[q, s] * hx / hz
            f[row] += M[p, r] * M[q, s] * hx * hz * (1 + 3 * (i + r) * hx * (k + s) * hz)
        fixed = {
            i * n + (n - 1) * (end == "max"): v for end, v in ends.items() for i in range(NX + 1)
        }
        for row, value in (fixed | {k: wall_slope * k * hz for k in range(n)}).items():
            A[row, :], f[row] = mpmath.zeros(1, A.cols), value
            A[row, row] = 1
        phi = np.array(mpmath.lu_solve(A, f).tolist()).reshape(NX + 1, n)
        steps = (np.roll(phi, -1, axis=1) - phi)[:, :NZ]
        flux = -(steps[1:] + steps[:-1]) / 2 / hz * [mpmath.mpf(10) ** d for d in decades]
        return phi.astype(float).ravel(), flux.astype(float).ravel()


ZONES = [20, 20, 0, -2, 30, 30, 10, 0, 16, 20]
LINES = {
    "separate zones": (ZONES, {}, False, 0.0),
    "zones on a closed line": (ZONES, {}, True, 0.0),
    "a strong closed line": ([18, 19, 20, 18, 20, 20, 19, 18, 20, 19], {}, True, 0.0),
    "one end held": (ZONES, {"max": 0.7}, False, 0.0),
    "both ends held": (ZONES, {"min": 1.0, "max": 3.0}, False, 0.0),
    "a current through a strong line": ([16] * NZ, {"min": 1.0, "max": 3.0}, False, 0.0),
    "a wall that varies along the field": ([20] * NZ, {}, False, 1.0),
}


UNIFORM = [name for name, (decades, *_) in LINES.items() if decades != ZONES]


@pytest.mark.parametrize("name", sorted(LINES.keys() - UNIFORM))
def test_fixed_point_refuses_zones_thirty_decades_apart(name):
    with pytest.raises(apfem.SolveError, match="'multigrid'"):
        apfem.solve(zoned(*LINES[name]), "fixed-point", tolerance=1e-10)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [*itertools.product(LINES, ["multigrid"]), *itertools.product(UNIFORM, ["fixed-point"])],
)
def test_phi_and_the_parallel_flux_keep_their_digits(name, scheme):
    solution = apfem.solve(zoned(*LINES[name]), scheme, tolerance=1e-10)
    phi, flux = in_80_digits(*LINES[name])
    assert nodal(solution.phi) == pytest.approx(phi, abs=1e-9 * np.abs(phi).max())
    assert nodal(solution.parallel_flux) == pytest.approx(flux, abs=1e-8 * np.abs(flux).max())


@pytest.mark.parametrize("degree", [1, 2])
def test_twenty_smooth_decades_as_epsilon_or_as_conductivity(degree):
    def solved(cells, as_epsilon):
        grid = square((cells, cells))
        x, z = grid.coordinates
        eps = 10 ** (-20 * ufl.sin(1.5 * ufl.pi * z) ** 2)
        slope = eps * ufl.sin(ufl.pi * z)
        exact = ufl.sin(ufl.pi * x) * (1 + slope * ufl.sin(ufl.pi * z))
        given = {"epsilon": eps} if as_epsilon else {"parallel": 1 / eps}
        walls = {"x_min": Value(0), "x_max": Value(0)}
        problem = apfem.Problem(grid, **given, exact=exact, source="manufactured", boundary=walls)
        return apfem.solve(problem, degree=degree)

    coarse, fine = solved(64, True), solved(128, True)
    assert fine.errors.l2 < min(coarse.errors.l2 / 3.5, 2e-3) and fine.iterations <= 12
    assert difference(solved(64, False).phi, coarse.phi) < 1e-9


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_inside_cells_acts_as_a_perfect_conductor(degree):
    def solved(contrast):
        axes = dict.fromkeys("xyz", apfem.Axis(0, 1, 12 // degree))
        grid = apfem.Grid(axes, along="z")
        x, y, z = grid.coordinates
        inside = ufl.lt((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.47) ** 2, 0.11)
        k = ufl.conditional(inside, fem.Constant(grid.mesh, contrast), 1)
        problem = apfem.Problem(grid, parallel=k, source=z, boundary={"x_min": Value(0)})
        return apfem.solve(problem, degree=degree)

    strong, extreme = solved(1e12), solved(1e28)
    assert difference(extreme.phi, strong.phi) < 1e-6
    assert difference(extreme.parallel_flux, strong.parallel_flux) < 1e-4
    assert extreme.boundary_flux["x_min"] == pytest.approx(0.5, rel=1e-7)


def test_fixed_point_takes_a_moderate_variation_and_is_never_silently_wrong():
    def problem(decades, transfer):
        grid = square((16, 32))
        x, z = grid.coordinates
        eps = 10 ** (-fem.Constant(grid.mesh, decades) * ufl.cos(ufl.pi * z) ** 2)
        boundary = {"x_min": Value(0), "z_max": Transfer(transfer, 1)}
        return apfem.Problem(grid, epsilon=eps, source=x + 5 * z, boundary=boundary)

    for decades in 0.0, 8.0, 14.0:
        paper = apfem.solve(problem(decades, 0), "fixed-point")
        assert difference(paper.phi, apfem.solve(problem(decades, 0)).phi) < 1e-7
        assert paper.iterations <= 10
    for decades, transfer in (20.0, 0), (0.0, 1e13), (8.0, 1e13):
        with pytest.raises((apfem.InputError, apfem.SolveError), match="'multigrid'"):
            apfem.solve(problem(decades, transfer), "fixed-point")


@pytest.mark.parametrize("scheme", ["multigrid", "fixed-point"])
def test_a_wall_keeps_steps_below_the_rounding_of_its_values(scheme):
    grid = square((16, 16))
    x, z = grid.coordinates
    eps = fem.Constant(grid.mesh, 1e-20)
    exact = (1 + x) * (1 + eps * ufl.cos(np.pi * z))
    source = (1 + x) * np.pi**2 * ufl.cos(np.pi * z)
    walls = {"x_min": Value(exact), "x_max": Value(exact)}
    solution = apfem.solve(apfem.Problem(grid, epsilon=eps, source=source, boundary=walls), scheme)
    x, z = everywhere(grid.cell_centres()).T
    flux = (1 + x) * np.pi * np.sin(np.pi * z)
    assert nodal(solution.parallel_flux) == pytest.approx(flux, abs=0.02)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("scheme", ["multigrid", "fixed-point", "standard", "limit"])
def test_a_floating_problem_has_zero_mean_or_is_refused(scheme, periodic):
    grid = square((12, 4), periodic)
    x, outflow = grid.coordinates[0], fem.Constant(grid.mesh, 2.0)
    boundary, exact = {"x_max": Flux(outflow)}, 1 / 3 - x**2
    problem = apfem.Problem(grid, epsilon=1e-3, source=2, exact=exact, boundary=boundary)
    solver = apfem.Solver(problem, scheme, degree=2)
    assert solver.solve().errors.linf < 1e-7
    outflow.value = 1.999
    with pytest.raises(apfem.InputError, match=r"no solution exists.*0\.001"):
        solver.solve()


def test_sides_that_share_corners_each_get_their_own_flux():
    grid = square((6, 9))
    x, z = grid.coordinates
    problem = apfem.Problem(grid, epsilon=0.1, boundary={"boundary": Value(2 * x + 3 * z)})
    expected = {"x_min": 2, "x_max": -2, "z_min": 30, "z_max": -30}
    assert apfem.solve(problem).boundary_flux == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_short_periodic_axes(cells):
    axes = {"x": apfem.Axis(0, 1, 5)} | dict.fromkeys("yz", apfem.Axis(0, 1, cells, periodic=True))
    grid = apfem.Grid(axes, along="z")
    x, y, z = grid.coordinates
    problem = apfem.Problem(grid, source=x + y * z, boundary={"x_min": Value(0)})
    solution = apfem.solve(problem)
    assert difference(solution.phi, apfem.solve(problem, "standard").phi) < 1e-7
    assert everywhere(Nodes(grid, grid.space(1)).coordinates)[:, 1:].max() < 1
