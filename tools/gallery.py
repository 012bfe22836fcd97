"""Draw each example's picture for the manual, in few colours so that the files stay small."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from apfem import examples

PICTURES = Path(__file__).resolve().parents[1] / "docs/images/examples"
# The examples of which the manual shows a second picture, and under which name.
SECOND = {
    "divertor": ("side_wall.png", "targets.png"),
    "elm": ("history.png", "elm-history.png"),
    "island-divertor": ("side_wall.png", "strike-lines.png"),
    "storm": ("magnetogram.png", "magnetogram.png"),
    "perturbed-tokamak": ("side_wall.png", "split-strike-lines.png"),
}


def shrink(source: Path, target: Path) -> None:
    picture = Image.open(source).convert("RGB")
    few = picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few.save(target, optimize=True)


PICTURES.mkdir(exist_ok=True)
for name in sys.argv[1:] or examples.descriptions():
    with tempfile.TemporaryDirectory() as folder:
        verb = "fit" if name == "fit" else "solve"
        command = [sys.executable, "-m", "apfem", verb, examples.case(name), "-q", "-o", folder]
        subprocess.run(command, check=True)
        shrink(
            Path(folder, "fit.png" if name == "fit" else "solution.png"), PICTURES / f"{name}.png"
        )
        if name in SECOND:
            written, shown = SECOND[name]
            shrink(Path(folder, written), PICTURES.parent / shown)
