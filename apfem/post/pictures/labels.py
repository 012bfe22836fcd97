"""What a plot calls a figure, which a table has under its dotted name."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from apfem.post.pictures.style import Style
from apfem.post.pictures.units import split, times_time, with_unit

MINOR = 0.01  # of the power on all targets
MOST_TARGETS = 6
OF_A_TARGET = re.compile(r"targets\.(.+?)\.((?:eich\.)?[^.]+)")
OF_AN_UNKNOWN = re.compile(r"unknowns\.([^.]+)\.(.+)")
# Only devices have targets, and their lengths are in m.
SIZES = {
    "width": "integral width on the target (m)",
    "width_midplane": "integral width at the midplane (m)",
    "eich.lambda_q": "Eich's λq (m)",
    "eich.S": "Eich's S (m)",
    "peak_distance": "peak's distance from the strike point (m)",
    "wetted_area": "wetted area (m²)",
}
ELECTRIC = {
    "cross_polar_potential": ("cross-polar potential", "V"),
    "joule_heating": ("Joule heating", "W"),
}


def figure_label(name: str, style: Style) -> str:
    """With its unit, if that is known. A target's figure does not name the target."""
    if name in style.labels:
        return style.labels[name]
    if found := OF_A_TARGET.fullmatch(name):
        return _target_label(found[2], style)
    if found := OF_AN_UNKNOWN.fullmatch(name):
        label = unknown_label(found[1], False, style)
        return _value_label(found[2], label) or name
    if name in ELECTRIC:
        unit = "V" if style.label == "φ" else split(style.label)[1]
        return with_unit(ELECTRIC[name][0], ELECTRIC[name][1] if unit == "V" else "")
    if name == "l2":
        return "root-mean-square error"
    return _value_label(name, style.label) or name.removeprefix("integrals.")


def unknown_label(name: str, is_phi: bool, style: Style) -> str:
    """`plot.label` is that of φ, the first unknown. Another may have any unit."""
    if name in style.labels:
        return style.labels[name]
    if name == "phi":
        return style.label
    return with_unit(name, split(style.label)[1] if is_phi else "")


def _value_label(name: str, label: str) -> str:
    """Empty unless the figure is a value of the unknown that has this label."""
    quantity, unit = split(label)
    if name.startswith("probes."):
        return with_unit(f"{quantity} at {name.removeprefix('probes.')}", unit)
    words = {"max": "largest", "min": "least", "separatrix_phi": "separatrix"}
    return f"{words[name]} {label}" if name in words else ""


def _target_label(key: str, style: Style) -> str:
    flux_unit = split(style.flux_label)[1]
    labels = SIZES | {
        "power": with_unit("power", style.total_unit),
        "edge_power": with_unit("power on the edges", style.total_unit),
        "peak": f"peak {style.flux_label}",
        "edge_peak": with_unit("peak on the edges", flux_unit),
        "peak_parallel": with_unit("peak parallel flux", flux_unit),
        "peak_energy": with_unit("peak energy per area", times_time(flux_unit, style.time_unit)),
        "energy": with_unit("energy", times_time(style.total_unit, style.time_unit)),
        "peak_phi": f"peak {style.label}",
    }
    return labels.get(key, key)


def target_of(name: str) -> str:
    """The target that a figure belongs to, in words. Empty for any other figure."""
    found = OF_A_TARGET.fullmatch(name)
    return found[1].replace("_", " ") if found else ""


def main_targets(columns: Mapping[str, ArrayLike]) -> list[str]:
    """The few that take a fair share of the power in some row, the most loaded first."""
    powers = {}
    for name, values in columns.items():
        found = OF_A_TARGET.fullmatch(name)
        if found and found[2] == "power":
            powers[found[1]] = np.abs(np.nan_to_num(values))
    least = MINOR * sum(powers.values())
    main = [name for name, power in powers.items() if (power > least).any()]
    return sorted(main, key=lambda name: -powers[name].sum())[:MOST_TARGETS]
