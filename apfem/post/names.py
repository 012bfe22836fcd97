"""Names in results, where the user's meet each other and ours. None ever replaces another."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

PLAIN_LENGTH = 60
MOST_BYTES = 247  # of NetCDF's 255, which leaves room for an ending


class Names:
    """Those of one dataset or table. Names that have the same `form` count as the same."""

    def __init__(self, taken: Iterable[str] = (), form: Callable[[str], str] = str) -> None:
        self._taken, self._form = set(map(form, taken)), form

    def claim(self, name: str) -> str:
        """The name itself if it is free, or else with _, _2, _3 and so on after it."""
        endings = itertools.chain(["", "_"], (f"_{number}" for number in itertools.count(2)))
        free = next(name + x for x in endings if self._form(name + x) not in self._taken)
        self._taken.add(self._form(free))
        return free

    def claim_all(self, names: Sequence[str], spelling: Callable[[str], str] = str) -> list[str]:
        """Each in its spelling. Those that would share one stay as they are, if NetCDF allows."""
        counts = Counter(map(spelling, names))
        wishes = [
            name if counts[spelling(name)] > 1 and _is_legal(name) else spelling(name)
            for name in names
        ]
        # Names that need no change go first, and endings are added last, so that no stand-in
        # takes another's place.
        claimed = {}
        for i in sorted(range(len(names)), key=lambda i: wishes[i] != names[i]):
            if self._form(wishes[i]) not in self._taken:
                claimed[i] = self.claim(wishes[i])
        return [claimed[i] if i in claimed else self.claim(x) for i, x in enumerate(wishes)]


def plain(name: str) -> str:
    """Short, and of letters, digits and _, so that Python can read it as an attribute."""
    return re.sub(r"\W", "_", name)[:PLAIN_LENGTH]


def for_netcdf(names: Sequence[str]) -> list[str]:
    """As they are, unless NetCDF refuses one or cannot tell it from another."""
    return [_normal(name) for name in Names(form=_normal).claim_all(names, _legal)]


def _legal(name: str) -> str:
    if _is_legal(name):
        return name
    return plain(_normal(name)) or "_"


def _is_legal(name: str) -> bool:
    if not re.fullmatch(r"\w[^/\x00-\x1f\x7f\ud800-\udfff]*(?<! )", name):
        return False
    return max(len(x.encode()) for x in (name, _normal(name))) <= MOST_BYTES


def _normal(name: str) -> str:
    """The form in which NetCDF stores and compares names."""
    return unicodedata.normalize("NFC", name)
