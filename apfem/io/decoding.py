"""From a NetCDF variable's stored values to the numbers that they stand for.

The rules are netCDF4's. Its own decoding is not used, because it drops an attribute that does not
have the variable's type exactly, and then returns the missing values as data.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from apfem.errors import InputError

type Attributes = Callable[[str], Any]  # gives None for one that is not there


def decoded(stored: np.ndarray, attribute: Attributes, default_fill: float | None) -> np.ndarray:
    """In double precision, with NaN for each value that is missing."""
    is_unsigned = has_unsigned_view(stored.dtype, attribute)
    raw = stored.view(f"u{stored.itemsize}") if is_unsigned else stored
    scale, offset = _factor(attribute, "scale_factor", 1), _factor(attribute, "add_offset", 0)

    def readings(numbers: np.ndarray) -> list[float]:
        return [x for number in numbers for x in _readings(number, raw.dtype, is_unsigned)]

    marks = readings(_numbers(attribute, "_FillValue"))
    if not marks and default_fill is not None:
        marks = [default_fill]
    is_valid = np.ones(raw.shape, dtype=bool)
    for mark in marks + readings(_numbers(attribute, "missing_value")):
        is_valid &= raw != mark

    lows, highs = _limits(attribute)
    low, high = min(readings(lows), default=-math.inf), max(readings(highs), default=math.inf)
    is_within = (raw >= low) & (raw <= high)
    values = raw.astype(float) * scale + offset
    # Against the convention, some reanalyses give the limits of packed integers in the unpacked
    # unit, as floats. They are taken so if they do not suit the stored integers.
    floats = [x for x in (*lows, *highs) if x.dtype.kind == "f" and np.isfinite(x)]
    if floats and raw.dtype.kind != "f" and (scale, offset) != (1, 0):
        holds_most = 2 * (is_within & is_valid).sum() > is_valid.sum()
        if not (holds_most and all(_fits(x, raw.dtype) for x in floats)):
            low, high = float(min(lows, default=-math.inf)), float(max(highs, default=math.inf))
            rounding = abs(scale) / 2
            is_within = (values >= low - rounding) & (values <= high + rounding)
    return np.where(is_valid & is_within, values, np.nan)


def has_unsigned_view(dtype: np.dtype, attribute: Attributes) -> bool:
    return dtype.kind == "i" and str(attribute("_Unsigned")).lower() == "true"


def _readings(number: np.number, dtype: np.dtype, is_unsigned: bool) -> list[float]:
    """What an attribute may stand for among stored values of this type."""
    if dtype.kind == "f":
        # Among doubles, a single-precision 0.1 may be itself or 0.1.
        with np.errstate(over="ignore"):
            return [dtype.type(number), dtype.type(str(number))]
    if not float(number).is_integer():
        return [float(number)]
    count = 2 ** (8 * dtype.itemsize)
    is_wrapped = is_unsigned and -count // 2 <= int(number) < 0
    return [int(number) + count if is_wrapped else int(number)]


def _fits(number: np.number, dtype: np.dtype) -> bool:
    return float(number).is_integer() and np.iinfo(dtype).min <= int(number) <= np.iinfo(dtype).max


def _limits(attribute: Attributes) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper, each of which may be empty."""
    if len(both := _numbers(attribute, "valid_range")) == 2:
        low, high = both[:1], both[1:]
    else:
        low, high = _numbers(attribute, "valid_min"), _numbers(attribute, "valid_max")
    return low[~np.isnan(low)], high[~np.isnan(high)]


def _factor(attribute: Attributes, name: str, default: float) -> float:
    if (given := attribute(name)) is None:
        return default
    numbers = _numbers(attribute, name)
    if len(numbers) != 1 or not np.isfinite(numbers[0]):
        raise InputError(f"its attribute {name} must be one finite number, not {given!s:.60}")
    return float(numbers[0])


def _numbers(attribute: Attributes, name: str) -> np.ndarray:
    """Text is read too. If it has no digit, as "none" has not, it gives no number."""
    given = attribute(name)
    values = np.ravel([] if given is None else given)
    if values.dtype.kind in "iuf":
        return values
    text = " ".join(map(str, values))
    if not re.search(r"\d", text):
        return np.array([])
    words = re.split(r",?\s+|,", text.strip("[]() \0"))
    try:
        if all(re.fullmatch(r"[-+]?\d{1,18}", word) for word in words):
            numbers = np.array(words, dtype=np.int64)
        else:  # C may end a number with f, and Fortran may write d for e
            numbers = np.array(
                [float(x.lower().removesuffix("f").replace("d", "e")) for x in words]
            )
        # The comma of "-999,9" may be a decimal one.
        if name == "valid_range" or not re.search(r"\d,\d", text):
            return numbers
    except ValueError:
        pass
    raise InputError(f"its attribute {name} is the text {text!r:.60}, which is not a plain number")
