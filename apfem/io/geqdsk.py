"""G-EQDSK files of tokamak equilibria."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from freeqdsk import geqdsk

from apfem.errors import InputError
from apfem.io.text import read_text

LARGEST = 2049  # points on a side of the flux table


def read_geqdsk(path: Path) -> tuple[Any, list[str]]:
    """The contents, as `freeqdsk` names them, and what had to be assumed."""
    text = read_text(path).lstrip("\n")
    try:
        if not all(5 < int(n) <= LARGEST for n in text.partition("\n")[0].split()[-2:]):
            raise ValueError
        with warnings.catch_warnings(record=True, action="always") as caught:
            file = geqdsk.read(io.StringIO(text))
        numbers = np.r_[file.psi.ravel(), file.fpol, file.simagx, file.sibdry, file.cpasma]
        if not (np.isfinite(numbers).all() and min(file.rdim, file.zdim, np.ptp(file.psi)) > 0):
            raise ValueError
    except Exception:  # the library raises whatever its parsing runs into
        raise InputError(f"{path.name}: it is not a G-EQDSK file, or it is truncated") from None
    differ = any("duplicated" in str(warning.message) for warning in caught)
    note = "its header's two copies of the axis or edge differ, and the second was used"
    return file, [note] * differ
