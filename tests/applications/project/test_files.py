import gzip

import pytest

from dro_toolkit.applications import _files
from dro_toolkit.applications._files import read_text
from dro_toolkit.errors import InvalidArgumentError, TooLargeError

TEXT = "first line\ncafé 2\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, codec, end, pack):
    path = tmp_path / "file"
    path.write_bytes(pack(TEXT.replace("\n", end).encode(codec)))
    assert read_text(path) == read_text(str(path)) == TEXT


def test_a_code_page_is_never_guessed(tmp_path):
    path = tmp_path / "old.txt"
    path.write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InvalidArgumentError, match="old.txt, line 2: the byte 0xe9.*encoding="):
        read_text(path)
    assert read_text(path, "cp1252") == read_text(path, fallback="latin-1") == TEXT
    with pytest.raises(InvalidArgumentError, match="encoding is 'klingon'"):
        read_text(path, "klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b" \r\n", "is empty"),
        (gzip.compress(TEXT.encode())[:-9], "is a truncated or damaged gzip"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00\xff", "is not a text file"),
        (bytes(64), "is not a text file"),
    ],
    ids=["empty", "blank", "cut-gzip", "zip", "zeros"],
)
def test_bad_content_names_the_file(tmp_path, content, message):
    path = tmp_path / "bad.txt"
    path.write_bytes(content)
    with pytest.raises(InvalidArgumentError, match=f"bad.txt {message}"):
        read_text(path, fallback="latin-1")


def test_bad_paths(tmp_path):
    with pytest.raises(InvalidArgumentError, match="absent.txt does not exist"):
        read_text(tmp_path / "absent.txt")
    with pytest.raises(InvalidArgumentError, match="it is a folder"):
        read_text(tmp_path)
    with pytest.raises(InvalidArgumentError, match="path is a NoneType"):
        read_text(None)


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(_files, "MAX_BYTES", 1000)
    path = tmp_path / "large.gz"
    path.write_bytes(gzip.compress(b"x" * 2000))
    with pytest.raises(TooLargeError, match="large.gz"):
        read_text(path)
