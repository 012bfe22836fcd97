"""Numbers as they are written in one country or another, by people and by Fortran."""

import re

import numpy as np

# What shows that {mark} is the decimal mark, and what shows that it groups thousands.
_DOUBTFUL = r"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}"
_DECIMAL = rf"(?mi)^(?!{_DOUBTFUL}$)[+-]?[\d{{other}}'’ ]*[{{mark}}]\d+(?:[ed][+-]?\d+)?$"
_GROUPING = rf"(?m)^{_DOUBTFUL}(?:(?:[{{mark}}]\d{{{{3}}}})+|(?:[{{mark}}]\d+)*[{{other}}]\d+)$"
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d+)?")
_PLAIN = re.compile(r"(?i)([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?")


def roles_shown(columns: list[str]) -> dict[str, str]:
    """What the point and the comma do in 1.234 and 1,234, as the other numbers show it."""
    roles = {}
    for mark, other in (".,", ",."):
        for role, pattern in (("grouping", _GROUPING), ("decimal", _DECIMAL)):
            search = re.compile(pattern.format(mark=mark, other=other)).search
            if any(mark in text and search(text) for text in columns):
                roles[mark] = role
    return dict.fromkeys(roles, "unknown") if roles.get(".") == roles.get(",") else roles


def number(cell: str, roles: dict[str, str]) -> float:
    """The cell's value, or a ValueError that ends a sentence about its column."""
    if not cell:
        raise ValueError("has a gap; fill it in, or delete the row")
    spelling = cell
    if grouped := _GROUPED.fullmatch(cell):
        whole, mark, fraction = grouped.groups("")
        doubtful = mark in ".," and whole.count(mark) == 1 and not fraction
        role = roles.get(mark, "unknown") if doubtful else "grouping"
        if role == "unknown":
            raise ValueError(
                f"holds '{cell}', which is ambiguous: '{mark}' may mark decimals or thousands, "
                f"and the other numbers do not settle it; write {cell}0 or "
                f"{cell.replace(mark, '')}, with one decimal mark throughout"
            )
        if role != "decimal":
            spelling = whole.replace(mark, "") + fraction
    plain = _PLAIN.fullmatch(spelling.replace(",", "."))
    # Fortran drops the E from an exponent of three digits, but never the point.
    if plain and (not plain[3] or "." in plain[1]):
        value = float(f"{plain[1]}e{plain[2] or plain[3] or 0}")
        if abs(value) < np.inf:
            return value
    raise ValueError(f"holds {cell[:40]!r}, which is not a finite number; write one like 1.5e-3")


def doubtful_points(cells: list[str]) -> list[str]:
    """The cells whose point may group thousands."""
    return list(filter(re.compile(_DOUBTFUL.format(mark=".")).fullmatch, cells))
