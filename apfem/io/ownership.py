"""Which files in a folder apfem wrote. It removes or replaces no others.

A finished run lists its files, each with a digest, in its JSON index.
"""

import hashlib
import json
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

SUMMARY, SWEEP = "summary.json", "sweep.json"
SERIES, HISTORY, CHECKPOINT = "solution.vtkhdf", "history.csv", "checkpoint.h5"
LINES = "field_lines.npz"  # of a trace
HEADING = b"step,time,integral,min,max"  # of a history
SAMPLE = 2**20  # bytes that a digest takes from each end of a file


def digest(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(SAMPLE)
        file.seek(max(size - SAMPLE, len(head)))
        return f"{size}:{hashlib.sha256(head + file.read()).hexdigest()[:16]}"


def finished(folder: Path, index: str, inputs: Collection[Path] = ()) -> set[str]:
    """Those of a finished run that are as it left them, or that the next run reads and saves."""
    present = {path.name: path for path in folder.glob("*") if path.is_file()}
    content = _index(folder / index)
    if not isinstance(listed := content.get("files"), dict):
        return _unlisted(folder, index, content) & set(present)
    return {index} | {
        name
        for name, path in present.items()
        if name in listed and (listed[name] == digest(path) or any(map(path.samefile, inputs)))
    }


def unfinished(folder: Path) -> set[str]:
    """Those of a transient run that did not reach its end."""
    names = {CHECKPOINT} if checkpoint_attributes(folder / CHECKPOINT) else set()
    heading = head_of(folder / HISTORY, len(HEADING))
    # Beside a checkpoint, it may have been cut short.
    is_own = HEADING.startswith(heading) if names else heading == HEADING
    if is_own and (names or not _index(folder / SUMMARY)):
        names |= {name for name in (SERIES, HISTORY) if (folder / name).is_file()}
    return names


def checkpoint_attributes(path: Path) -> dict[str, Any]:
    """Nothing, unless it is one of apfem's."""
    if path.is_file():
        with suppress(OSError), h5py.File(path, "r", locking=False) as file:
            if {"format_version", "case", "step"} <= set(file.attrs):
                return dict(file.attrs)
    return {}


def _index(path: Path) -> dict[str, Any]:
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        content = json.loads(head_of(path))
        if content["format_version"] and content["versions"]["apfem"]:
            return content
    return {}


def _unlisted(folder: Path, index: str, summary: dict[str, Any]) -> set[str]:
    """Results of format 1 need not list their files, which are then known by their contents."""
    if index == SWEEP and re.match(rb".*,status,.*,message\r?\n", head_of(folder / "sweep.csv")):
        names, case, picture = {"sweep.csv"}, "swept", "sweep.png"
    elif summary:
        names, case, picture = {index, "solution.npz", SERIES}, "solved", "solution.png"
    else:
        return set()
    if "steps" in summary and head_of(folder / HISTORY).startswith(b"step,time,"):
        names.add(HISTORY)
    if b"Matplotlib" in head_of(folder / picture)[:200]:
        names.add(picture)
    text = head_of(folder / f"{case}.toml").decode(errors="replace")
    return names | {f"{case}.toml", *re.findall(rf'"({case}-[0-9]+-[^"]*)"', text)}


def head_of(path: Path, size: int = SAMPLE) -> bytes:
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return file.read(size)
    return b""
