"""VMEC's `wout` files of stellarator equilibria."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apfem.errors import InputError, OptionWarning
from apfem.io.formats.netcdf import UNWRITTEN
from apfem.io.groups import opened

MOST_SURFACES, HIGHEST_MODE = 4096, 64
SUCCESSES = (0, 11)  # of ier_flag
LARGEST_RESIDUAL = 1e-7  # that passes if the run asked for less than it reached
SERIES = {"R": ("rmnc", "rmns"), "Z": ("zmnc", "zmns"), "stream": ("lmnc", "lmns")}
FLAG = "lasym__logical__"
# These are zero with stellarator symmetry. The first three are needed without it.
ASYMMETRIC = ("rmns", "zmnc", "lmnc", "gmns", "bmns", "raxis_cs", "zaxis_cc")


@dataclass(frozen=True)
class Contents:
    """Each series has a row to a surface, and is the real part of Σ c exp(i(mθ − nζ)).

    `stream`, which is λ, and `iota` lie halfway between the surfaces. `flux` is the toroidal one.
    """

    periods: int
    m: np.ndarray
    n: np.ndarray
    R: np.ndarray
    Z: np.ndarray
    stream: np.ndarray
    iota: np.ndarray
    flux: float | None


def read_vmec(path: Path) -> Contents:
    with opened(path) as dataset:
        try:
            return _contents(dataset.variables)
        except InputError as error:
            fault = str(error)
    raise InputError(f"{path.name}: {fault}")


def _contents(variables: Any) -> Contents:
    def read(name: str, *shape: int) -> np.ndarray:
        if name not in variables:
            raise InputError(f"it has no variable '{name}', so it is not a whole wout file of VMEC")
        if variables[name].shape != shape or variables[name].dtype.kind not in "iufb":
            raise InputError(f"its variable '{name}' does not hold numbers of the shape {shape}")
        values = np.array(variables[name].values, dtype=float)
        if not (np.abs(values) < UNWRITTEN["f"] / 10).all():
            raise InputError(f"its variable '{name}' was not written, or is not finite")
        return values

    def number(name: str) -> float:
        return float(read(name)) if name in variables else 0.0

    if (flag := number("ier_flag")) not in SUCCESSES:
        raise InputError(f"VMEC did not converge: its ier_flag is {flag:g}")
    residual = max(map(number, ("fsqr", "fsqz", "fsql")))
    if residual > max(number("ftolv"), LARGEST_RESIDUAL):
        raise InputError(
            f"VMEC did not converge: its force residual is {residual:.1e}, and ftol is "
            f"{number('ftolv'):.1e}"
        )
    shape = variables["rmnc"].shape if "rmnc" in variables else (3, 1)
    surfaces, modes = shape if len(shape) == 2 else (3, 1)
    if not 3 <= surfaces <= MOST_SURFACES or modes > 2 * HIGHEST_MODE * (HIGHEST_MODE + 1):
        raise InputError(f"it must have from 3 to {MOST_SURFACES} surfaces, and fewer modes")

    # The coefficients decide, since a file that was cut down or converted may have lost its flag.
    signs = [name for name in ASYMMETRIC if name in variables and _has_values(variables[name])]
    for name in ASYMMETRIC[:3]:
        if signs and name not in variables:
            raise InputError(
                f"its '{signs[0]}' shows that it lacks stellarator symmetry, but it has no "
                f"variable '{name}'"
            )
    is_asymmetric = bool(signs or number(FLAG))
    if signs and FLAG in variables and not number(FLAG):
        message = f"the wout file's {FLAG} is 0, but its '{signs[0]}' is not zero, and was used"
        warnings.warn(message, OptionWarning, stacklevel=4)

    def part(name: str) -> np.ndarray | float:
        return read(name, surfaces, modes) if is_asymmetric or name not in ASYMMETRIC else 0.0

    R, Z, stream = (np.asarray(part(cos) - 1j * part(sin)) for cos, sin in SERIES.values())
    periods, m, n = read("nfp"), read("xm", modes), read("xn", modes)
    numbers = np.r_[m, n / max(periods, 1), periods]
    if periods < 1 or m.min() < 0 or (numbers % 1).any() or np.abs(numbers).max() > HIGHEST_MODE:
        raise InputError(f"nfp, xm and xn / nfp must be whole numbers up to {HIGHEST_MODE}")
    if len(np.unique(np.c_[m, n], axis=0)) < modes:
        raise InputError("xm and xn list a mode twice")
    flux = read("phi", surfaces) if "phi" in variables else None
    if flux is not None and not np.allclose(flux, np.linspace(0, flux[-1], surfaces), 1e-4, 0):
        raise InputError("its surfaces are not evenly spaced in the toroidal flux")
    iota, edge = read("iotas", surfaces)[1:], None if flux is None else float(flux[-1])
    return Contents(int(periods), m.astype(int), n.astype(int), R, Z, stream[1:], iota, edge)


def _has_values(variable: Any) -> bool:
    """Writers leave an array that they do not use empty, unwritten or zero."""
    if variable.dtype.kind not in "iuf":
        return False
    sizes = np.abs(np.array(variable.values, dtype=float))
    return bool(((sizes > 0) & (sizes < UNWRITTEN["f"] / 10)).any())
