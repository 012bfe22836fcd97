"""Seeded hostile problems, whose answers are known by routes that share no code with apfem.

    trial = draw(seed)
    solution = apfem.solve(trial.problem, trial.scheme, degree=trial.degree)

A kind draws a dimensionless `Model` with its truth, and `trial.py` gives that a mesh and units.
"""

from mpi4py import MPI

import numpy as np

from hostile import conductivities, layers, loads, patches, planes, pulses, slabs, smooth, topology
from hostile.model import Kind, Model, Sampler, traced_setups
from hostile.trial import Trial, build

__all__ = ["KINDS", "TRACED_KINDS", "Trial", "draw", "draw_model"]

KINDS: dict[str, Kind] = {
    "slow_drift": topology.SLOW_DRIFT,
    "two_loads": loads.TWO_LOADS,
    "nearly_closed": topology.NEARLY_CLOSED,
    "thin_barrier": conductivities.THIN_BARRIER,
    "boundary_patch": patches.BOUNDARY_PATCH,
    "smooth": smooth.SMOOTH,
    "rational_surface": topology.RATIONAL_SURFACE,
    "island": topology.ISLAND,
    "thin_layer": layers.THIN_LAYER,
    "jump": conductivities.JUMP,
    "cancelling_source": loads.CANCELLING_SOURCE,
    "narrow_source": loads.NARROW_SOURCE,
    "unequal_loads": loads.UNEQUAL_LOADS,
    "pulse": pulses.PULSE,
    "strong_planes": planes.STRONG_PLANES,
}

# `traced` needs a wall, and a smooth field that is free of divergence and has a part along z.
UNTRACEABLE = "two_loads", "nearly_closed", "island", "strong_planes"
TRACED_KINDS: dict[str, Kind] = {
    **{name: kind.lifted() for name, kind in KINDS.items() if name not in UNTRACEABLE},
    "island": Kind(topology.draw_island, traced_setups(["profile"])),
    "island_chain": slabs.ISLAND_CHAIN,
    "narrow_in_angle": slabs.NARROW_IN_ANGLE,
    "large_pitch": slabs.LARGE_PITCH,
    "drift_to_wall": slabs.DRIFT_TO_WALL,
    "nearly_rational": slabs.NEARLY_RATIONAL,
}


def draw_model(seed: int, traced: bool = False) -> tuple[str, Sampler, Model]:
    """The kind, the sampler and the dimensionless model. Kinds and set-ups come in turn."""
    kinds = TRACED_KINDS if traced else KINDS
    turn, index = divmod(seed, len(kinds))
    name = list(kinds)[index]
    kind = kinds[name]
    sampler = Sampler(np.random.default_rng([index, turn]), kind.setups[turn % len(kind.setups)])
    return name, sampler, kind.model(sampler)


def draw(seed: int, comm: MPI.Comm = MPI.COMM_SELF, traced: bool = False) -> Trial:
    """The same trial for the same seed, on any number of ranks. `traced` has its own series."""
    return build(*draw_model(seed, traced), comm)
