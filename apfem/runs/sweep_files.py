"""The profiles and the pictures of a finished sweep. The first rank alone makes them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from apfem.case.case import Case
from apfem.case.wall_targets import has_targets
from apfem.devices.targets import Columns
from apfem.errors import InputError, OptionWarning, suggestion
from apfem.io.folder import write_csv
from apfem.post.names import Names
from apfem.runs.kept_profiles import KeptProfiles, unpacked_profiles
from apfem.runs.points import Point, refining_keys, table
from apfem.runs.styling import style_of

PICTURE = "sweep.png"
PREFIX = "sweep_"  # so that a solve and a sweep can share a folder
TARGETS = "targets"


def checked_figures(figures: Iterable[str], is_drawn: bool) -> list[str]:
    is_list = isinstance(figures, Iterable) and not isinstance(figures, str)
    names = list(figures) if is_list else []
    if not is_list or not all(isinstance(name, str) for name in names):
        raise InputError(f'figures: expected a list of columns, as in ["max"], not {figures!r:.60}')
    if names and not is_drawn:
        raise InputError("--figure: nothing is drawn with --no-plot, or without a folder")
    return list(dict.fromkeys(names))


def file_names(case: Case, plot: bool) -> list[str]:
    """All that `SweepFiles` may write for points like this case."""
    stems = case.outputs.stems + [Path(name).stem for name in case.outputs.table_names]
    if case.keys.field.geqdsk and has_targets(case.domain):
        stems.append(TARGETS)
    names = [f"{PREFIX}{stem}.csv" for stem in stems]
    pictures = [PICTURE, *(f"{PREFIX}{stem}.png" for stem in stems)]
    return names + pictures if plot else names


class SweepFiles:
    """`first` is the case whose `[plot]` labels the pictures."""

    def __init__(self, points: list[Point], first: Case, title: str) -> None:
        self._points = points
        self._first = first
        self._title = title

    @cached_property
    def _kept(self) -> list[tuple[Point, KeptProfiles]]:
        solved = [point for point in self._points if point.is_solved]
        return [(point, unpacked_profiles(point.profiles)) for point in solved if point.profiles]

    @cached_property
    def _stems(self) -> list[str]:
        return list(dict.fromkeys(stem for _, kept in self._kept for stem in kept.by_stem))

    @cached_property
    def _tables(self) -> list[str]:
        return list(dict.fromkeys(stem for _, kept in self._kept for stem in kept.tables))

    def write(self, folder: Path) -> None:
        for stem in self._stems:
            parts = [(p.values, x.by_stem[stem][1]) for p, x in self._kept if stem in x.by_stem]
            _write_stacked(folder / f"{PREFIX}{stem}.csv", parts)
        for stem in self._tables:
            tables = [(p.values, x.tables[stem]) for p, x in self._kept if stem in x.tables]
            _write_stacked(folder / f"{PREFIX}{stem}.csv", tables)
        targets = [
            (point.values | {"target": name}, columns)
            for point, kept in self._kept
            for name, columns in kept.targets.items()
        ]
        if targets:
            _write_stacked(folder / f"{PREFIX}{TARGETS}.csv", targets)
        missing = sum(point.is_solved for point in self._points) - len(self._kept)
        if missing and file_names(self._first, plot=False):
            warnings.warn(
                f"--resume: an earlier release kept {missing} of the points, without their "
                "profiles. To get those too, leave out --resume",
                OptionWarning,
                stacklevel=2,
            )

    def draw(self, folder: Path, figures: Sequence[str]) -> None:
        from apfem.post.pictures.curves import draw_profiles  # Matplotlib is slow to load
        from apfem.post.pictures.sweeps import draw_sweep, key_of
        from apfem.post.pictures.targets import draw_swept_targets
        from apfem.post.pictures.upstream import draw_upstream

        style = style_of(self._first.outputs, self._first.domain)._replace(title=self._title)
        rows = table(self._points)
        varied = list(self._points[0].values)
        known = _plottable(figures, rows)
        draw_sweep(folder / PICTURE, rows, varied, refining_keys(self._points), style, known)
        for stem in self._stems:
            having = [(point, kept) for point, kept in self._kept if stem in kept.by_stem]
            names, profiles = zip(*(kept.by_stem[stem] for _, kept in having), strict=True)
            if all(profile.is_curve for profile in profiles):
                key = key_of([point.values for point, _ in having], varied, style)
                draw_profiles(folder / f"{PREFIX}{stem}.png", names[0], profiles, key, style)
        for stem in self._tables:
            having = [(point, kept) for point, kept in self._kept if stem in kept.tables]
            key = key_of([point.values for point, _ in having], varied, style)
            tables = [kept.tables[stem] for _, kept in having]
            edges = [kept.edge for _, kept in having]
            draw_upstream(folder / f"{PREFIX}{stem}.png", tables, edges, style, key)
        found = sorted({name for _, kept in self._kept for name in kept.targets})
        targets = {name: [kept.targets.get(name, {}) for _, kept in self._kept] for name in found}
        if targets:
            key = key_of([point.values for point, _ in self._kept], varied, style)
            draw_swept_targets(folder / f"{PREFIX}{TARGETS}.png", targets, key, style)


def _plottable(figures: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Columns are known only once the points are solved, which an error would throw away."""
    numeric = [
        column
        for column in rows[0]
        if all(isinstance(row[column], int | float | None) for row in rows)
    ]
    for name in figures:
        if name not in numeric:
            warnings.warn(
                f"--figure: sweep.csv has no column of numbers named '{name}', so that is not "
                f"plotted. With --resume you can plot another without solving again; "
                f"{suggestion(name, numeric)}",
                OptionWarning,
                stacklevel=2,
            )
    return [name for name in figures if name in numeric]


def _write_stacked(path: Path, parts: Sequence[tuple[Mapping[str, Any], Columns]]) -> None:
    """One profile after another. Each row starts with the values that say whose it is."""
    columns = list(dict.fromkeys(name for _, profile in parts for name in profile))
    owners = Names(columns).claim_all(list(parts[0][0]))
    for number, (values, profile) in enumerate(parts):
        first = dict(zip(owners, values.values(), strict=True)) | dict.fromkeys(columns, "")
        write_csv(path, [first | row for row in _rows(profile)], append=number > 0)


def _rows(columns: Columns) -> Iterator[dict[str, float]]:
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))
