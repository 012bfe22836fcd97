"""The one place that decodes users' text files."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from apfem.errors import InputError, suggestion

MAX_BYTES = 64 * 2**20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
    codecs.BOM_UTF8: "UTF-8",
}
# Which of four bytes in a row are mostly zero, where the text is mostly ASCII.
_ZERO_BYTES = {
    (1, 2, 3): "UTF-32-LE",
    (0, 1, 2): "UTF-32-BE",
    (1, 3): "UTF-16-LE",
    (0, 2): "UTF-16-BE",
}
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive; save the data as text, such as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save the data as text, such as CSV",
    b"\x1f\x8b": "compressed; unpack it with gunzip",
    b"{\\rtf": "rich text; save it as plain text",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path) -> str:
    """The file's text, without a byte-order mark and with every line ended by a line feed."""
    data = _read_bytes(path)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path}: this file is {kind}")
    # Joining files leaves marks at the start of lines, and DOS ends a file with Ctrl-Z.
    text = _line_feeds(_decode(path, data)).lstrip("\ufeff").replace("\n\ufeff", "\n")
    text = text.removesuffix("\x1a")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: the control character {control[0]!r} shows that this file "
            "is binary or damaged; save it as UTF-8 text"
        )
    return text


def _read_bytes(path: Path) -> bytes:
    try:
        # Look before opening, since opening a pipe waits for a writer.
        mode = path.stat().st_mode
        if stat.S_ISREG(mode):
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; {_nearest_file(path)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot be read ({reason}); check the path and its permissions"
        ) from None
    if stat.S_ISDIR(mode):
        raise InputError(f"{path}: this is a folder; name a file in it")
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: this is a device or a pipe; save the text in an ordinary file")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB; make it smaller")
    return data


def _nearest_file(path: Path) -> str:
    try:
        hint = suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return f"check the folder {path.parent}"
    return hint if hint.endswith("?") else "check its name and its folder"


def _decode(path: Path, data: bytes) -> str:
    evident = _evident_encoding(data)
    for encoding in [evident] if evident else ["UTF-8", "Windows-1252"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            start, end = error.start, error.end
    line = _line_feeds(data[:start].decode(encoding)).count("\n") + 1
    raise InputError(
        f"{path}, line {line}: the bytes {data[start:end].hex(' ')} are not "
        f"{evident or 'UTF-8 or Windows-1252'}, so this file is binary, damaged or in another "
        "encoding; save it as UTF-8 text"
    )


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    lanes = [data[offset:4096:4] for offset in range(4)]
    return _ZERO_BYTES.get(
        tuple(i for i, lane in enumerate(lanes) if 2 * lane.count(0) > len(lane))
    )


def _line_feeds(text: str) -> str:
    # Python's csv module doubles the CR on Windows, unless it is told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def printable(name: str) -> str:
    """A file's name may have bytes that are not UTF-8, and that no text can hold."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def identifier(title: str) -> str:
    """The name by which expressions know a column or a variable."""
    name = "_".join(re.findall(r"\w+", unicodedata.normalize("NFKC", title).casefold()))
    return f"_{name}" if name[:1].isdigit() else name
