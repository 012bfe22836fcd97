"""What the `units` of a coordinate or a label say. Nothing is ever converted."""

import re
import warnings
from typing import Literal

from apfem.errors import OptionWarning

type Kind = Literal["time", "length"]

PREFIX = "(?:[kdcmuµμnpfg]|kilo|hecto|deci|centi|milli|micro|nano|pico|femto|mega|giga)"
SI = {"time": "s|sec(?:ond)?s?", "length": "m|met(?:er|re)s?"}
NOT_SI = {
    "time": "min(?:ute)?s?|h|hrs?|hours?|d|(?:julian.)?days?|weeks?|months?"
    "|a|yrs?|(?:[a-z]+_)?years?",
    "length": "ft|foot|feet|in|inch(?:es)?|yd|yards?|n?mi|(?:nautical.)?miles?|kms|au|å|angstroms?"
    "|r_?(?:e|earth|s|sun)|(?:earth|solar).radi(?:us|i)",
}

# A part of what UDUNITS reads, which is the part that CF allows.
CF_SYMBOL = "(?:[fpnuµμmckMGT]?(?:[msgAKVWJNCSTFHΩ]|eV|Pa|Hz|Wb|mol|rad|bar)|hPa|min|h|°C|degC|%)"
CF_NAME = (
    "(?:(?:nano|micro|milli|centi|kilo|mega)?"
    "(?:meter|metre|second|ampere|kelvin|volt|watt|joule|pascal|tesla|ohm|radian|degree)s?"
    "|[Kk]elvin|[Cc]elsius|siemens|percent|electron_?volts?)"
)
CF_POWER = rf"(?:{CF_SYMBOL}|{CF_NAME})(?:(?:\^|\*\*)?-?[1-9]|[²³])?"
CF_UNIT = re.compile(rf"1|(?:1 ?/ ?)?{CF_POWER}(?:(?:[ *·/]| / ){CF_POWER})*")


def is_allowed_by_cf(units: str) -> bool:
    return bool(CF_UNIT.fullmatch(units))


def warn_unless_si(label: str, units: object, kind: Kind, place: str) -> None:
    """Of a coordinate that is looked up at a bare time or position, which is named `place`."""
    if _is_other_than_si(str(units), kind):
        si = "seconds" if kind == "time" else "metres"
        warnings.warn(
            f"{label} has units = '{units}', and is looked up by {place} with no conversion. If "
            f"{place} is in {si}, convert it in `at`. If it is in the same unit, write 1*{place}",
            OptionWarning,
            stacklevel=3,
        )


def _is_other_than_si(units: str, kind: Kind) -> bool:
    """A unit that is unknown, or of another kind, is not."""
    unit = re.split(r"\s(?:since|after|from|ref|above|below)\b|\s[(@]", units.lower().strip())[0]
    number = r"[\d.][\d.e^*+-]*"
    parts = re.fullmatch(rf"(?:({number})\s*)?(.*)", unit.strip("[]() .\0"), re.DOTALL)
    assert parts
    factor, name = parts.groups()
    if re.fullmatch(SI[kind], name):
        return factor is not None and not re.fullmatch(r"1(\.0*)?", factor)
    return bool(re.fullmatch(f"{PREFIX}(?:{SI[kind]})|{NOT_SI[kind]}", name))
