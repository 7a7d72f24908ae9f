import gzip
import os
from pathlib import Path

import pytest

from gateway.errors import UserError
from gateway.files import reading
from gateway.files.reading import read_lines, read_text

TEXT = "name: café – 5 €\n\nport: 8080\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "cp1252")]
    + [
        (mark, encoding)
        for mark in ("", "\ufeff")
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    ],
)
def test_every_way_of_saving_gives_the_same_text(saved, pack, line_end, mark, encoding):
    path = saved(pack((mark + TEXT.replace("\n", line_end)).encode(encoding)))
    assert read_text(path) == TEXT
    assert list(read_lines(path)) == TEXT.splitlines()


@pytest.mark.parametrize("chunk_bytes", range(4, 12))
def test_characters_and_line_ends_may_straddle_chunks(saved, monkeypatch, chunk_bytes):
    monkeypatch.setattr(reading, "_CHUNK_BYTES", chunk_bytes)
    path = saved("ab€\r\n\r\n漢字 a\u2028b\x0cc\r\nlast".encode())
    assert list(read_lines(path)) == ["ab€", "", "漢字 a\u2028b\x0cc", "last"]


def test_a_guessed_code_page_is_reported_and_can_be_named(saved):
    path = saved("Привет".encode("cp1251"))
    guesses = []
    assert list(read_lines(path, on_legacy_bytes=lambda: guesses.append(1))) == ["Ïðèâåò"]
    assert guesses
    assert list(read_lines(path, encoding="cp1251")) == ["Привет"]


def test_zero_bytes_left_by_a_crash_do_not_lose_the_rest(saved):
    assert list(read_lines(saved(b"{}\n" + bytes(500) + b"\n[]\n")))[::2] == ["{}", "[]"]


def test_an_empty_file_has_no_lines(saved):
    assert list(read_lines(saved(b""))) == []


def test_a_pipe_is_read():
    reading, writing = os.pipe()
    os.write(writing, gzip.compress(b"a\nb"))
    os.close(writing)
    assert read_text(Path(f"/dev/fd/{reading}")) == "a\nb"
    os.close(reading)


@pytest.mark.parametrize("length", [101, 200_000])
def test_a_long_line_is_refused_by_number(saved, length):
    path = saved(b"a" * 100 + b"\n" + b"b" * length + b"\nc\n")
    with pytest.raises(UserError, match="line 2: longer than the limit of 100"):
        list(read_lines(path, max_line_chars=100))


def test_a_huge_file_is_not_read_whole(saved, monkeypatch):
    monkeypatch.setattr(reading, "MAX_TEXT_CHARS", 10)
    with pytest.raises(UserError, match="limit of 10 characters"):
        read_text(saved(b"a\n" * 6))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"abc" * 100)[:-10], "cut short"),
        (b"\x1f\x8bnot gzip at all", "damaged"),
        (b"PK\x03\x04\x14\0", "spreadsheet"),
        (bytes(range(256)), "not a text file"),
        (bytes(100), "not a text file"),
        ("abc".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_not_text_is_refused(saved, content, cause):
    with pytest.raises(UserError, match=cause):
        read_text(saved(content))


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_an_unknown_encoding_is_refused(saved, encoding):
    with pytest.raises(UserError, match="unknown text encoding"):
        list(read_lines(saved(b"a"), encoding=encoding))


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    with pytest.raises(UserError, match="absent: No such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(UserError, match="Is a directory"):
        read_text(tmp_path)
