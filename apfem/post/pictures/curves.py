"""Profiles along a line or a side: that of one solution, or those of a sweep over each other."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apfem.post.pictures.panels import (
    UNNAMED,
    Key,
    add_key,
    hues,
    label_panel,
    page,
    save,
    set_scale,
)
from apfem.post.pictures.style import Style, without_offset
from apfem.post.profiles import Profile

FEW = 40  # points of a curve, below which each is marked


def draw_profile(path: Path, name: str, columns: Profile, style: Style) -> None:
    draw_profiles(path, name, [columns], UNNAMED, style)


def draw_profiles(
    path: Path, name: str, profiles: Sequence[Profile], key: Key, style: Style
) -> None:
    """A curve to each, which `key` names."""
    shown = measured_labels(profiles[0], style)
    figure, panels = page(1, len(shown), style.heading(f"{style.quantity} along {name}"))
    choices = {_abscissa(profile) for profile in profiles}
    x = choices.pop() if len(choices) == 1 else "distance"
    colours = hues(len(profiles))
    for panel, (column, label) in zip(panels[0], shown.items(), strict=True):
        for profile, colour in zip(profiles, colours, strict=True):
            _plot(panel, profile[x], profile[column], colour)
        set_scale(panel, style)
        label_panel(panel, "", label)
        panel.set_xlabel(place_label(profiles[0], x, style))
        without_offset(panel.xaxis)
    add_key(figure, key)
    save(figure, path)


def measured_labels(profile: Profile, style: Style) -> dict[str, str]:
    """By their columns."""
    shown = {"phi": style.label}
    if "flux" in profile and "flux" not in profile.position + profile.axes:
        shown["flux"] = style.flux_label
    return shown


def place_label(profile: Profile, column: str, style: Style) -> str:
    """A map's own axes, and labels such as psi_norm, need not be lengths."""
    is_length = column == "distance" or column in (profile.position or profile.axes[:3])
    return style.coordinate(column, is_length and column != "psi_norm")


def _plot(panel: Any, x: np.ndarray, y: np.ndarray, colour: Any) -> None:
    panel.plot(x, y, color=colour, marker="." if len(x) < FEW else None)


def _abscissa(profile: Profile) -> str:
    """The coordinate that alone varies, if one does."""
    noise = 1e-9 * np.ptp(profile["distance"])
    varying = [key for key in profile.position + profile.axes if np.ptp(profile[key]) > noise]
    return varying[0] if len(varying) == 1 else "distance"
