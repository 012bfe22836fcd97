"""Text files give the same text however they were saved, or a clear error."""

import os
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apfem.errors import InputError
from apfem.io.text import MAX_BYTES, read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "case.toml"


@given(
    st.lists(st.text("ab1 \t,=éµε−😀", max_size=8), max_size=4),
    st.sampled_from(UNICODE),
    st.sampled_from(["", "\ufeff"]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_unicode_and_line_ends(path, lines, encoding, mark, end):
    lines = ["# conductivity against altitude, at noon", *lines]
    path.write_bytes((mark + end.join(lines)).encode(encoding))
    assert read_text(path) == "\n".join(lines)


def test_windows_1252(path):
    path.write_bytes(b"20 \xb0C \x96 5 \xb5m\r\n\x1a")
    assert read_text(path) == "20 °C – 5 µm\n"


@given(st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf"]), st.binary(max_size=40))
def test_any_bytes_give_clean_text_or_an_error(path, mark, data):
    path.write_bytes(mark + data)
    try:
        assert not {"\r", "\0"} & set(read_text(path))
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04abc", "workbook"),
        (b"\x1f\x8b\x08", "gunzip"),
        (b"one\r\ntwo\r\nthr\0ee", "line 3: the control character"),
        (b"one\n\x81", "line 2: the bytes 81 are not UTF-8 or Windows-1252"),
        ("a\nb".encode("utf-16")[:-1], "line 2: .* not UTF-16"),
    ],
)
def test_what_is_not_text(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_what_is_not_a_readable_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    for path, message in {
        tmp_path: "folder",
        tmp_path / "pipe": "device or a pipe",
        Path(os.devnull): "device or a pipe",
        tmp_path / "loop": "cannot be read",
        tmp_path / "nul\0": "cannot be read",
        tmp_path / "huge.csv": "limit of 64 MiB",
        tmp_path / "Huge.cvs": "no such file; did you mean 'huge.csv'",
        tmp_path / "absent" / "a.csv": "no such file; check the folder",
    }.items():
        with pytest.raises(InputError, match=message):
            read_text(path)
