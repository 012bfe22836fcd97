"""Time FusionSC's field-line diffusion in Wendelstein 7-X, on one thread, for the benchmark.

It needs only FusionSC and NumPy, so that a Python without apfem can run it.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

PERIODS = 5
CURRENTS = [15000] * 5 + [0, 0]
START = [6.198, 0, 0]  # just inside the last closed surface
FIELD_GRID = {"rMin": 4.3, "rMax": 6.7, "zMin": -1.2, "zMax": 1.2, "nSym": PERIODS}
FIELD_GRID |= {"nR": 81, "nZ": 81, "nPhi": 36}
WALK = {
    "parallelDiffusionCoefficient": 3e7,
    "isotropicDiffusionCoefficient": 1.6,
    "meanFreePath": 20,
    "stepSize": 0.15,
    "collisionLimit": 1,
    "distanceLimit": 1e6,
}


def field_of(fusionsc: Any, path: Path) -> Any:
    """In MAKEGRID's format, a coil's last line has its group too."""
    fields = []
    rows = []
    for line in path.read_text("utf-8").partition("mirror NIL")[2].splitlines():
        words = line.split()
        if len(words) >= 4:
            rows.append([float(word) for word in words[:4]])
        if len(words) > 4:
            current = rows[0][3] * CURRENTS[int(words[4]) - 1]
            coil = fusionsc.magnetics.CoilFilament.fromArray(np.array(rows)[:, :3].T)
            if current:
                fields.append(coil.biotSavart(stepSize=1, current=current))
            rows = []
    return sum(fields[1:], fields[0])


def surfaces_in(path: Path) -> list[np.ndarray]:
    """A Kisslinger file's [(X, Y, Z), cut, point], with its mirror image, in every period."""
    _, header, *lines = path.read_text("utf-8").splitlines()
    cuts, points = map(int, header.split()[:2])
    blocks = [lines[i * (points + 1) : (i + 1) * (points + 1)] for i in range(cuts)]
    angles = np.radians([[float(block[0].split()[0])] for block in blocks])
    centimetres = np.array([[line.split()[:2] for line in block[1:]] for block in blocks], float)
    R, Z = np.moveaxis(centimetres / 100, 2, 0)
    surfaces = []
    for turn in 2 * np.pi / PERIODS * np.arange(PERIODS):
        for sign in 1, -1:
            angle = turn + sign * angles
            surfaces.append(np.array([R * np.cos(angle), R * np.sin(angle), sign * Z]))
    return surfaces


def measure(fusionsc: Any, coils: str, walls: list[str], particles: int) -> dict[str, Any]:
    fusionsc.backends.reconfigureLocalBackend({"cpuBackend": {"numThreads": {"fixed": 1}}})
    start = time.perf_counter()
    grid = fusionsc.service.ToroidalGrid.newMessage(FIELD_GRID)
    field = field_of(fusionsc, Path(coils)).compute(grid)
    meshes = [fusionsc.geometry.Geometry.quadMesh(x) for p in walls for x in surfaces_in(Path(p))]
    wall = sum(meshes[1:], meshes[0]).index(fusionsc.devices.w7x.defaultGeometryGrid())
    # The field and the index are computed when a line first needs them.
    fusionsc.flt.trace(START, field, wall, distanceLimit=1)
    ready = time.perf_counter()
    walk = fusionsc.flt.trace(np.tile(START, (particles, 1)).T, field, wall, **WALK)
    seconds = time.perf_counter() - ready
    steps = walk["numSteps"]
    return {
        "seconds": seconds,
        "seconds_set_up": ready - start,
        "uncertainty": steps.std() / steps.mean() / particles**0.5,
        "landed": sum(str(x) == "collisionLimit" for x in walk["stopReasons"]) / particles,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        # A user's own configuration may send the work to a server.
        os.environ["FUSIONSC_CONFIG_PATH"] = str(Path(empty, "none.yaml"))
        import fusionsc

        print(json.dumps(measure(fusionsc, **json.loads(sys.argv[1]))))
