"""The names of the files that a case's lines, sides and maps go into."""

import re
import unicodedata
from collections.abc import Collection

from apfem.errors import InputError

LONGEST_NAME = 50


def stems(kind: str, names: Collection[str]) -> list[str]:
    """Some file systems tell neither letter case nor the forms of Unicode apart."""
    owners: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFD", stem(kind, name)).casefold()
        other = owners.setdefault(folded, name)
        if other != name:
            raise InputError(
                f"output.{kind}s: {other!r} and {name!r} would both be saved as "
                f"{stem(kind, name)}.csv; rename one"
            )
    return [stem(kind, name) for name in names]


def stem(kind: str, name: str) -> str:
    """A name that any file system takes, and that names no other folder."""
    return f"{kind}_{re.sub(r'[^\w +.-]|\.(?=\.)', '_', name)[:LONGEST_NAME]}"
