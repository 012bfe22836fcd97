"""What a run keeps of its case."""

import hashlib
import json
import re
import shutil
from pathlib import Path

import tomli_w

from apfem.case.case import Case
from apfem.case.document import changed
from apfem.io import ownership
from apfem.io.text import printable
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

LARGEST_COPY, LONGEST_NAME = 2**28, 240  # bytes


def record_names(case: Case, stem: str = "solved") -> list[str]:
    return [f"{stem}.toml", *_copies(case, stem).values()]


def _copies(case: Case, stem: str) -> dict[str, str]:
    copies = {}
    for i, (key, path) in enumerate(case.files.items()):
        if not _is_huge(key, path):
            name = re.sub(rf"^{stem}-[0-9]+-", "", path.name)
            ending = name.encode()[-LONGEST_NAME:].decode(errors="ignore")
            copies[key] = f"{stem}-{i}-{ending}"
    return copies


def _is_huge(key: str, path: Path) -> bool:
    """A model's output, of which a case may use a small part."""
    return key.startswith("table") and path.stat().st_size > LARGEST_COPY


def write_case(folder: Path, case: Case, stem: str = "solved") -> None:
    """The case with its changes made, and with copies of its data, so that it runs again as is.

    A record that is there already stays.
    """

    def write() -> None:
        if (folder / f"{stem}.toml").exists():
            return
        copies = _copies(case, stem)
        for key, name in copies.items():
            shutil.copyfile(case.files[key], folder / name)
        places = {key: printable(str(path.absolute())) for key, path in case.files.items()}
        places |= {key: printable(str(path.absolute())) for key, (path, _) in case.starts.items()}
        text = tomli_w.dumps(changed(case.document, places | copies))
        (folder / f"{stem}.toml").write_text(text, encoding="utf-8")

    on_root(case.comm, write)


def fingerprint(case: Case, initial: Solution) -> str:
    """Of all that decides the answer. How hard the solver tries may change between runs."""

    def digest() -> str:
        document = {k: v for k, v in case.document.items() if k not in ("solver", "plot")}
        parts: list[object] = [document, initial.degree]
        if case.keys.solver.accuracy and (time := initial.problem.time):
            parts += [initial.nodes, time.tolerance]  # as the refinement has chosen them
        parts += [digest for key, (_, digest) in case.starts.items() if ".initial." in key]
        parts += filter(None, [case.keys.solver.lower_bound])
        hashed = hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode())
        for key, path in case.files.items():
            hashed.update(_content(key, path))
        return hashed.hexdigest()

    return on_root(case.comm, digest)


def data_digest(key: str, path: Path) -> str:
    """Of the data file that a case names at this key."""
    return hashlib.sha256(_content(key, path)).hexdigest()[:16]


def _content(key: str, path: Path) -> bytes:
    return ownership.digest(path).encode() if _is_huge(key, path) else path.read_bytes()
