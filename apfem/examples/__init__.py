"""The case files that ship with apfem. The first line of each describes it."""

from pathlib import Path

FOLDER = Path(__file__).parent


def case(name: str) -> Path:
    """The path of an example's case file, for `load`.

    Args:
        name: As `apfem example` lists it.

    Examples:
        >>> apfem.examples.case("torus").name
        'torus.toml'
    """
    return FOLDER / f"{name}.toml"


def descriptions() -> dict[str, str]:
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        for path in sorted(FOLDER.glob("*.toml"))
    }


def files(name: str) -> list[Path]:
    """An example's case file, the files whose names start with its own, and those it reads."""
    text = case(name).read_text(encoding="utf-8")
    own = set(FOLDER.glob(f"{name}[._]*"))
    quoted = {path for path in FOLDER.iterdir() if f'"{path.name}"' in text}
    return [case(name), *sorted((own | quoted) - {case(name)})]
