"""Write the example's G-EQDSK file: Solov'ev's exact solution of the Grad–Shafranov equation."""

from pathlib import Path

import numpy as np
from freeqdsk import geqdsk
from scipy.constants import mu_0

R0, MINOR, KAPPA, B0, Q0, POINTS = 3.0, 0.85, 1.6, 2.5, 1.3, 33
SCALE = B0 / (2 * R0**2 * KAPPA * Q0)


def flux(R, Z):
    return SCALE * (R**2 * Z**2 + KAPPA**2 * (R**2 - R0**2) ** 2 / 4)


edge, angle = flux(R0 + MINOR, 0), np.linspace(0, 2 * np.pi, 129)
reach = np.sqrt(edge / SCALE)
R_edge = np.sqrt(R0**2 + 2 * reach / KAPPA * np.cos(angle))
Z_edge = reach * np.sin(angle) / R_edge

# Δ*ψ = 2 SCALE (1 + κ²) R² = −μ₀ R² p′, and F is constant.
p_prime = -2 * SCALE * (1 + KAPPA**2) / mu_0
current = -p_prime * np.trapezoid(R_edge**2 / 2, Z_edge)
R, Z = np.meshgrid(np.linspace(1.4, 4.2, POINTS), np.linspace(-2.2, 2.2, POINTS), indexing="ij")
ones = np.ones(POINTS)
data = {
    "nx": POINTS, "ny": POINTS, "rleft": 1.4, "rdim": 2.8, "zmid": 0.0, "zdim": 4.4,
    "rcentr": R0, "bcentr": B0, "rmagx": R0, "zmagx": 0.0, "simagx": 0.0, "sibdry": edge,
    "cpasma": current, "fpol": B0 * R0 * ones, "ffprime": 0 * ones, "pprime": p_prime * ones,
    "pres": -p_prime * np.linspace(edge, 0, POINTS), "psi": flux(R, Z),
    "qpsi": Q0 * ones,  # right on the axis only; apfem does not use it
    "rbdry": R_edge, "zbdry": Z_edge,
}  # fmt: skip
with (Path(__file__).parent.parent / "apfem/examples/tokamak.geqdsk").open("w") as file:
    geqdsk.write(data, file, label="SOLOVEV")
