"""The unit at the end of a label, its SI prefix, and the units that follow from it."""

import math
import re

from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain
from apfem.geometry.traced_mesh import TracedMesh

PREFIXES = {-9: "n", -6: "µ", -3: "m", 3: "k", 6: "M", 9: "G", 12: "T"}
# A prefix would be false on m², and is never put on a unit that may have one already.
SCALABLE = re.compile(r"(W|J|eV|V|A|Pa|m|s)(/.+)?")
MOST_POWER = {"m": 3, "s": 0}  # nobody reads Mm or ks
PLAIN = 0.5, 3000  # the range of sizes that need no prefix


def split(label: str) -> tuple[str, str]:
    """The name and the unit, which may be empty."""
    found = re.fullmatch(r"(.+?)\s+[(\[](.+)[)\]]", label)
    return (found[1], found[2]) if found else (label, "")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def prefixed(unit: str, size: float) -> tuple[str, float]:
    """The unit in which to state values up to this size, and how many of `unit` it is."""
    found = SCALABLE.fullmatch(unit)
    if not (found and 0 < size < math.inf) or PLAIN[0] <= size < PLAIN[1]:
        return unit, 1
    power = 3 * math.floor(math.log10(size) / 3)
    power = min(power, MOST_POWER.get(found[1], power))
    if power not in PREFIXES:
        return unit, 1
    return PREFIXES[power] + unit, 10.0**power


def times_area(unit: str) -> str:
    """W for W/m². Empty unless it is plainly per area."""
    found = re.fullmatch(r"([^/]+?)(/[a-z]+(²|\^?2)| [a-z]+(⁻²|\^?-2))", unit)
    return found[1] if found else ""


def times_time(unit: str, time_unit: str) -> str:
    """J/m² for W/m² and s. Empty for any but watts and seconds."""
    is_known = time_unit == "s" and re.fullmatch(r"[kMG]?W([/ ].+)?", unit)
    return unit.replace("W", "J", 1) if is_known else ""


def length_unit_of(domain: Domain) -> str:
    """Empty unless it was made from a file of an equilibrium, coils or a field, which are in m."""
    is_device = isinstance(domain, TracedMesh) and domain.recipe.shape is not None
    is_sampled = domain.placement.chart is not None and not isinstance(domain, TracedMesh)
    return "m" if isinstance(domain, ContourMesh) or is_device or is_sampled else ""
