"""Draw each example's picture for the manual, in few colours so that the files stay small."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from apfem import examples

PICTURES = Path(__file__).resolve().parents[1] / "docs/images/examples"

PICTURES.mkdir(exist_ok=True)
for name in examples.descriptions():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "apfem", "solve", examples.case(name), "-q", "-o", folder]
        subprocess.run(command, check=True)
        picture = Image.open(Path(folder, "solution.png")).convert("RGB")
        picture.quantize(dither=Image.Dither.NONE).save(PICTURES / f"{name}.png", optimize=True)
