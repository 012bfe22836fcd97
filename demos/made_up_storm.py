"""Invented field-aligned currents of a storm, in the form that a model or AMPERE gives them.

Run as a script, it writes the file of the example `storm`."""

from pathlib import Path

import numpy as np
import xarray

from apfem import examples

START = np.datetime64("2020-03-21T00:00")


def storm(hours: float, records: int, latitudes: int, times_of_day: int) -> xarray.Dataset:
    """Regions 1 and 2 grow and move equatorwards. A substorm adds a wedge at midnight."""
    share = np.linspace(0, 1, records)[:, None, None]
    mlat = np.linspace(45, 90, latitudes)
    mlt = np.linspace(0, 24, times_of_day, endpoint=False)
    from_noon = (mlt - 12) * np.pi / 12

    def bump(x: np.ndarray, centre: np.ndarray | float, width: float) -> np.ndarray:
        return np.exp(-(((x - centre) / width) ** 2))

    def ring(centre: np.ndarray, width: float) -> np.ndarray:
        return bump(mlat[:, None], centre, width)

    strength = 0.25 + 0.75 * bump(share, 0.55, 0.25)
    oval = 75 - 9 * strength + 2 * np.cos(from_noon)
    regions = strength * np.sin(from_noon) * (ring(oval + 3, 3) - 0.6 * ring(oval - 3, 3))
    substorm = bump(share, 0.45, 0.08) * bump(np.cos(from_noon), -1, 0.4)
    fac = regions + 1.5 * substorm * np.sin(from_noon) * ring(oval, 3)
    aurora = (4 * strength * (1 - 0.5 * np.cos(from_noon)) + 15 * substorm) * ring(oval, 5)
    time = START + (3600 * hours * share.ravel()).round().astype("timedelta64[s]")
    dims = "time", "mlat", "mlt"
    variables = {
        "fac": (dims, fac.astype(np.float32), {"units": "uA m-2", "positive": "up"}),
        "aurora": (dims, aurora.astype(np.float32), {"units": "mW m-2"}),
    }
    coordinates = {"time": time, "mlat": mlat, "mlt": mlt}
    return xarray.Dataset(variables, coordinates, {"title": "Invented data, of no real event"})


def write(dataset: xarray.Dataset, path: Path) -> None:
    packed = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32767, "zlib": True}
    dataset.to_netcdf(path, encoding=dict.fromkeys(dataset.data_vars, packed))


if __name__ == "__main__":
    write(storm(6, 25, 46, 48), examples.case("storm").with_suffix(".nc"))
