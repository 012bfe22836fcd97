"""How good a solution is. A driver finds that out, and the solution keeps it."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    phi: float
    flux: float


class Assessment(NamedTuple):
    """`errors` has the estimate at each node, and `detail` what each cell of a mesh cannot hold."""

    warning: str = ""
    estimate: Estimate | None = None
    errors: np.ndarray | None = None
    detail: np.ndarray | None = None
