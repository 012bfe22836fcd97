"""What a run keeps of its case."""

import hashlib
import json
import re
import shutil
from pathlib import Path

import tomli_w

from apfem.case.case import Case
from apfem.case.document import changed
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root


def record_names(case: Case, stem: str = "solved") -> list[str]:
    return [f"{stem}.toml", *_copies(case, stem).values()]


def _copies(case: Case, stem: str) -> dict[str, str]:
    return {
        key: f"{stem}-{i}-{re.sub(rf'^{stem}-[0-9]+-', '', path.name)}"
        for i, (key, path) in enumerate(case.files.items())
    }


def write_case(folder: Path, case: Case, stem: str = "solved") -> None:
    """The case with its changes made, and with copies of its data, so that it runs again as is."""
    copies = _copies(case, stem)

    def write() -> None:
        for key, name in copies.items():
            shutil.copyfile(case.files[key], folder / name)
        text = tomli_w.dumps(changed(case.document, copies))
        (folder / f"{stem}.toml").write_text(text, encoding="utf-8")

    on_root(case.comm, write)


def fingerprint(case: Case, initial: Solution) -> str:
    """Of all that decides the answer. How hard the solver tries may change between runs."""

    def digest() -> str:
        document = {k: v for k, v in case.document.items() if k not in ("solver", "plot")}
        parts: list[object] = [document, initial.degree]
        if case.keys.solver.accuracy and (time := initial.problem.time):
            parts += [initial.nodes, time.tolerance]  # as the refinement has chosen them
        hashed = hashlib.sha256(json.dumps(parts, sort_keys=True).encode())
        for path in case.files.values():
            hashed.update(path.read_bytes())
        return hashed.hexdigest()

    return on_root(case.comm, digest)
