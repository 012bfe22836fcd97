"""The profiles of a sweep's point, in a form that a line of its journal can hold."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apfem.case.outputs import Outputs
from apfem.devices.targets import Columns
from apfem.post.profiles import Profile
from apfem.post.solution import Solution
from apfem.runs.styling import edge_of

FLOAT = "<f8"  # the same on any machine that resumes


class KeptProfiles(NamedTuple):
    """`by_stem` has each profile with its name. `targets` has those with a separatrix.

    `tables` are the midplane and the surfaces, by their stems, and `edge` is their last closed one.
    """

    by_stem: dict[str, tuple[str, Profile]]
    targets: dict[str, Columns]
    tables: dict[str, Columns]
    edge: float


def packed_profiles(solution: Solution, outputs: Outputs) -> dict[str, Any]:
    """All ranks call this. They are whole on the first."""
    by_stem = {
        stem: {
            "name": name,
            "position": profile.position,
            "axes": profile.axes,
            "columns": _packed(profile),
        }
        for stem, name, profile in outputs.profiles(solution)
    }
    targets = {
        name: _packed(target.profile)
        for name, target in outputs.targets(solution).items()
        if {"distance", "midplane_distance"} & set(target.profile)
    }
    found = outputs.tables(solution)
    tables = {Path(name).stem: _packed(columns) for name, columns in found.items()}
    edge = edge_of(solution.domain)
    return {"by_stem": by_stem, "targets": targets, "tables": tables, "edge": edge}


def unpacked_profiles(packed: Mapping[str, Any]) -> KeptProfiles:
    by_stem = {}
    for stem, kept in packed["by_stem"].items():
        columns = _unpacked(kept["columns"])
        profile = Profile({}, {}, columns)
        profile.position = kept["position"]
        profile.axes = kept["axes"]
        profile.is_curve = "distance" in set(columns) - {*profile.position, *profile.axes}
        by_stem[stem] = kept["name"], profile
    targets = {name: _unpacked(texts) for name, texts in packed["targets"].items()}
    tables = {stem: _unpacked(texts) for stem, texts in packed["tables"].items()}
    return KeptProfiles(by_stem, targets, tables, packed["edge"])


def _packed(columns: Columns) -> dict[str, str]:
    return {key: base64.b64encode(x.astype(FLOAT).tobytes()).decode() for key, x in columns.items()}


def _unpacked(texts: Mapping[str, str]) -> Columns:
    return {key: np.frombuffer(base64.b64decode(text), FLOAT) for key, text in texts.items()}
