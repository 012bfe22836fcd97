"""The finished points of a sweep or a fit, each kept at once, so that a killed one can go on."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from apfem.errors import FolderError
from apfem.io.folder import write_csv
from apfem.io.results import FORMAT_VERSION

JOURNAL, TABLE = "sweep.jsonl", "sweep.csv"

type Entry = dict[str, Any]


class Journal:
    """A line of JSON to each point, in a subfolder until the sweep ends. For one rank alone.

    Lines are only ever added, so a sweep that starts afresh loses none of an earlier one's.
    """

    def __init__(self, results_folder: Path, journal: str = JOURNAL, table: str = TABLE) -> None:
        self.folder = results_folder / f"unfinished-{Path(journal).stem}"
        self._finished = results_folder / journal
        self._journal, self._table = self.folder / journal, self.folder / table
        self._draft = self.folder / f".{table}"

    def require_place(self) -> None:
        is_foreign = self._table.exists() and not self._journal.exists()
        if is_foreign or self.folder.is_file():
            raise FolderError(
                f"{self.folder} is needed for the finished points, but apfem did not write "
                "it. Move it, or choose another folder"
            )

    def unfinished(self) -> list[Entry]:
        """Those of sweeps that did not reach their end."""
        return list(_read(self._journal))

    def finished(self) -> list[Entry]:
        return list(_read(self._finished))

    def add(self, entry: Entry, rows: Sequence[Mapping[str, Any]]) -> None:
        """`rows` are the table so far, for the user to read."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._journal.open("a", encoding="utf-8") as file:
            file.write("\n" + _line(entry))  # a killed run may have left half a line
        write_csv(self._draft, rows)
        self._draft.replace(self._table)

    def remove(self) -> None:
        for path in self._table, self._draft, self._journal:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()


def write_journal(path: Path, entries: Iterable[Entry]) -> None:
    lines = dict.fromkeys(_line(entry) + "\n" for entry in entries)
    path.write_text("".join(lines), encoding="utf-8")


def _line(entry: Entry) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | entry)


def _read(path: Path) -> Iterator[Entry]:
    """A line that is not whole is passed over, and its point is solved again."""
    for line in path.read_bytes().splitlines() if path.is_file() else ():
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            if entry.pop("format_version") <= FORMAT_VERSION:
                yield entry
