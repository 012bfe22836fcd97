"""Problems with exact solutions. Each comes with the exact totals through some of its sides."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, exp, pi, sin

import apfem

COMM = MPI.COMM_SELF


def box(cells, kind="grid", dim=2, along=None):
    """The unit square or cube, as a grid or as a mesh of some cell type."""
    names = "xyz"[:dim]
    if kind == "grid":
        counts = np.broadcast_to(cells, dim).tolist()
        axes = {name: apfem.Axis(0, 1, n) for name, n in zip(names, counts, strict=True)}
        return apfem.Grid(axes, along, comm=COMM)
    make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    built = make(COMM, *[cells] * dim, mesh.CellType[kind])
    ends = [(axis, end) for axis in range(dim) for end in (0, 1)]
    sides = {
        tag: mesh.locate_entities_boundary(
            built, dim - 1, lambda x, i=i, at=at: abs(x[i] - at) < 1e-9
        )
        for tag, (i, at) in enumerate(ends)
    }
    labels = {f"{names[i]}_{('min', 'max')[at]}": tag for tag, (i, at) in enumerate(ends)}
    return apfem.Mesh(built, sides, labels)


def held(domain, exact, *sides, **terms):
    """With the exact values on these sides, and a field along y unless it has another."""
    if not domain.along:
        terms.setdefault("direction", [0, 1, 0][: len(domain.names)])
    boundary = {side: apfem.Value(exact) for side in sides}
    return apfem.Problem(domain, exact=exact, boundary=boundary, **terms)


def constants(domain, *values):
    return [fem.Constant(domain.mesh, float(value)) for value in values]


def paper(cells, epsilon, dim=2):
    return apfem.gallery.paper(cells, epsilon, dim, COMM), {}


def layer(cells, width, epsilon=1e-12, kind="grid", dim=2):
    """A loss confines φ to a layer at a wall."""
    domain = box(cells, kind, dim, "y" if kind == "grid" else None)
    (d,), x = constants(domain, width), domain.coordinates[0]
    problem = held(domain, exp(-x / d), "x_min", "x_max", epsilon=epsilon, reaction=1 / d**2)
    return problem, {"x_min": -1 / width, "x_max": np.exp(-1 / width) / width}


def scrape_off(cells, epsilon):
    """Heat from a wall runs along the lines to two plates, within √ε of that wall."""
    domain = box(cells, along="y")
    (k,), (x, y) = constants(domain, pi / epsilon**0.5), domain.coordinates
    problem = held(domain, exp(-k * x) * sin(pi * y), *domain.sides, epsilon=epsilon)
    return problem, {"x_min": -2 / epsilon**0.5}


def front(cells, width, kind="grid"):
    """A step of φ inside the domain, which Gauss points can miss."""
    domain = box(cells, kind, along="y" if kind == "grid" else None)
    (d,), (x, _) = constants(domain, width), domain.coordinates
    exact = ufl.tanh((x - 0.37) / d) + x * x
    return held(domain, exact, "x_min", "x_max", epsilon=1e-12, source="manufactured"), {}


def corner(cells, kind="grid"):
    """A value on one half of a side, and no flux through the other, make φ go as √r."""
    domain = box(cells, kind, along="y" if kind == "grid" else None)
    x, y = domain.coordinates
    exact = ufl.sqrt(ufl.max_value(ufl.sqrt((x - 0.5) ** 2 + y**2) - (x - 0.5), 0))
    problem = held(domain, exact, "x_min", "x_max", "y_max")
    problem.boundary = {
        **problem.boundary,
        "y_min": apfem.Transfer(ufl.conditional(x > 0.5, 1e12, 0)),
    }
    return problem, {}


def on_surfaces(domain, psi, profile, *sides, guide=()):
    """φ is a function of the flux ψ, and so constant along the field."""
    terms = {"direction": [psi.dx(1), -psi.dx(0), *guide], "source": "manufactured"}
    return held(domain, profile(psi), *sides, epsilon=1e-10, **terms), {}


def curved(cells, waves=1, kind="grid", dim=2):
    domain = box(cells, kind, dim)
    (m,), (x, y, *_) = constants(domain, waves), domain.coordinates
    psi = pi * y + 2 * (y * y - y) * cos(m * pi * x)
    return on_surfaces(domain, psi, sin, "y_min", "y_max", guide=[0] * (dim - 2))


def island(cells, kink=0, kind="grid"):
    """With a `kink`, φ is flat inside the separatrix."""
    domain = box(cells, kind)
    (share,), (x, y) = constants(domain, kink), domain.coordinates
    psi = (y - 0.5) ** 2 / 2 + 0.05 * sin(pi * y) ** 2 * cos(2 * pi * x)

    def profile(psi):
        return (1 - share) * sin(10 * (psi - 1 / 8)) + share * ufl.max_value(psi - 0.05, 0)

    return on_surfaces(domain, psi, profile, "y_min", "y_max")


def closed(cells, ratio, kind="grid"):
    """Sovinec's test."""
    domain = box(cells, kind)
    x, y = domain.coordinates
    psi = sin(pi * x) * sin(pi * y)
    terms = {"direction": [psi.dx(1), -psi.dx(0)], "parallel": ratio, "source": 2 * pi**2 * psi}
    return held(domain, psi, *domain.sides, **terms), dict.fromkeys(domain.sides, 2.0)


def strip(cells):
    """A tilted strip that conducts a million times better, and whose edges cut the cells."""
    domain = box(cells)
    x, y = domain.coordinates
    parallel = ufl.conditional(abs(x - 0.35 - 0.3 * y) < 0.1, 1e6, 1)
    problem = held(domain, y, "y_min", "y_max", direction=[0.3, 1], parallel=parallel)
    return problem, {"y_min": 1 + 0.2 * (1e6 - 1) / 1.09}


def spitzer(cells, target):
    """Lines that are heated evenly, and conduct as φ^(5/2) to a target."""
    domain = box([2, cells], along="y")
    (cold,), (_, y) = constants(domain, target), domain.coordinates
    exact = (cold**3.5 + y * (2 - y)) ** (2 / 7)
    terms = {"parallel": 3.5 * domain.unknown**2.5, "perpendicular": 1e-12, "source": 2}
    return held(domain, exact, "y_min", **terms), {"y_min": 2.0}


def cylinder(cells, order):
    """A harmonic in a ring, on polar axes."""
    axes = {"r": apfem.Axis(1, 2, cells), "a": apfem.Axis(0, 2 * pi, 4 * cells, periodic=True)}
    domain = apfem.Grid(axes, "a", map=apfem.Cylinder(), comm=COMM)
    (m,), (r, angle) = constants(domain, order), domain.coordinates
    problem = held(domain, r**-m * cos(m * angle) + ufl.ln(r), "r_min", "r_max")
    return problem, {"r_min": 2 * pi, "r_max": -2 * pi}


def decay(cells, steps, end):
    domain = box([cells, 2], along="y")
    exact = sin(pi * domain.coordinates[0]) * exp(-(pi**2) * domain.time)
    problem = held(domain, exact, "x_min", "x_max", epsilon=1e-12, time=apfem.Time(end, steps))
    return problem, {"x_min": pi * np.exp(-(pi**2) * end)}


def pulse(steps, width):
    """Heat that is put in early, and stays."""
    domain = box([16, 2], along="y")
    (w,), t, shape = constants(domain, width), domain.time, cos(pi * domain.coordinates[0])
    exact = shape * (1 + ufl.erf((t - 0.21) / w)) / 2
    source = shape * exp(-(((t - 0.21) / w) ** 2)) / (w * pi**0.5)
    terms = {"perpendicular": 1e-9, "source": source + 1e-9 * pi**2 * exact}
    return held(domain, exact + shape, time=apfem.Time(1, steps), **terms), {}
