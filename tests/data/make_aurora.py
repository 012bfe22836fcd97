"""Write the made-up data of the example `aurora`."""

import numpy as np
import xarray

from apfem import examples

axes = {"time": [0.0, 600], "mlat": np.arange(90.0, 45, -1), "mlt": (12 + np.arange(48) / 2) % 24}
time, mlat, mlt = (xarray.DataArray(x, {name: x}) for name, x in axes.items())


def ring(latitude, width):
    return np.exp(-(((mlat - latitude) / width) ** 2))


fac = (0.6 + time / 1500) * (ring(73, 2.5) - 0.5 * ring(67, 2.5)) * np.sin(np.pi * mlt / 12)
pedersen = 3 + ring(70, 5) * (5 + 2 * np.cos(np.pi * mlt / 12))
fields = {"FAC": (fac, "µA/m²"), "Pedersen": (pedersen, "S"), "Hall": (1.5 * pedersen, "S")}
data = xarray.Dataset({k: x.astype("f4").assign_attrs(units=u) for k, (x, u) in fields.items()})
data.attrs["comment"] = "Made-up data for apfem's example"
data.to_netcdf(examples.case("aurora").with_suffix(".nc"), format="NETCDF3_CLASSIC")
