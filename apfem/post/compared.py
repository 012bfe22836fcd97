"""Measurements beside what a solution gives for them."""

from typing import NamedTuple

import numpy as np


class Compared(NamedTuple):
    """One set of measurements beside a solution.

    Its `kind` is points, target, magnetometer or figures, and its `subject` the unknown, the target
    or the component. `curve` is the whole profile of a target.
    """

    key: str
    kind: str
    subject: str
    position: dict[str, np.ndarray]
    value: np.ndarray
    error: np.ndarray
    model: np.ndarray
    curve: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def residuals(self) -> np.ndarray:
        return (self.model - self.value) / self.error
