"""Tables of numbers with named columns, as people, spreadsheets and programs save them."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from apfem.errors import InputError, OptionWarning, suggestion, under
from apfem.io import numerals
from apfem.io.dates import ISO, Dates, from_text
from apfem.io.format import TableFormat
from apfem.io.text import identifier, read_text

MAX_LINES = 1_100_000
MAX_LINE_LENGTH = 20_000
MAX_CELLS = 10_000_000
MAX_TITLE_LINES = 1000

type Line = tuple[int, str]

_DELIMITERS = ";\t|, "
_LOOKALIKES = dict.fromkeys("−–", "-") | dict.fromkeys("\xa0\u2009\u202f\f", " ")
_COMMENT = re.compile(r'\s*"?(?!#(?:N/A|[A-Z/0]+[!?]))(?:[#%!]+|//)')  # but not Excel's #N/A
_REMARK = re.compile(r'(?<=\d) +[#!] [^"]*$')
_BLANK = re.compile(r'[\s,;|"]*|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*|```\w*')  # or a ruled line
_NUMBER = re.compile(r"(?i)[+-]?(?:[.,]?\d(?:[.,'’ ]?\d)*\.?(?:[ed]?[+-]|[ed])?\d{0,4}|nan|inf)")
_UNIT = re.compile(
    r"(?i)[\[(].*|.*[/^%°].*|-*|deg\w*|rad|sec|h|hrs?|hours?|min|days?|r_?e|none|\w*met(?:er|re)s?|kelvin|tesla|siemens"
    r"|[kmcµμunpg]?(?:[msgkvatwjnΩ]|ev|pa|hz|wb|ohm)(?:-?\d)?"
)


class TextTable:
    """Named columns, which stay text until they are used. `lines` has each row's line number."""

    def __init__(
        self, path: Path, header: list[str], rows: list[list[str]], lines: list[int], delimiter: str
    ) -> None:
        self.path, self.lines, self._delimiter = path, np.array(lines), delimiter
        self._header = [identifier(title) for title in header]
        self.names = [name for name in dict.fromkeys(self._header) if name]
        # One string a column pickles far faster than one a cell.
        self._columns = ["\n".join([row[i] for row in rows]) for i in range(len(header))]
        self._dated: dict[str, tuple[Dates, np.ndarray]] = {}

    def find(self, name: str) -> str | None:
        """The entry of `names` that a user's spelling means."""
        return wanted if (wanted := identifier(name)) in self.names else None

    def column(self, name: str) -> np.ndarray:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path}: no column '{name}'; {suggestion(name, self.names)}")
        if self._header.count(found) > 1:
            raise InputError(
                f"{self.path}: more than one column is named '{found}', since letter case and "
                "punctuation do not count; rename one"
            )
        text = self._columns[self._header.index(found)]
        if found in self._dated:
            return self._dated[found][1]
        cells, roles = text.split("\n"), self._roles | (own := numerals.roles_shown([text]))
        if self._delimiter == ";" and roles.get(".") == "decimal" and "." not in own:
            roles["."] = self._role_of_point(found, cells)
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all() and "_" not in text and roles.get(".") == "decimal":
                return values
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = numerals.number(cell, roles)
            except ValueError as fault:
                place = f"{self.path}, line {self.lines[row]}"
                raise InputError(f"{place}: column '{found}' {fault}") from None
        return values

    def dates(self, name: str) -> Dates | None:
        return self._dated[name][0] if name in self._dated else None

    def read_dates(self, coordinates: Sequence[str]) -> None:
        """Those of these columns that hold dates become numbers."""
        for name in filter(None, map(self.find, coordinates)):
            text = self._columns[self._header.index(name)]
            if ISO.match(text):
                with under(f"{self.path}, column '{name}'"):
                    self._dated[name] = from_text(text.split("\n"), self.lines.tolist())

    def _role_of_point(self, name: str, cells: list[str]) -> str:
        """Where only other columns speak for decimals. No format writes both 500 and 1.000."""
        doubtful = numerals.doubtful_points(cells)
        if any(cell.endswith("0") for cell in doubtful) and not all("." in x for x in cells):
            return "unknown"
        for cell in doubtful[:1]:
            warnings.warn(
                f"{self.path}: '{cell}' in column '{name}' is read as {float(cell):g}, since other "
                "columns have decimal points. But a table with semicolons may group thousands "
                f"with a point; write {cell}0 or {cell.replace('.', '')} to settle it",
                OptionWarning,
                stacklevel=2,
            )
        return "decimal"

    @cached_property
    def _roles(self) -> dict[str, str]:
        # Semicolons suggest a country where a point may group thousands.
        usual = {} if self._delimiter == ";" else {".": "decimal"}
        return numerals.roles_shown(self._columns) or usual


def read_delimited(path: Path, coordinates: Sequence[str] = ()) -> TextTable:
    """Read delimited text, or a Nektar++ points file."""
    lines = _lines(path)
    if lines and (stated := re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', lines[0][1])):
        return _parse(path, lines[1:], stated[1], coordinates)
    body = [text for _, text in lines if not _COMMENT.match(text)]
    sample = body[len(body) // 2 :: len(body) // 60 + 1]
    scores = {d: sum(_share_in_numbers(text, d) for text in sample) for d in _DELIMITERS}
    faults: list[InputError] = []
    # Where the rows suit two delimiters, as tabs and spaces do, the header decides.
    for delimiter in sorted(scores, key=lambda d: -scores[d]):
        if not faults or scores[delimiter] > 0.9 * max(scores.values()):
            try:
                return _parse(path, lines, delimiter, coordinates)
            except InputError as fault:
                faults.append(fault)
    raise faults[0]


def _lines(path: Path) -> list[Line]:
    """The lines that are not blank, with their numbers."""
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_LINES:,} lines; thin the table out")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    if re.match(r"(?i)\s*<(\?xml|!--|nektar)", text):
        text = _nektar_points(path, text)
    lines: list[Line] = []
    in_quotes = False
    for number, line in enumerate(text.split("\n"), start=1):
        continued = in_quotes
        if continued:  # a spreadsheet's cell may hold line breaks
            number, start = lines.pop()
            line = f"{start} {line}"
        if len(line) > MAX_LINE_LENGTH:
            fix = "close its quotation mark" if continued else "write one row a line"
            raise InputError(f"{path}, line {number}: over {MAX_LINE_LENGTH:,} characters; {fix}")
        in_quotes = line.count('"') % 2 == 1 and bool(re.match(r'([^#%!].*)?(?<![^,;\t])"', line))
        if in_quotes or not _BLANK.fullmatch(line):
            lines.append((number, line))
    if in_quotes:
        raise InputError(f"{path}, line {lines[-1][0]}: a quotation mark is left open; close it")
    return lines


def _nektar_points(path: Path, text: str) -> str:
    """The points as a plain table, each on its original line."""
    start, end = re.search(r"<POINTS\s[^<>]*>", text), text.find("</POINTS")
    dimension = start and re.search(r"DIM\s*=\s*[\"']([123])[\"']", start[0])
    fields = start and re.search(r"FIELDS\s*=\s*[\"']([^\"']*)", start[0])
    if not (start and dimension and fields and end > 0):
        raise InputError(
            f'{path}: this XML has no complete <POINTS DIM="2" FIELDS="a,b"> ... </POINTS>; '
            "give a whole Nektar++ points file, or a CSV file"
        )
    names = [*"xyz"[: int(dimension[1])], *fields[1].replace(",", " ").split()]
    first, _, rest = text[start.end() : end].partition("\n")
    padding = "\n" * (text.count("\n", 0, start.end()) - bool(first.strip()))
    return padding + " ".join(names) + (f"\n{first}\n" if first.strip() else "\n") + rest


def _parse(path: Path, lines: list[Line], delimiter: str, coordinates: Sequence[str]) -> TextTable:
    body = [(number, text) for number, text in lines if not _COMMENT.match(text)]
    sample = [_split(text, delimiter) for _, text in body[len(body) // 2 :: len(body) // 60 + 1]]
    shapes = Counter((_numeric(row), len(row)) for row in sample if len(row) > 1 and _numeric(row))
    if not shapes:
        raise InputError(
            f"{path}: found no rows of numbers; a table needs a header and at least two columns, "
            "separated by commas, semicolons, tabs or spaces"
        )
    (numeric, width), _ = shapes.most_common(1)[0]
    if width * len(body) > MAX_CELLS:
        raise InputError(f"{path}: more than the limit of {MAX_CELLS:,} cells; thin the table out")
    first = _first_row(body, delimiter, numeric)
    above = [text for number, text in lines if number < body[first][0]][-MAX_TITLE_LINES:]
    header = _header(_fitting(above, delimiter, numeric, width), coordinates)
    if header is None and width == len(coordinates):  # a list of points needs none
        header = list(coordinates)
    if header is None:
        number, text = body[first]
        raise InputError(
            f"{path}, line {number}: no header above {text[:60]!r} names its {width} columns; "
            "give each column one name, on the line above"
            + (", and use semicolons if the numbers hold commas" if delimiter == "," else "")
        )
    rows, numbers, repeated = [], [], set(above)
    named = len(header)
    for number, text in body[first:]:
        row = _split(text, delimiter)
        if text in repeated and not _numeric(row):  # joined files repeat their header
            continue
        # A row of another length is safe only if its numbers cannot have moved to other columns.
        if (len(row) != width or any(row[named:])) and _numeric(row) != numeric:
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} does not fit the {named} columns of the "
                "header; give one value for each, or start a comment with #"
            )
        rows.append(row if len(row) >= named else row + [""] * (named - len(row)))
        numbers.append(number)
    table = TextTable(path, header, rows, numbers, delimiter)
    table.read_dates(coordinates)
    return table


def _first_row(body: list[Line], delimiter: str, numeric: frozenset[int]) -> int:
    """Where the data start: at the first full row, or at the faulty rows just above it."""
    first = next(
        i for i, line in enumerate(body) if _numeric(_split(line[1], delimiter)) >= numeric
    )
    while first > 1:
        text = body[first - 1][1]
        if not (_numeric(_split(text, delimiter)) & numeric or re.match(r'[\s"+.-]*\d(?!/)', text)):
            break
        first -= 1
    return first


def _header(fitting: list[list[str]], coordinates: Sequence[str]) -> list[str] | None:
    """The nearest that has the coordinates which the case names, and is not a row of units."""
    wanted = set(map(identifier, coordinates))
    fitting = [cells for cells in fitting if wanted <= set(map(identifier, cells))] or fitting
    if len(fitting) > 1 and 2 * sum(map(bool, map(_UNIT.fullmatch, fitting[0]))) > len(fitting[0]):
        return fitting[1]
    return fitting[0] if fitting else None


def _fitting(
    above: list[str], delimiter: str, numeric: frozenset[int], width: int
) -> list[list[str]]:
    """The lines that name every column of numbers, from the nearest."""
    plain, comments = [], []
    for text in above:
        if comment := _COMMENT.match(text):
            comments.append(re.sub(r"(?i)^\s*(columns|fields)\s*:", "", text[comment.end() :]))
        else:
            plain.append(text)
            comments.clear()
    fitting = []
    for text in plain[::-1][:3] + comments[::-1]:
        # A header is often typed by hand, with other separators than the rows have.
        spaced = [re.split(gap, text.strip()) for gap in (r"\s\s+|\t", r"\s+(?![\s\[(])")]
        others = [_split(text.rstrip(",; "), other) for other in _DELIMITERS] + spaced
        options = [] if delimiter == " " else [_split(text, delimiter)]
        if not (options and comments and text in plain):  # a title above a commented header
            options += [cells for cells in others if len(cells) == width]
        for cells in options:
            # The first column may have no name, like the index that pandas writes.
            named = len(cells) > max(numeric) and all(cells[i] for i in numeric - {0})
            if named and len(cells) > 1 and not _numeric(cells) >= numeric:
                fitting.append(cells)
                break
    return fitting


def _split(text: str, delimiter: str) -> list[str]:
    if "#" in text or "!" in text:
        text = _REMARK.sub("", text)
    if delimiter == " ":
        if '"' not in text:
            return text.split()
        text = text.replace("\t", " ").strip()
    if '"' in text and delimiter != '"':
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def _numeric(cells: list[str]) -> frozenset[int]:
    return frozenset(i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell))


def _share_in_numbers(text: str, delimiter: str) -> float:
    """The share of a line's digits that end up in numbers: 1 for the right delimiter."""
    cells = _split(text, delimiter)
    digits = [sum(map(str.isdigit, cell)) for cell in cells]
    return sum(digits[i] for i in _numeric(cells)) / max(sum(digits), 1) if len(cells) > 1 else 0


DELIMITED = TableFormat("", read_delimited)
