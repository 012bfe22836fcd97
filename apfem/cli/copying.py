"""`apfem example`."""

from pathlib import Path

from apfem import examples
from apfem.cli import terminal
from apfem.errors import InputError, suggestion
from apfem.runtime.parallel import on_root


def run(name: str | None) -> None:
    if name is None:
        terminal.show(examples.descriptions().items())
        print("\nCopy one here with: apfem example NAME")
        return
    name = name.removesuffix(".toml")
    if name not in (known := examples.descriptions()):
        raise InputError(f"there is no example '{name}'; {suggestion(name, known)}")
    names = on_root(terminal.WORLD, lambda: _copy(examples.files(name)))
    print(f"Wrote {', '.join(names)}. Solve it with: apfem solve {name}.toml")


def _copy(sources: list[Path]) -> list[str]:
    targets = {Path(source.name): source.read_bytes() for source in sources}
    for target, content in targets.items():
        is_there = target.exists() or target.is_symlink()
        if is_there and not (target.is_file() and target.read_bytes() == content):
            raise InputError(
                f"{target} already exists and differs from the example's, so nothing was "
                "written; rename it, or use another folder"
            )
    for target, content in targets.items():
        if not target.exists():
            target.write_bytes(content)
    return [target.name for target in targets]
