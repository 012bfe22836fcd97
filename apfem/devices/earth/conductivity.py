"""The conductivities of a weakly ionised plasma. docs/ionosphere.md has sources and assumptions."""

from typing import NamedTuple

import numpy as np
from scipy.constants import atomic_mass, electron_mass, elementary_charge


class Air(NamedTuple):
    """Densities in cm⁻³, and the temperature in K."""

    N2: np.ndarray
    O2: np.ndarray
    O: np.ndarray
    He: np.ndarray
    H: np.ndarray
    T: np.ndarray


class PerElectron(NamedTuple):
    """In SI, at an electron density n, the conductivities are n pedersen and n hall across the
    field, and 1 / (by_air / n + by_ions) along it."""

    pedersen: np.ndarray
    hall: np.ndarray
    by_air: np.ndarray
    by_ions: np.ndarray


def per_electron(
    altitude: np.ndarray, daylight: np.ndarray, air: Air, B: np.ndarray
) -> PerElectron:
    """`daylight` runs from 0 at night to 1."""

    def above(at_night: float, by_day: float, width: float) -> np.ndarray:
        middle = at_night + (by_day - at_night) * daylight
        return (1 + np.tanh((altitude / 1e3 - middle) / width)) / 2

    T_e = air.T * (1 + (0.2 + 1.3 * daylight) * above(200, 200, 50))
    atomic = above(230, 190, 30)
    light = above(750, 1200, 200)
    shares = [(1 - atomic) / 2, (1 - atomic) / 2, atomic * (1 - light), atomic * light]
    with_air = electron_collisions(air, T_e)
    with_each_ion = 54.5e-6 / T_e**1.5

    # Each ratio is that of the collision frequency to the gyrofrequency.
    ratio = with_air * electron_mass / (elementary_charge * B)
    pedersen = ratio / (1 + ratio**2)
    hall = -(ratio**2) / (1 + ratio**2)
    for share, (mass, frequency) in zip(shares, ion_collisions(air).items(), strict=True):
        ratio = frequency * mass * atomic_mass / (elementary_charge * B)
        pedersen = pedersen + share * ratio / (1 + ratio**2)
        hall = hall + share * ratio**2 / (1 + ratio**2)
    across = elementary_charge / B
    along = electron_mass / elementary_charge**2
    return PerElectron(across * pedersen, across * hall, along * with_air, along * with_each_ion)


def electron_collisions(air: Air, T: np.ndarray) -> np.ndarray:
    """With neutrals, in 1/s."""
    root = np.sqrt(T)
    on_N2 = 2.33e-11 * air.N2 * T * (1 - 1.21e-4 * T)
    on_O2 = 1.82e-10 * air.O2 * root * (1 + 3.6e-2 * root)
    on_O = 8.9e-11 * air.O * root * (1 + 5.7e-4 * T)
    on_H = 4.5e-9 * air.H * root * (1 - 1.35e-4 * T)
    return on_N2 + on_O2 + on_O + 4.6e-10 * air.He * root + on_H


def ion_collisions(air: Air) -> dict[int, np.ndarray]:
    """Of NO⁺, O₂⁺, O⁺ and H⁺ with neutrals, in 1/s, by their mass numbers.

    The rates are those of Schunk and Nagy, "Ionospheres", tables 4.4 and 4.5.
    """
    root = np.sqrt(air.T)
    decades = np.log10(air.T)

    def exchange(size: float, fall: float) -> np.ndarray:
        return size * root * (1 - fall * decades) ** 2

    rates = {  # on N₂, O₂, O, He and H, in 1e-10 cm³/s
        30: (4.34, 4.27, 2.44, 0.74, 0.69),
        32: (4.13, exchange(0.259, 0.073), 2.31, 0.70, 0.65),
        16: (6.82, 6.64, exchange(0.367, 0.064), 1.32, 0.0463 * root * np.sqrt(1 + 1 / 16)),
        1: (33.6, 32.0, exchange(0.661, 0.047), 10.6, exchange(2.65, 0.083)),
    }
    return {
        mass: 1e-10 * np.sum([rate * n for rate, n in zip(row, air[:5], strict=True)], axis=0)
        for mass, row in rates.items()
    }
