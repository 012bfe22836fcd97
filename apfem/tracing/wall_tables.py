"""A wall's faces as the arrays that faces.c reads.

A prism is one loop of a body between two neighbouring cuts. Its edges sweep out strips.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from apfem.tracing import kernels
from apfem.tracing.wall_bodies import CAP, Body

TOLERANCE = 1e-10  # of the largest coordinate, and of the period
LAYERS = 96  # of bins in a period, unless the wall is the same at every angle
BINS = 104**2  # in each of them
BINS_IF_EXTRUDED = 400**2


class Faces(NamedTuple):
    """One row to a face. A cap has the first edge of its loop, at one angle twice over."""

    angles: np.ndarray  # [face, cut]
    ends: np.ndarray  # [face, cut, end, (x, y)]
    own_angles: np.ndarray  # [face, cut]
    distances: np.ndarray  # [face, cut, end]
    parts: np.ndarray
    kinds: np.ndarray
    is_mirrored: np.ndarray
    prisms: np.ndarray


class Tables:
    """The faces between the angles 0 and `period`, sorted into bins. Some reach beyond them."""

    def __init__(
        self, bodies: Sequence[Body], period: float, box: np.ndarray, is_y_periodic: bool
    ) -> None:
        self.period = period
        self.tolerance = TOLERANCE * np.abs(box).max()
        self.faces, self._prisms = _faces_and_prisms(bodies, period)
        faces = self.faces
        self._rows = np.c_[faces.angles, faces.ends.reshape(-1, 8)]
        self._labels = np.c_[faces.kinds, faces.prisms].astype(np.int32)
        self._boxes = np.c_[
            np.minimum.reduceat(faces.ends.min(axis=(1, 2)), self._prisms[:, 0]),
            np.maximum.reduceat(faces.ends.max(axis=(1, 2)), self._prisms[:, 0]),
        ]
        is_extruded = all(_is_extruded(body, period) for body in bodies)
        layers, bins = (1, BINS_IF_EXTRUDED) if is_extruded else (LAYERS, BINS)
        size = box[1] - box[0]
        nx = int(np.clip(np.sqrt(bins * size[0] / size[1]), 16, bins / 16))
        self._shape = (layers, nx, bins // nx)
        self._is_y_periodic = is_y_periodic
        self._grid = (*box[0], *(self._shape[1:] / size))
        self._lists: list[np.ndarray | None] = [None] * 5
        self._lists = [*self._prisms_by_layer(), *self._faces_by_bin()]

    def struct(self) -> Any:
        arrays = [self._rows, self._labels, self._prisms, self._boxes, *self._lists]
        scalars = [*self._shape, int(self._is_y_periodic), *self._grid, self.period]
        return kernels.struct("Wall", *arrays, *scalars, self.tolerance, TOLERANCE * self.period)

    def _prisms_by_layer(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.faces.angles[self._prisms[:, 0]].T
        bounds = np.linspace(0, self.period, self._shape[0] + 1)[:, None]
        is_in_layer = (low <= bounds[1:]) & (high >= bounds[:-1])
        return _starts(is_in_layer.sum(axis=1)), is_in_layer.nonzero()[1].astype(np.int32)

    def _faces_by_bin(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        def file(places: np.ndarray, bin_faces: np.ndarray | None) -> None:
            latest = np.full(self._shape, -1, np.int32)
            count = len(self._rows)
            kernels.call("wall_file_faces", self.struct(), count, places, latest, bin_faces)

        counts = np.zeros(self._shape, np.int32)
        file(counts, None)
        starts = _starts(counts)
        bin_faces = np.empty(starts[-1], np.int32)
        file(starts.copy(), bin_faces)
        before = (counts > 0).cumsum(axis=1, dtype=np.int32).cumsum(axis=2, dtype=np.int32)
        return starts, bin_faces, np.pad(before, [(0, 0), (1, 0), (1, 0)])


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.r_[0, counts.cumsum()].astype(np.int32)


def _is_extruded(body: Body, period: float) -> bool:
    return bool(np.ptp(body.angles) >= period and (body.loops == body.loops[0]).all())


def _faces_and_prisms(bodies: Sequence[Body], period: float) -> tuple[Faces, np.ndarray]:
    groups = []
    prisms = []
    face_count = 0
    prism_count = 0
    for body, cuts in _in_period(bodies, period):
        loops, edges = body.kinds.shape
        numbers = np.arange(len(cuts) * loops).reshape(-1, loops)
        strips = _strips(body, cuts, prism_count + numbers)
        first_strips = edges * numbers
        groups.append(strips)
        if body.is_solid and cuts[0] == 0:
            groups.append(_caps(strips, first_strips[0], 0))
        if body.is_solid and cuts[-1] == len(body.angles) - 2:
            groups.append(_caps(strips, first_strips[-1], 1))
        columns = np.broadcast_arrays(face_count + first_strips.ravel(), edges, body.is_solid)
        prisms.append(np.column_stack(columns))
        face_count = sum(len(group.kinds) for group in groups)
        prism_count += numbers.size
    faces = Faces(*map(np.concatenate, zip(*groups, strict=True)))
    return faces, np.concatenate(prisms).astype(np.int32)


def _in_period(bodies: Sequence[Body], period: float) -> Iterator[tuple[Body, np.ndarray]]:
    """Each copy of a body that reaches into the period, and the first cuts of its prisms there."""
    rounding = TOLERANCE * period / 4
    for body in bodies:
        first, last = np.floor(body.angles[[0, -1]] / period).astype(int)
        for turns in range(first, last + 1):
            copy = body.turned(-turns * period)
            reaches_in = (copy.angles[1:] > rounding) & (copy.angles[:-1] < period - rounding)
            if reaches_in.any() and copy.kinds.size:
                yield copy, np.flatnonzero(reaches_in)


def _strips(body: Body, cuts: np.ndarray, prisms: np.ndarray) -> Faces:
    shape = (len(cuts), *body.kinds.shape)

    def rows(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, shape + values.shape[3:]).reshape(-1, *values.shape[3:])

    def at_both_cuts(values: np.ndarray) -> np.ndarray:
        return rows(np.stack([values[cuts], values[cuts + 1]], axis=3))

    return Faces(
        angles=at_both_cuts(body.angles[:, None, None]),
        ends=at_both_cuts(np.stack([body.loops, np.roll(body.loops, -1, axis=2)], axis=3)),
        own_angles=at_both_cuts(body.own_angles[:, None, None]),
        distances=at_both_cuts(body.distances),
        parts=rows(body.parts),
        kinds=rows(body.kinds),
        is_mirrored=rows(np.array(body.is_mirrored)),
        prisms=rows(prisms[:, :, None]),
    )


def _caps(strips: Faces, first_strips: np.ndarray, cut: int) -> Faces:
    columns = [column[first_strips] for column in strips]
    caps = Faces(*(column[:, [cut, cut]] if column.ndim > 1 else column for column in columns))
    return caps._replace(kinds=np.full(len(first_strips), CAP))
