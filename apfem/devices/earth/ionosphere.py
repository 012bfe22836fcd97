"""The Earth's conductivities as coefficients on a grid, and the current that a wind drives."""

import warnings
from collections.abc import Callable, Sequence
from copy import copy
from datetime import datetime
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from apfem.devices.earth import igrf, precipitation
from apfem.devices.earth.climatology import ALTITUDES, LAYER, Climatology, Conditions
from apfem.devices.earth.frame import Frame
from apfem.devices.earth.sphere import EARTH_RADIUS
from apfem.devices.planet import GEOGRAPHIC, Planetary, frame
from apfem.errors import AccuracyWarning, InputError
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.model.coefficients import Coefficient, as_expression, inputs, substituted
from apfem.model.sampled import Columnwise, Sampled
from apfem.model.tagged import MOTIONAL, Tagged, in_ut, seconds_since

LOCAL = ("sigma_parallel", "sigma_pedersen", "sigma_hall", "field_strength", "model_density")
INTEGRATED = ("conductance_pedersen", "conductance_hall")
ACTIVITIES = {"f107": (60, 300), "ap": (0, 400)}
MOST_AP = 150  # beyond it NRLMSISE-00 heats the polar E region to thousands of K
MOST_F107 = 200  # beyond it PyIRI's solar index levels off
WIND_FRAMES = "magnetic", "geographic"


class Ionosphere:
    """Conductivities from PyIRI, NRLMSISE-00 and IGRF. It needs the extra `ionosphere`.

    Args:
        grid: One whose map is a `Shell`, a `Cap`, a `Dipole` or an `Apex`.
        time: The date at t = 0, in UT unless it has a time zone. All attributes follow `grid.time`,
            in seconds.
        f107: The solar flux at 10.7 cm, from 60 to 300 sfu.
        ap: The daily magnetic index, from 0 to 400. The air is taken at 150 at most.

    Attributes:
        sigma_parallel: In S/m, as a UFL coefficient.
        sigma_pedersen: Likewise.
        sigma_hall: Likewise.
        field_strength: |B|, in T.
        model_density: PyIRI's electron density, in m⁻³.
        conductance_pedersen: The integral from 80 to 1000 km, in S.
        conductance_hall: Likewise.
        altitude: In m. On a shell it stands for each altitude that is integrated over.
        glat: The geographic latitude, in degrees.
        glon: The east longitude, from 0 to 360°.
        slt: The solar local time, in hours.
        zenith_angle: The sun's, in degrees.

    Examples:
        >>> from datetime import datetime
        >>> axes = {"latitude": apfem.Axis(0.8, 0.9, 2), "longitude": apfem.Axis(-0.1, 0.1, 2)}
        >>> grid = apfem.Grid(axes, map=apfem.Shell())
        >>> earth = apfem.Ionosphere(grid, datetime(2020, 3, 21, 12), f107=120, ap=4)
        >>> problem = apfem.Problem(grid, reaction=1, source=earth.conductance_hall)
        >>> round(apfem.solve(problem).max)
        13
    """

    sigma_parallel: Expr
    sigma_pedersen: Expr
    sigma_hall: Expr
    field_strength: Expr
    model_density: Expr
    conductance_pedersen: Expr
    conductance_hall: Expr

    def __init__(self, grid: Grid, time: datetime, f107: float, ap: float) -> None:
        shape = grid.placement.shape
        if not isinstance(shape, Planetary):
            raise InputError("ionosphere: it needs a grid whose map is a shell, a cap or a dipole")
        shape.require_own_field(grid)
        if shape.is_earth is False:
            radius = float(shape.radius)
            raise InputError(f"ionosphere: it is the Earth's, but the radius is {radius:g} m")
        time = in_ut("ionosphere.time", time)
        igrf.require_known("ionosphere.time", time)
        igrf.library("pymsis")
        self._grid = grid
        self._shape = shape
        self._date = time
        self._models = Climatology(Conditions(time, *_activity(f107, ap)))
        self._time = seconds_since(grid, time)
        self._latitude, longitude, self.altitude = shape.place(grid)
        self._from_noon = longitude - shape.noon(grid, time)
        self._is_layer = grid.placement.depth is not None
        if self._is_layer:
            self.altitude = fem.Constant(grid.ufl_domain, float(shape.radius) - EARTH_RADIUS)
        for name in LOCAL:
            setattr(self, name, self._table(name, self.altitude))
        for name in INTEGRATED:
            setattr(self, name, self._table(name))
        for name in GEOGRAPHIC:
            setattr(self, name, shape.geographic(grid, time, getattr(Frame, name)))

    def with_electrons(
        self,
        density: Coefficient | None = None,
        energy_flux: Coefficient | None = None,
        mean_energy: Coefficient | None = None,
    ) -> "Ionosphere":
        """The same air, with the conductivities and conductances of a plasma of your own.

        Args:
            density: In m⁻³, in the place of `model_density`. It may use that, and `altitude`.
            energy_flux: Of precipitating electrons, in mW/m². They add to the ionisation.
            mean_energy: Theirs, in keV.
        """
        if (energy_flux is None) != (mean_energy is None):
            raise InputError("ionosphere.precipitation: it takes energy_flux and mean_energy")
        changed = copy(self)
        n = self.model_density
        conductances = [self._table(name) for name in INTEGRATED]
        if density is not None:
            given = as_expression(self._grid, "ionosphere.electron_density", density)
            n = self._sampled(_checked_density, given)
            conductances = [self._integrated(name, given) for name in ("pedersen", "hall")]
        if energy_flux is not None:
            flux, energy = self._precipitation(energy_flux, mean_energy)
            air = self._table("air_mass", self.altitude), self._table("scale_height", self.altitude)
            added = self._sampled(precipitation.squared_density, energy, *air, self.altitude)
            n = ufl.sqrt(n**2 + flux * added)
            squares = zip(conductances, precipitation.robinson(flux, energy), strict=True)
            conductances = [ufl.sqrt(sunlit**2 + auroral) for sunlit, auroral in squares]
        changed.conductance_pedersen, changed.conductance_hall = conductances
        per_electron = partial(self._table, altitude=self.altitude)
        changed.sigma_pedersen = n * per_electron("pedersen")
        changed.sigma_hall = n * per_electron("hall")
        changed.sigma_parallel = 1 / (per_electron("by_air") / n + per_electron("by_ions"))
        return changed

    def dynamo(
        self,
        wind: Sequence[Coefficient],
        pedersen: Coefficient,
        hall: Coefficient,
        wind_frame: str = "magnetic",
    ) -> list[Expr]:
        """K (u × B), for a problem's `drive`. The Joule heating knows it from any other drive.

        Args:
            wind: Eastwards and northwards, in m/s.
            pedersen: The problem's `perpendicular`.
            hall: Its `hall`.
            wind_frame: Whether east and north are `"magnetic"`, the grid's own, or `"geographic"`.
        """
        grid, shape = self._grid, self._shape
        if wind_frame not in WIND_FRAMES:
            raise InputError('ionosphere.wind_frame: it is "magnetic" or "geographic"')
        given = {"wind[0]": wind[0], "wind[1]": wind[1], "pedersen": pedersen, "hall": hall}
        u_east, u_north, pedersen, hall = (as_expression(grid, *item) for item in given.items())
        east, north, up = frame(*shape.place(grid)[:2])
        u = u_east * east + u_north * north
        if wind_frame == "geographic":
            declination = shape.geographic(grid, self._date, Frame.declination)
            u = ufl.cos(declination) * u + ufl.sin(declination) * ufl.cross(up, u)
        b = shape.direction(grid)
        emf = Tagged(grid, 1, MOTIONAL) * self.field_strength * ufl.cross(u, b)
        X, Y, Z = pedersen * emf + hall * ufl.cross(b, emf)
        return [X, Z, -Y] if len(grid.position) == 2 else [X, Y, Z]

    def _sampled(self, rule: Callable[..., np.ndarray], *arguments: Expr) -> Expr:
        return Sampled(self._grid, list(map(ufl.as_ufl, arguments)), Columnwise(rule))

    def _table(self, name: str, altitude: Expr | None = None) -> Expr:
        place = [self._latitude, self._from_noon] + ([] if altitude is None else [altitude])
        return self._sampled(partial(self._models, name), self._time, *place)

    def _integrated(self, name: str, density: Expr) -> Expr:
        """Over the column above each point of a shell."""
        grid = self._grid
        levels = [fem.Constant(grid.ufl_domain, altitude) for altitude in ALTITUDES[LAYER]]
        profile = [substituted(density, grid, {self.altitude: level}) for level in levels]
        rule = partial(_over_the_column, partial(self._models, name))
        return self._sampled(rule, self._time, self._latitude, self._from_noon, *profile)

    def _precipitation(self, flux: Coefficient, energy: Coefficient) -> tuple[Expr, Expr]:
        flux = as_expression(self._grid, "ionosphere.precipitation.energy_flux", flux)
        energy = as_expression(self._grid, "ionosphere.precipitation.mean_energy", energy)
        if self._is_layer and self.altitude in inputs([flux, energy]):
            raise InputError("ionosphere.precipitation: it comes from above, and has no altitude")
        return self._sampled(precipitation.checked_flux, flux, energy), energy


def _activity(f107: float, ap: float) -> tuple[float, float]:
    """As the models can take it."""
    for (name, (low, high)), value in zip(ACTIVITIES.items(), (f107, ap), strict=True):
        if not low <= value <= high:
            raise InputError(f"ionosphere.{name}: it runs from {low} to {high}, not {value:g}")
    if ap > MOST_AP:
        message = (
            f"ionosphere.ap: NRLMSISE-00 breaks down above {MOST_AP}, so the air is that of an ap "
            f"of {MOST_AP}, and not of {ap:g}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    if f107 > MOST_F107:
        message = (
            f"ionosphere.f107: PyIRI levels off above {MOST_F107}, so its electron density is too "
            f"low for {f107:g}. ionosphere.electron_density can correct that"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return f107, min(ap, MOST_AP)


def _checked_density(density: np.ndarray) -> np.ndarray:
    """With PyIRI's own floor of 1 m⁻³, so that every place conducts a little."""
    density = np.asarray(density)
    for value in density[density < 0][:1]:
        raise InputError(f"ionosphere.electron_density: it is negative, {value:g}")
    return density.clip(1)


def _over_the_column(
    per_electron: Callable[..., np.ndarray],
    t: np.ndarray,
    latitude: np.ndarray,
    longitude: np.ndarray,
    *profile: np.ndarray,
) -> np.ndarray:
    altitudes = ALTITUDES[LAYER]
    weights = np.trapezoid(np.eye(len(altitudes)), altitudes)
    total = np.zeros(())
    for altitude, weight, density in zip(altitudes, weights, profile, strict=True):
        conductivity = _checked_density(density) * per_electron(t, latitude, longitude, altitude)
        total = total + weight * conductivity
    return total
