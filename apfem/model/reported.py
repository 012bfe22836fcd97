"""What a problem knows of its case's `[output]`."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol


class Reported(Protocol):
    fields: Sequence[str]  # quantities that go into its files, and not into those of every problem

    def __call__(self, solution: Any) -> Mapping[str, Any]:
        """The case's own figures."""
