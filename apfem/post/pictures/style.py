"""What all pictures of a case share."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import ScalarFormatter

from apfem.post.pictures.units import prefixed, split, with_unit

DECADES = 8  # the most that a logarithmic scale shows


class Style(NamedTuple):
    """`labels` are the user's, by the names of unknowns, figures and keys.

    `total_unit` is that of a flux through a whole side. A unit that is not known is empty.
    `date` is that at t = 0.
    """

    title: str = ""
    label: str = "φ"
    scale: str = "linear"
    time: float | None = None
    flux_label: str = "outward flux per area"
    length_unit: str = ""
    time_unit: str = ""
    total_unit: str = ""
    labels: Mapping[str, str] = MappingProxyType({})
    date: datetime | None = None

    @property
    def quantity(self) -> str:
        """What φ is, without its unit."""
        return split(self.label)[0]

    def heading(self, subject: str = "") -> str:
        text = ": ".join(plain(part) for part in (self.title, subject or self.quantity) if part)
        if self.time is None:
            return text
        return f"{text}, {self.moment}" if self.date else f"{text} at {self.moment}"

    @property
    def moment(self) -> str:
        """The `time`, in words."""
        assert self.time is not None
        if self.date:
            date = self.date + timedelta(seconds=round(self.time))
            return f"{date:%Y-%m-%d %H:%M:%S} UT".replace(":00 UT", " UT")
        unit, factor = prefixed(self.time_unit, abs(self.time))
        return f"t = {self.time / factor:g} {plain(unit)}".rstrip()

    def length(self, name: str) -> str:
        """The label of a position or a distance."""
        return plain(with_unit(name, self.length_unit))

    def coordinate(self, name: str, is_length: bool) -> str:
        """The label of an axis, which may be an angle, and which the user may have labelled."""
        if name in self.labels:
            return plain(self.labels[name])
        return self.length(name) if is_length else plain(name)


def plain(text: object) -> str:
    """Matplotlib would take what lies between dollar signs for TeX."""
    return str(text)[:80].replace("$", r"\$")


class _Numbers(ScalarFormatter):
    """Only the common power of ten is typeset as mathematics, which is slow."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")


def without_offset(axis: Axis) -> None:
    """Each tick shows its whole value. A range that is only rounding is widened to be flat."""
    if isinstance(axis.get_major_formatter(), ScalarFormatter):
        axis.set_major_formatter(formatter := _Numbers(useOffset=False, useMathText=True))
        formatter.set_powerlimits((-3, 5))
        low, high = axis.get_data_interval()
        if np.isfinite(high - low) and 0 < high - low < 1e-7 * abs(high):
            axis.set_view_interval(low - 1e-6 * abs(high), high + 1e-6 * abs(high), ignore=True)


def label_axis(axis: Axis, label: str) -> None:
    """Once its range is set. On a linear scale, an SI unit gets the prefix that suits that."""
    without_offset(axis)
    name, unit = split(label)
    scaled, factor = prefixed(unit, np.abs(axis.get_view_interval()).max())
    if factor != 1 and isinstance(axis.get_major_formatter(), ScalarFormatter):
        axis.set_major_formatter(lambda x, _: tick_text(x / factor))
        label = with_unit(name, scaled)
    axis.set_label_text(plain(label))


def tick_text(x: float) -> str:
    return f"{round(x, 12):z.10g}".replace("-", "−")
