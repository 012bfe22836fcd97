"""Where the time goes. A phase inside another is charged to the inner one alone.

The estimate keeps the time of its own solves.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = ("compile", "assemble", "solve", "estimate")

_spent = dict.fromkeys(PHASES, 0.0)
_running: list[str] = []


@contextmanager
def phase(name: str) -> Iterator[None]:
    _running.append("estimate" if "estimate" in _running and name != "compile" else name)
    start = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        _spent[_running.pop()] += elapsed
        if _running:
            _spent[_running[-1]] -= elapsed


class Stopwatch:
    """The seconds of each phase, and in all, since the stopwatch was made."""

    def __init__(self) -> None:
        self._start = self._now()

    def read(self) -> dict[str, float]:
        return {name: now - self._start[name] for name, now in self._now().items()}

    @staticmethod
    def _now() -> dict[str, float]:
        return _spent | {"total": time.perf_counter()}
