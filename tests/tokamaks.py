"""Generated tokamaks: a round one with exact solutions, and a seeded family of shapes and walls."""

import numpy as np
import shapely
import ufl
from equilibria import BOX, R0, shaped_flux, write_geqdsk
from freeqdsk import geqdsk
from helpers import WORLD

import apfem
from apfem.io.geqdsk import read_geqdsk
from apfem.runtime.parallel import on_root

RADIUS = 0.6
KINDS = ["lower", "upper", "double", "nearly double", "long legs", "limited"]


def circle(points=480):
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.c_[R0 + RADIUS * np.cos(angles), RADIUS * np.sin(angles)]


def written(folder, flux, edge, wall):
    def write():
        write_geqdsk(folder / "g.geqdsk", flux, np.array(edge), wall)
        return folder / "g.geqdsk"

    return on_root(WORLD, write)


def round_tokamak(folder, wall=None):
    """psi_norm = (r / RADIUS)², in a wall on that circle."""

    def flux(points):
        return 0.47 * np.sum((np.asarray(points) - [R0, 0]) ** 2, axis=-1)

    return written(folder, flux, [R0 + RADIUS, 0], circle() if wall is None else wall)


def random_tokamak(folder, seed):
    """Its wall has teeth, a slot and repeated points, and may run either way round."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    minor, height = rng.uniform(0.42, 0.55), rng.uniform(0.8, 0.95) - 0.15 * (kind == "long legs")
    null = np.array([R0 - rng.uniform(0.05, 0.3), -height])
    outline = [[R0 - minor, 0], [R0 + minor, 0]]
    nulls = np.array([null, null * [1, -1]] if "double" in kind else [null])
    outline += [[R0 + 0.5 * minor, sign * 0.6 * height] for sign in (-1, 1)]
    outline += [[R0 - 0.8 * minor, sign * 0.5 * height] for sign in (-1, 1)]
    outline += [] if "double" in kind else [[null[0] + 0.1, 0.88 * height]]
    shaped, tilt = shaped_flux(np.array(outline), nulls), rng.uniform(1e-5, 1e-3)

    def flux(points):
        points = np.asarray(points) * [1, -1 if kind == "upper" else 1]
        return shaped(points) + (kind == "nearly double") * tilt * points[..., 1]

    inner = R0 - minor + (0.03 if kind == "limited" else -rng.uniform(0.03, 0.1))
    top = BOX[1, 1] if kind == "long legs" else height + rng.uniform(0.12, 0.3)
    region = shapely.box(inner, -top, R0 + minor + 0.15, top)
    for _ in range(6):
        R, Z = rng.uniform(1.1, 2.3), rng.choice([-top, top])
        tooth = [R, Z], [R + rng.uniform(0.02, 0.2), Z], [R + rng.uniform(-0.1, 0.2), 0.93 * Z]
        region -= shapely.Polygon(tooth)
    slot = rng.uniform(-0.7, 0.7)
    region |= shapely.box(R0, slot, BOX[1, 0], slot + 10 ** rng.uniform(-3.5, -1.5))
    region = max(shapely.get_parts(region), key=shapely.area)
    wall = shapely.get_coordinates(region.exterior)[:: rng.choice([-1, 1])]
    wall = np.repeat(wall, rng.integers(1, 3, len(wall)), axis=0)
    edge = [inner, 0] if kind == "limited" else null * [1, -1 if kind == "upper" else 1]
    return kind, written(folder, flux, edge, wall), shapely.Polygon(region.exterior)


def mirror_image(path, folder):
    """Upside down, and written by another library."""
    file = read_geqdsk(path)
    zeros, (axis, limits) = 0 * file.F, (file.axes[1], file.limits[1])
    data = {"nx": len(file.R), "ny": len(file.Z), "rdim": np.ptp(file.R), "zdim": np.ptp(file.Z)}
    data |= {"rcentr": axis[0], "rleft": file.R[0], "zmid": -file.Z.mean(), "bcentr": file.F[-1]}
    data |= {"rmagx": axis[0], "zmagx": -axis[1], "simagx": limits[0], "sibdry": limits[1]}
    data |= {"cpasma": file.current, "fpol": file.F, "pres": zeros, "qpsi": zeros}
    data |= {"psi": file.psi[:, ::-1], "rbdry": file.outline[:, 0], "zbdry": -file.outline[:, 1]}
    data |= {"rlim": file.wall[:, 0], "zlim": -file.wall[:, 1]}
    with (folder / "mirror.geqdsk").open("w") as text:
        geqdsk.write(data, text)
    return folder / "mirror.geqdsk"


def heated(equilibrium, mesh, **changes):
    """A heated core, and a sheath on the wall."""
    terms = {
        "direction": equilibrium.direction(mesh),
        "parallel": 1e12,
        "source": 100
        * equilibrium.plasma(mesh)
        * ufl.max_value(0, 0.5 - equilibrium.psi_norm(mesh)) ** 2,
        "boundary": {"wall": apfem.Transfer(1e8 * mesh.incidence)},
    }
    return apfem.Problem(mesh, **terms | changes)


def snowflake_flux(first, second):
    """A round plasma's, and that of two sources under the table, with X-points at R + i Z."""
    nulls, centre = np.array([first, second]), R0 + 0.2j
    sources = R0 + np.array([-0.6, 0.6]) - 2j
    own = np.conj(nulls - centre) / (np.abs(nulls - centre) ** 2 + 0.1)
    strengths = np.linalg.solve(1 / (nulls[:, None] - sources), -own)

    def flux(points):
        z = np.asarray(points) @ [1, 1j]
        external = np.log((z[..., None] - sources) / 1j) @ strengths
        return 0.2 * (np.log(np.abs(z - centre) ** 2 + 0.1) / 2 + external.real)

    return flux
