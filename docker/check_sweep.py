"""Hold the sweep in a folder to its known values."""

import csv
import sys
from pathlib import Path

folder = Path(sys.argv[1])
with (folder / "ap_sweep.csv").open() as file:
    errors = {
        row["scheme"]: float(row["linf"])
        for row in csv.DictReader(file)
        if (row["cells"], float(row["epsilon"])) == ("50", 1e-16)
    }
print("Largest errors on 50 x 50 cells at epsilon = 1e-16:", errors)
assert all(abs(errors[scheme] / 8.1464e-4 - 1) < 1e-4 for scheme in ("multigrid", "fixed-point"))
assert errors["standard"] > 0.1
assert (folder / "ap_sweep.png").read_bytes().startswith(b"\x89PNG")
