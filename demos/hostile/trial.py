"""Give a dimensionless model a mesh, units and offsets, and make it an `apfem.Problem`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import apfem
from hostile.formulas import Field
from hostile.model import Model, Parameters, Sampler, Setup

type Domain = apfem.Grid | apfem.Mesh
type Condition = apfem.Value | apfem.Flux | apfem.Transfer


@dataclass(frozen=True)
class Trial:
    """A problem for `apfem.solve(problem, scheme, degree=degree)`, and its true answers."""

    kind: str
    cell: str
    description: str
    problem: apfem.Problem
    scheme: str
    degree: int
    phi: Callable[[np.ndarray], np.ndarray]  # at an (n, dim) array of points
    probes: dict[str, np.ndarray]
    fluxes: dict[str, float]
    integral: float
    offset: float  # the constant that was added to φ
    accuracy: float  # of the truth, as a share of the range of φ
    is_resolved: bool  # whether its features were drawn wide enough for the mesh


class Units(NamedTuple):
    """A physical coordinate is origin + length x, and the physical φ is offset + amplitude φ."""

    length: Field = 1.0
    conductivity: Field = 1.0
    amplitude: Field = 1.0
    duration: Field = 1.0
    offset: Field = 0.0
    x_origin: Field = 0.0
    y_origin: Field = 0.0


def draw_units(sampler: Sampler, model: Model) -> Units:
    if sampler.chance(0.4):
        return Units()
    length = sampler.log_uniform(1e-4, 1e6)
    amplitude = sampler.log_uniform(1e-6, 1e6)
    # An offset far above the weakest probe would round that probe away.
    weakest = abs(model.truth.phi(*np.transpose(list(model.probes.values())))).min()
    offset = sampler.choice([0, 0, 1]) * sampler.log_uniform(1, 1e3) * amplitude * weakest
    reach = sampler.choice([0, 1, 30]) * length
    return Units(
        length=length,
        conductivity=sampler.log_uniform(1e-8, 1e6),
        amplitude=amplitude,
        duration=sampler.log_uniform(1e-6, 1e4),
        offset=float(offset),
        x_origin=reach * sampler.uniform(-1, 1),
        y_origin=reach * sampler.uniform(-1, 1),
    )


def build(kind: str, sampler: Sampler, model: Model, comm: MPI.Comm) -> Trial:
    setup = sampler.setup
    units = draw_units(sampler, model)
    dim = len(model.box)
    origin = np.array([units.x_origin, units.y_origin, 0])[:dim]
    box = origin[:, None] + units.length * np.array(model.box, dtype=float)
    cells = [model.aspect * sampler.cells, sampler.cells]
    area = np.prod(box[:2, 1] - box[:2, 0])
    depth = 1.0
    if setup.dim == 3:
        layers, depth = _draw_layers(sampler, model, units.length)
        box = np.vstack([box[:2], [0, depth]])
        cells.append(layers)
    if setup.is_grid:
        domain = _grid(setup, box, cells, model.periodic + "z", comm)
    else:
        domain = _mesh(setup, box, cells, comm)

    def phi(points: np.ndarray) -> np.ndarray:
        coordinates = ((np.atleast_2d(points)[:, :dim] - origin) / units.length).T
        return units.offset + units.amplitude * model.truth.phi(*coordinates)

    def physical(point: tuple[float, ...]) -> np.ndarray:
        return np.append(origin + units.length * np.array(point), 0.4 * depth)[: setup.dim]

    flux_unit = units.conductivity * units.amplitude * depth
    integral = units.offset * area + units.amplitude * units.length**2 * model.truth.integral
    return Trial(
        kind=kind,
        cell=setup.cell,
        description=_describe(setup, model, units, cells),
        problem=_problem(domain, model, units),
        scheme=setup.scheme,
        degree=setup.degree,
        phi=phi,
        probes={name: physical(point) for name, point in model.probes.items()},
        fluxes={side: float(flux_unit * flux) for side, flux in model.truth.fluxes.items()},
        integral=float(integral * depth),
        offset=units.offset,
        accuracy=model.accuracy,
        is_resolved=sampler.is_resolved,
    )


def _draw_layers(sampler: Sampler, model: Model, length: float) -> tuple[int, float]:
    """The cells along z, and their whole depth."""
    if len(model.box) == 3:
        return sampler.planes, length * model.box[2][1]
    if sampler.setup.is_traced:
        return sampler.planes, length * sampler.log_uniform(0.5, 5)
    layers = sampler.integer(1, 3 if sampler.setup.is_grid else 2)
    return layers, layers * length * sampler.uniform(0.05, 0.2)


def _describe(setup: Setup, model: Model, units: Units, cells: list[int]) -> str:
    words = [setup.variant, "×".join(map(str, cells)) + " cells"]
    if setup.is_aligned:
        words.append("aligned")
    if model.periodic:
        words.append(f"periodic in {model.periodic}")
    if model.time:
        words.append("until {:.4g} in {} steps".format(*model.time))
    numbers = dict(vars(model.parameters))
    if units != Units():
        numbers |= units._asdict()
    words += [f"{name}={value:.4g}" for name, value in numbers.items()]
    return ", ".join(words)


def _grid(setup: Setup, box: np.ndarray, cells: list[int], periodic: str, comm: MPI.Comm) -> Domain:
    axes = {
        name: apfem.Axis(start, end, count, periodic=name in periodic)
        for name, (start, end), count in zip("xyz", box, cells, strict=False)
    }
    return apfem.Grid(axes, "y" if setup.is_aligned else None, comm=comm)


def _mesh(setup: Setup, box: np.ndarray, cells: list[int], comm: MPI.Comm) -> Domain:
    create = mesh.create_rectangle if setup.dim == 2 else mesh.create_box
    built = create(comm, list(box.T), cells, mesh.CellType[setup.cell])
    facets = {}
    tags = {}
    for axis, end in np.ndindex(setup.dim, 2):

        def is_on_side(x: np.ndarray, axis: int = axis, end: int = end) -> np.ndarray:
            return abs(x[axis] - box[axis, end]) < 1e-6 * np.ptp(box[axis])

        tag = 2 * axis + end + 1
        facets[tag] = mesh.locate_entities_boundary(built, setup.dim - 1, is_on_side)
        tags[f"{'xyz'[axis]}_{('min', 'max')[end]}"] = tag
    return apfem.Mesh(built, facets, tags)


def _problem(domain: Domain, model: Model, units: Units) -> apfem.Problem:
    """Every number is a constant, so that the forms of a set-up compile once."""

    def constants(numbers: dict[str, float]) -> dict[str, fem.Constant]:
        return {name: fem.Constant(domain.mesh, float(value)) for name, value in numbers.items()}

    unit = Units(**constants(units._asdict()))
    p = Parameters(**constants(vars(model.parameters)), t=domain.time / unit.duration)
    origin = [unit.x_origin, unit.y_origin, 0][: len(model.box)]
    point = [(domain.coordinates[i] - start) / unit.length for i, start in enumerate(origin)]
    terms = model.terms(p, *point)
    rate = unit.conductivity / unit.length**2
    arguments: dict[str, Any] = {
        "parallel": unit.conductivity * terms["parallel"],
        "perpendicular": unit.conductivity * terms.get("perpendicular", 1),
        "source": rate * unit.amplitude * terms.get("source", 0),
    }
    if not domain.along:
        arguments["direction"] = terms["direction"]
    if "reaction" in terms:
        arguments["reaction"] = rate * terms["reaction"]
        arguments["source"] += arguments["reaction"] * unit.offset
    if model.time:
        end, steps = model.time
        arguments["capacity"] = rate * unit.duration
        arguments["time"] = apfem.Time(end * units.duration, steps, initial=unit.offset)
    boundary = {side: _scaled(given, unit) for side, given in model.boundary(p, *point).items()}
    return apfem.Problem(domain, boundary=boundary, **arguments)


def _scaled(condition: Condition, unit: Units) -> Condition:
    conductance = unit.conductivity / unit.length
    if isinstance(condition, apfem.Value):
        return apfem.Value(unit.offset + unit.amplitude * condition.value)
    if isinstance(condition, apfem.Flux):
        return apfem.Flux(conductance * unit.amplitude * condition.flux)
    ambient = unit.offset + unit.amplitude * condition.ambient
    return apfem.Transfer(conductance * condition.transfer, ambient)
