"""Gmsh's MSH format, versions 2.2 and 4.1, text and binary, as plain arrays.

Gmsh's own library needs OpenGL, and meshio drops all but one group of an element, and refuses
binary files with gaps in their node numbers.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apfem.errors import InputError
from apfem.io.text import read_text


class Shape(NamedTuple):
    name: str
    dim: int
    nodes: int
    corners: int


SHAPES = {
    15: Shape("point", 0, 1, 1),
    1: Shape("interval", 1, 2, 2),
    8: Shape("interval", 1, 3, 2),
    2: Shape("triangle", 2, 3, 3),
    9: Shape("triangle", 2, 6, 3),
    3: Shape("quadrilateral", 2, 4, 4),
    10: Shape("quadrilateral", 2, 9, 4),
    4: Shape("tetrahedron", 3, 4, 4),
    11: Shape("tetrahedron", 3, 10, 4),
    5: Shape("hexahedron", 3, 8, 8),
    12: Shape("hexahedron", 3, 27, 8),
}


class Block(NamedTuple):
    """Elements of one shape in the same physical groups, by the file's node numbers."""

    shape: Shape
    groups: tuple[int, ...]
    elements: np.ndarray


class Link(NamedTuple):
    """An entity and the one that it is a periodic copy of. `pairs` has their nodes, in rows."""

    dim: int
    tags: list[int]
    rotation: np.ndarray
    pairs: np.ndarray


type Entity = tuple[int, int]  # its dimension and its number


@dataclass
class Contents:
    numbers: np.ndarray
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # (dimension, number): name
    periodic: list[Link]
    entities: dict[Entity, list[int]]  # the nodes of the periodic ones, with those of their edges

    def places(self, numbers: np.ndarray) -> np.ndarray:
        order = np.argsort(self.numbers)
        return self.points[order[np.searchsorted(self.numbers, numbers, sorter=order)]]


def read_msh(path: Path) -> Contents:
    try:
        return _parse(_bytes(path))
    except InputError:
        raise
    except _FormatError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (ValueError, IndexError, KeyError, OverflowError):
        raise InputError(f"{path.name}: this Gmsh file is truncated or damaged") from None


class _FormatError(Exception):
    pass


def _bytes(path: Path) -> bytes:
    """Text that an editor saved again goes through the reader that knows its encodings."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(11) == b"$MeshFormat":
                return b"$MeshFormat" + file.read()
    return read_text(path).encode()


class _Numbers:
    """The numbers of one section, taken in order."""

    def __init__(self, data: bytes, is_binary: bool) -> None:
        self._data, self._at = data, 0
        self._text = None if is_binary else np.array(data.split(), dtype=float)

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        if count < 0:
            raise ValueError
        if self._text is None:
            values = np.frombuffer(self._data, kind, count, self._at)
            self._at += values.nbytes
        else:
            values = self._text[self._at : self._at + count].reshape(count)
            self._at += count
        return values.astype(np.int64) if kind in ("<i4", "<i8") else values

    def ints(self, count: int) -> list[int]:
        return self.take("<i4", count).tolist()

    def sizes(self, count: int) -> list[int]:
        return self.take("<i8", count).tolist()


def _parse(data: bytes) -> Contents:
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+(\d)\s+(\d+)", data[:10_000])
    if not header:
        raise _FormatError("it is not a Gmsh mesh, which starts with $MeshFormat")
    version, is_binary = float(header[1]), header[2] == b"1"
    if not (2 <= version < 3 or version == 4.1):
        raise _FormatError(f"it has MSH version {version:g}; save it as 4.1 or 2.2")
    if is_binary and (header[3] != b"8" or b"\1\0\0\0" not in data[header.end() :][:6]):
        raise _FormatError("it was written in another machine's binary format; save it as text")

    def section(name: str, required: bool = True) -> bytes:
        start = re.search(rb"\n\$%s[ \t\r]*\n" % name.encode(), data)
        end = data.find(b"$End" + name.encode(), start.end()) if start else -1
        if start and end >= 0:
            return data[start.end() : end]
        if start or required:
            raise _FormatError(f"it is truncated: its section ${name} is missing or has no end")
        return b""

    if section("PartitionedEntities", required=False):
        raise _FormatError("it is partitioned; save it whole, and apfem will partition it")
    rows = re.findall(
        rb"(?m)^ *(\d)[ \t]+(\d+)[ \t]+(.+?)\s*$", section("PhysicalNames", required=False)
    )
    names = {(int(d), int(tag)): _name(text) for d, tag, text in rows}
    links = section("Periodic", required=False)
    periodic = list(_periodic(links, version, is_binary)) if links.strip() else []
    linked = {(link.dim, tag): list[int]() for link in periodic for tag in link.tags}
    if version < 3:
        parametric = section("ParametricNodes", required=False)
        nodes = _nodes_2(parametric or section("Nodes"), is_binary, bool(parametric))
        blocks = _elements_2(section("Elements"), is_binary, linked)
        return Contents(*nodes, blocks, names, periodic, linked)
    entities = section("Entities", required=False)
    groups, bounds = _entities_4(_Numbers(entities, is_binary)) if entities else ({}, {})
    tags, points, inside = _nodes_4(_Numbers(section("Nodes"), is_binary))
    blocks = list(_elements_4(_Numbers(section("Elements"), is_binary), groups))

    def closure(dim: int, tag: int) -> list[int]:
        edges = [node for x in bounds.get((dim, tag), ()) for node in closure(dim - 1, x)]
        return [*inside.get((dim, tag), ()), *edges]

    return Contents(tags, points, blocks, names, periodic, {x: closure(*x) for x in linked})


def _name(text: bytes) -> str:
    try:
        return text.strip(b'"').decode()
    except UnicodeDecodeError:
        return text.strip(b'"').decode("Windows-1252", errors="replace")


def _shape(kind: int) -> Shape:
    if kind not in SHAPES:
        raise _FormatError(
            f"it has elements of Gmsh's type {kind}; apfem reads triangles, quadrilaterals, "
            "tetrahedra and hexahedra, of order 1 or complete order 2"
        )
    return SHAPES[kind]


def _nodes_2(data: bytes, is_binary: bool, is_parametric: bool) -> tuple[np.ndarray, np.ndarray]:
    count, _, data = data.lstrip().partition(b"\n")
    if is_parametric:
        numbers, tags, points = _Numbers(data, is_binary), [], []
        for _ in range(int(count)):
            tags += numbers.ints(1)
            points.append(numbers.take("<f8", 3))
            numbers.take("<f8", numbers.ints(2)[0] % 3)  # a node in a volume has no parameters
        return np.array(tags), np.reshape(points, (-1, 3))
    if is_binary:
        rows = np.frombuffer(data, "<i4, <3f8", int(count))
        return rows["f0"].astype(np.int64), rows["f1"]
    table = np.array(data.split(), dtype=float).reshape(int(count), 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements_2(data: bytes, is_binary: bool, linked: dict[Entity, list[int]]) -> list[Block]:
    """It adds their nodes to the entities that are `linked`."""
    count, _, data = data.lstrip().partition(b"\n")
    flat = np.frombuffer(data, "<i4", len(data) // 4) if is_binary else np.array(data.split(), int)
    numbers, at, left = flat.tolist(), 0, int(count)
    found: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    while left > 0:
        # Binary files have a header for each run of elements, and text repeats it in each.
        kind, run, tags = (
            numbers[at : at + 3] if is_binary else (numbers[at + 1], 1, numbers[at + 2])
        )
        if run < 1 or tags < 0:
            raise ValueError
        at, left, nodes = at + 3, left - run, _shape(kind).nodes
        for _ in range(run):
            at += is_binary
            element = numbers[at + tags : at + tags + nodes]
            found[kind, numbers[at] if tags else 0].append(element)
            if linked and tags > 1:
                linked.get((SHAPES[kind].dim, numbers[at + 1]), []).extend(element)
            at += tags + nodes
    return [
        Block(
            SHAPES[kind], (group,) * bool(group), np.reshape(rows, (len(rows), SHAPES[kind].nodes))
        )
        for (kind, group), rows in found.items()
    ]


def _periodic(data: bytes, version: float, is_binary: bool) -> Iterator[Link]:
    if version < 3:  # always text, with the word Affine or nothing where 4.1 has a count
        data = re.sub(rb"(?m)^([ \t]*\d+[ \t]+\d+[ \t]+\d+)\s*\n(?=\s*\d)", rb"\1 0 ", data)
        data, is_binary = data.replace(b"Affine", b"16"), False
    numbers = _Numbers(data, is_binary)
    for _ in range(*numbers.sizes(1)):
        dim, *tags = numbers.ints(3)
        affine = numbers.take("<f8", *numbers.sizes(1))
        rotation = affine.reshape(4, 4)[:3, :3] if len(affine) else np.eye(3)
        pairs = numbers.take("<i8", 2 * numbers.sizes(1)[0]).reshape(-1, 2)
        yield Link(dim, tags, rotation, pairs)


def _entities_4(numbers: _Numbers) -> tuple[dict, dict]:
    """The physical groups of each, and the numbers of the entities that bound it."""
    groups, bounds = {}, {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (tag,) = numbers.ints(1)
            numbers.take("<f8", 6 if dim else 3)
            groups[dim, tag] = tuple(map(abs, numbers.ints(*numbers.sizes(1))))
            if dim:
                bounds[dim, tag] = tuple(map(abs, numbers.ints(*numbers.sizes(1))))
    return groups, bounds


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray, dict[Entity, np.ndarray]]:
    """Their numbers and places, and the numbers of those inside each entity."""
    tags, points, inside = [], [], {}
    for _ in range(numbers.sizes(4)[0]):
        (dim, entity, is_parametric), (count,) = numbers.ints(3), numbers.sizes(1)
        width = 3 + dim * is_parametric
        tags.append(numbers.take("<i8", count))
        points.append(numbers.take("<f8", count * width).reshape(count, width)[:, :3])
        inside[dim, entity] = tags[-1]
    return np.concatenate(tags), np.concatenate(points), inside


def _elements_4(numbers: _Numbers, groups: dict) -> Iterator[Block]:
    for _ in range(numbers.sizes(4)[0]):
        (dim, entity, kind), (count,) = numbers.ints(3), numbers.sizes(1)
        width = 1 + _shape(kind).nodes
        elements = numbers.take("<i8", count * width).reshape(count, width)[:, 1:]
        yield Block(SHAPES[kind], groups.get((dim, entity), ()), elements)
