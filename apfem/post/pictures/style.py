"""What all pictures of a case share."""

from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import ScalarFormatter

DECADES = 8  # the most that a logarithmic scale shows


class Style(NamedTuple):
    title: str = ""
    label: str = "φ"
    scale: str = "linear"
    time: float | None = None

    def heading(self, subject: str = "") -> str:
        text = ": ".join(plain(part) for part in (self.title, subject or self.label) if part)
        return text if self.time is None else f"{text} at t = {self.time:g}"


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
