"""MAKEGRID's `mgrid` files, which tabulate the field of each group of coils over one period."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apfem.errors import InputError
from apfem.io.formats.netcdf import UNWRITTEN
from apfem.io.groups import Variable, opened


class Mgrid(NamedTuple):
    """A file's header. `box` is [[R0, Z0], [R1, Z1]], and `shape` counts R, Z and the angles.

    A scaled file has the field of 1 A in each group, and a raw one that of its coil file.
    Either holds the whole period, whether or not it was made with stellarator symmetry.
    """

    path: Path
    box: np.ndarray
    shape: tuple[int, int, int]
    periods: int
    groups: int
    is_scaled: bool

    def field(self, currents: Sequence[float]) -> np.ndarray:
        """The sum of the groups, as an array [R, Z, angle, (B_R, B_Z, B_φ)].

        It is NaN where the file has no value, as on a coil.
        """
        B = np.zeros((*self.shape, 3))
        with opened(self.path) as root:
            for group in np.flatnonzero(currents).tolist():
                for i, name in enumerate(_components(group)):
                    values = root.variables[name].values.T
                    is_written = np.abs(values) < UNWRITTEN["f"] / 10
                    B[..., i] += currents[group] * np.where(is_written, values, np.nan)
        return B


def read_mgrid(path: Path) -> Mgrid:
    with opened(path) as root:
        try:
            return _header(path, root.variables)
        except InputError as error:
            fault = str(error)
    raise InputError(f"{path.name}: {fault}")


def _header(path: Path, variables: dict[str, Variable]) -> Mgrid:
    def find(name: str, *shape: int) -> Variable:
        if name not in variables:
            raise InputError(f"it has no variable '{name}', so it is not a whole mgrid file")
        found = variables[name]
        if found.dtype.kind not in "iuf" or found.shape != shape:
            raise InputError(f"its variable '{name}' does not hold numbers of the shape {shape}")
        return found

    def count(name: str, least: int) -> int:
        value = find(name).values.item()
        if not least <= value < 2**31:
            raise InputError(f"its '{name}' is {value}, and must be at least {least}")
        return int(value)

    shape = count("ir", 4), count("jz", 4), count("kp", 1)
    box = np.array([[find(x + end).values.item() for x in "rz"] for end in ("min", "max")], float)
    if not (np.isfinite(box).all() and (box[0] < box[1]).all() and box[0, 0] >= 0):
        raise InputError("it must have 0 ≤ rmin < rmax, and zmin < zmax")
    groups = count("nextcur", 1)
    for group in range(groups):
        for name in _components(group):
            find(name, *shape[::-1])
    mode = variables["mgrid_mode"].values.tobytes() if "mgrid_mode" in variables else b""
    return Mgrid(path, box, shape, count("nfp", 1), groups, mode.upper().startswith(b"S"))


def _components(group: int) -> list[str]:
    return [f"b{along}_{group + 1:03d}" for along in "rzp"]
