"""Write the made-up coils, vessel and plate of the examples island-divertor and perturbed-tokamak.

Usage: python demos/made_up_devices.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np

PERIODS = 5
MAJOR_RADIUS = 3.5  # of the stellarator's coils, in m
AXIS_RADIUS = 3.39  # about that of its magnetic axis


def cartesian(R, angle, Z):
    return np.stack(np.broadcast_arrays(R * np.cos(angle), R * np.sin(angle), Z), axis=-1)


def on_torus(radius, poloidal, angle):
    return cartesian(MAJOR_RADIUS + radius * np.cos(poloidal), angle, radius * np.sin(poloidal))


def toroidal_coil(angle):
    return on_torus(1.15, np.linspace(0, -2 * np.pi, 17), angle)


def helical_winding(start):
    """It closes after two turns round the torus, and makes the plasma a rotating ellipse."""
    angle = np.linspace(0, 4 * np.pi, 161)
    phase = np.radians(start) + PERIODS / 2 * angle
    # The first harmonic keeps the outer surfaces closed. The third opens the five islands.
    poloidal = phase + 0.2 * np.sin(phase) - 0.07 * np.sin(3 * phase)
    return on_torus(0.8, poloidal, angle)


def rows(points, ending=""):
    # Adding 0 turns -0 into 0.
    return [" ".join(f"{x:.5f}" for x in point) + ending for point in points.round(5) + 0]


def makegrid_coil(points, turns, group):
    return rows(points[:-1], f" {turns}") + rows(points[-1:], f" 0 {group}")


def stellarator_coils():
    lines = [f"periods {PERIODS}", "begin filament", "mirror NIL"]
    for angle in np.radians(np.arange(6, 360, 12)):
        lines += makegrid_coil(toroidal_coil(angle), 50, "1 toroidal")
    # Filaments 30° apart cancel each other's sixth harmonic, which would make the edge chaotic.
    for start, turns in (-15, -25), (15, -25), (75, 25), (105, 25):
        lines += makegrid_coil(helical_winding(start), turns, "2 helical")
    for height in -1.3, 1.3:
        lines += rows(np.array([[5, 0, height]]), " 10 3 vertical")  # one row is a circle
    return [*lines, "end"]


def kisslinger(title, degrees, across, along):
    """Each cut is given across and along the long axis of the plasma's ellipse, in m."""
    lines = [title, f"{len(degrees)} {across.shape[-1]} {PERIODS} 0 0"]
    across, along, _ = np.broadcast_arrays(across, along, degrees[:, None])
    for angle, cut in zip(degrees, across + 1j * along, strict=True):
        points = 100 * (AXIS_RADIUS + cut * np.exp(1j * np.radians(angle) * PERIODS / 2))
        lines += [f"{angle:g}", *rows(np.c_[points.real, points.imag])]
    return lines


def vessel():
    poloidal = np.linspace(0, 2 * np.pi, 33)
    degrees = np.linspace(0, 36, 19)
    return kisslinger("A made-up vessel", degrees, 0.23 * np.cos(poloidal), 0.5 * np.sin(poloidal))


def plate():
    """It cuts the island at the lower tip of the ellipse. Its ends recede behind the vessel."""
    degrees = np.linspace(0, 30, 21)
    distance = 0.42 + 0.085 * ((degrees[:, None] - 15) / 15) ** 2
    return kisslinger("A made-up plate", degrees, np.linspace(-0.14, 0.14, 8), -distance)


def window_frame(angles, one_side, other_side):
    """Two arcs round the torus, each at an (R, Z), joined at their ends."""
    there = cartesian(one_side[0], angles, one_side[1])
    back = cartesian(other_side[0], angles[::-1], other_side[1])
    return np.vstack([there, back, there[0]])


def tokamak_coils():
    """Six above the midplane and six below, outside the wall of divertor.geqdsk."""
    upper = (2.55, 0.45), (2.15, 0.95)
    lower = (2.1, -1.1), (2.55, -0.55)
    arc = np.linspace(-25, 25, 5)
    coils = [
        window_frame(np.radians(centre + arc), *row)
        for row in (upper, lower)
        for centre in range(0, 360, 60)
    ]
    return [f"{len(coils)} 1 {len(coils[0])} 10", *rows(np.vstack(coils))]


def write(folder):
    files = {
        "island-divertor.coils": stellarator_coils(),
        "island-divertor.vessel": vessel(),
        "island-divertor_plate": plate(),
        "perturbed-tokamak.coils": tokamak_coils(),
    }
    for name, lines in files.items():
        Path(folder, name).write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write(sys.argv[1])
