"""Write the equilibria of the examples `divertor` and `stellarator`.

Both are made up. They have the shape of real ones, but are not in force balance.
"""

from pathlib import Path

import numpy as np
from freeqdsk import geqdsk
from scipy.constants import mu_0
from scipy.io import netcdf_file
from scipy.optimize import minimize
from scipy.special import ellipe, ellipk

R0, MINOR, CURRENT, FIELD = 1.7, 0.55, 1e6, 2.0
BOX = np.array([[0.9, -1.6], [2.6, 1.6]])
WALL = np.array([
    [1.05, -1.1], [1.2, -1.3], [1.4, -1.2], [1.5, -1.2], [1.6, -1.4], [1.85, -1.35], [1.85, -1.0],
    [2.35, -0.45], [2.35, 0.45], [1.9, 1.0], [1.3, 1.1], [1.05, 0.8],
])  # fmt: skip


def ring(points, centre, softness=0.0):
    """The flux per radian of one ampere round a ring, whose current is spread by `softness`."""
    R, Z = np.moveaxis(points, -1, 0)
    m = 4 * R * centre[0] / ((R + centre[0]) ** 2 + (Z - centre[1]) ** 2 + softness**2)
    return -mu_0 / np.pi * np.sqrt(R * centre[0] / m) * ((1 - m / 2) * ellipk(m) - ellipe(m))


def shaped_flux(outline, nulls):
    """That of a plasma, and of coils that put these points and X-points on one surface."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    coils = np.c_[R0 + 1.3 * np.cos(angles), 2.3 * np.sin(angles)]

    def each(points):
        plasma = sum(ring(points, (R0, Z), 0.25) for Z in (-0.3, -0.1, 0.1, 0.3)) / 4
        return np.stack([plasma, *(ring(points, coil) for coil in coils)], axis=-1)

    points, steps = np.vstack([outline, nulls]), 1e-5 * np.eye(2)
    slopes = [(each(nulls + step) - each(nulls - step)) / 2e-5 for step in steps]
    wanted = np.vstack([np.diff(each(points), axis=0), *slopes])
    currents = np.r_[1, np.linalg.lstsq(wanted[:, 1:], -wanted[:, 0], rcond=1e-6)[0]]
    return lambda points: CURRENT * each(points) @ currents


def write_geqdsk(path, flux, edge, wall, size=(49, 97)):
    """`edge` is a point on the last closed surface."""
    nodes = np.stack(np.meshgrid(*map(np.linspace, *BOX, size)), axis=-1)
    axis = minimize(flux, [R0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-14}).x
    (width, height), zeros = np.ptp(BOX, axis=0), np.zeros(size[0])
    data = {
        "nx": size[0], "ny": size[1], "rleft": BOX[0, 0], "rdim": width, "zmid": 0.0,
        "zdim": height, "rcentr": R0, "bcentr": FIELD, "rmagx": axis[0], "zmagx": axis[1],
        "cpasma": -CURRENT, "simagx": flux(axis), "sibdry": flux(edge), "psi": flux(nodes).T,
        "fpol": zeros + R0 * FIELD, "pres": zeros, "qpsi": zeros,
        "rlim": wall[:, 0], "zlim": wall[:, 1],
    }  # fmt: skip
    with path.open("w") as file:
        geqdsk.write(data, file, label="APFEM")


def write_divertor(path):
    outline = np.array([[R0 - MINOR, 0], [R0 + MINOR, 0], [1.55, 0.85], [2.0, 0.6], [2.0, -0.55]])
    null = np.array([1.45, -0.95])
    write_geqdsk(path, shaped_flux(outline, null[None]), null, WALL)


def write_wout(path, periods, modes, iota=(0.55, 0.7), surfaces=9):
    """`modes` has the complex amplitudes of R and Z at the edge, for each (m, n)."""
    s = np.linspace(0, 1, surfaces)
    m, n = np.array(list(modes)).T
    R, Z = (np.array(x) * s[:, None] ** (m / 2) for x in zip(*modes.values(), strict=True))
    series = {"rmnc": R.real, "zmns": -Z.imag, "lmns": 0 * R.real}
    if is_asymmetric := bool(R.imag.any() or Z.real.any()):
        series |= {"rmns": -R.imag, "zmnc": Z.real, "lmnc": 0 * R.real}
    profiles = {"iotas": np.interp(s - s[1] / 2, [0, 1], iota) * (s > 0), "phi": 0.5 * s}
    with netcdf_file(path, "w") as file:
        file.createDimension("radius", surfaces)
        file.createDimension("mn_mode", len(m))
        for name, x in {"nfp": periods, "ier_flag": 0, "lasym__logical__": is_asymmetric}.items():
            file.createVariable(name, "i", ())[...] = x
        for dimensions, arrays in (
            (["mn_mode"], {"xm": m, "xn": n * periods}),
            (["radius"], profiles),
            (["radius", "mn_mode"], series),
        ):
            for name, values in arrays.items():
                file.createVariable(name, "d", dimensions)[:] = values


def write_stellarator(path):
    """An ellipse that turns as it goes round, on a helical axis."""
    modes = {(0, 0): (2.0, 0), (0, 1): (0.15, 0.15j), (1, 0): (0.33, -0.33j), (1, 1): (-0.1, -0.1j)}
    write_wout(path, 4, modes | {(2, 1): (0.03, -0.03j)})


if __name__ == "__main__":
    folder = Path(__file__).parent.parent / "apfem/examples"
    write_divertor(folder / "divertor.geqdsk")
    write_stellarator(folder / "stellarator.nc")
