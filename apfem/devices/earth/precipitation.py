"""What Maxwellian electrons from above add. Their flux is in mW/m², and their energy in keV."""

import numpy as np
import ufl
from scipy.constants import elementary_charge

from apfem.errors import InputError
from apfem.geometry.domain import Expr

# Fang et al., J. Geophys. Res. 113, A09311 (2008), table 1: each ln C as a cubic in ln E₀.
FANG = np.array(
    [
        [3.49979e-1, -6.18200e-2, -4.08124e-2, 1.65414e-2],
        [5.85425e-1, -5.00793e-2, 5.69309e-2, -4.02491e-3],
        [1.69692e-1, -2.58981e-2, 1.96822e-2, 1.20505e-3],
        [-1.22271e-1, -1.15532e-2, 5.37951e-6, 1.20189e-3],
        [1.57018, 2.87896e-1, -4.14857e-1, 5.18158e-2],
        [8.83195e-1, 4.31402e-2, -8.33599e-2, 1.02515e-2],
        [1.90953, -4.74704e-2, -1.80200e-1, 2.46652e-2],
        [-1.29566, -2.10952e-1, 2.73106e-1, -2.92752e-2],
    ]
)
PAIR = 35 * elementary_charge  # the energy that makes one electron and its ion
SOFTEST = 0.2  # the least mean energy of Fang's fit
HARDEST = 100.0  # beyond it the electrons stop below the lattice
FAINT = 1e-3  # a flux whose energy does not matter
HIGHEST = 200e3  # of the recombination's fit, which was made for the E region


def checked_flux(flux: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The flux, once both are found to make sense."""
    flux, energy = np.broadcast_arrays(flux, energy)
    for value in flux[flux < -FAINT][:1]:
        raise InputError(f"ionosphere.precipitation.energy_flux: it is negative, {value:g}")
    for value in energy[(flux > FAINT) & ~((energy >= 0) & (energy <= HARDEST))][:1]:
        raise InputError(
            f"ionosphere.precipitation.mean_energy: it runs from 0 to {HARDEST:g} keV, but is "
            f"{value:g}. Is it in eV?"
        )
    return flux.clip(0)


def robinson(flux: Expr, energy: Expr) -> tuple[Expr, Expr]:
    """The squares of ΣP and ΣH. Robinson et al., J. Geophys. Res. 92, 2565 (1987)."""
    energy = ufl.max_value(energy, 1e-9)
    pedersen = (40 * energy / (16 + energy**2)) ** 2 * flux
    return pedersen, (0.45 * energy**0.85) ** 2 * pedersen


def squared_density(
    energy: np.ndarray, air_mass: np.ndarray, scale_height: np.ndarray, altitude: np.ndarray
) -> np.ndarray:
    """The n² in m⁻⁶ at which recombination balances the ionisation by a unit flux."""
    ionisation = 1e-3 * deposition(energy, air_mass) / (PAIR * scale_height)
    # Vickrey et al., J. Geophys. Res. 87, 5184 (1982).
    recombination = 2.5e-12 * np.exp(-np.minimum(altitude, HIGHEST) / 51.2e3)
    return ionisation / recombination


def deposition(energy: np.ndarray, air_mass: np.ndarray) -> np.ndarray:
    """The share of the flux that ionises one scale height, under so many kg/m² of air."""
    E_0 = np.clip(energy, SOFTEST, HARDEST) / 2
    C = np.exp(np.polynomial.polynomial.polyval(np.log(E_0), FANG.T))
    y = (air_mass / 4e-5) ** 0.606 / E_0
    f = C[0] * y ** C[1] * np.exp(-C[2] * y ** C[3]) + C[4] * y ** C[5] * np.exp(-C[6] * y ** C[7])
    return f / 2
