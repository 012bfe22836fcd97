"""The keys of `[plot]`. They change no number."""

# ruff: noqa: RUF012 - pydantic copies a mutable default

from typing import Literal

from apfem.case.validation import Section


class PlotKeys(Section):
    compare: str | None = None
    label: str = "φ"
    flux_label: str = "outward flux per area"
    labels: dict[str, str] = {}
    length_unit: str = ""
    time_unit: str = ""
    scale: Literal["linear", "log"] = "linear"
