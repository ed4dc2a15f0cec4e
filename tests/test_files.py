import bz2
import errno
import gzip
import lzma
import math
import os
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tnmlip import limits
from tnmlip.errors import InputError, MissingFileError
from tnmlip.files import cache_folder, check_writable, decode, parse_float, read_bytes, write_atomic

PACKERS = [gzip.compress, lzma.compress, bz2.compress]
TEXT = "2\nÅngström\n"


@pytest.mark.parametrize("pack", [bytes, *PACKERS, lambda data: gzip.compress(bz2.compress(data))])
def test_packing_is_known_by_content(tmp_path, pack):
    (tmp_path / "a.xz").write_bytes(pack(b"one ") + pack(b"two"))
    assert read_bytes(tmp_path / "a.xz") == b"one two"


@pytest.mark.parametrize("pack", PACKERS)
def test_a_truncated_archive_is_refused(tmp_path, pack):
    (tmp_path / "a").write_bytes(pack(bytes(range(256)))[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_bytes(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(MissingFileError, match="absent: no such file"):
        read_bytes(tmp_path / "absent")
    with pytest.raises(InputError, match="cannot be read"):
        read_bytes(tmp_path)


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_the_size_limit_is_exact(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    (tmp_path / "a").write_bytes(pack(b"x" * 1000))
    assert len(read_bytes(tmp_path / "a")) == 1000
    (tmp_path / "a").write_bytes(pack(b"x" * 1001))
    with pytest.raises(InputError, match="over the limit"):
        read_bytes(tmp_path / "a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_decoding(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "a") == TEXT


def test_marks_of_joined_files_and_of_dos_are_dropped():
    assert decode(2 * TEXT.encode("utf-8-sig") + b"\x1a", "a") == 2 * TEXT


def test_a_code_page_spoils_only_its_own_letters():
    assert decode(TEXT.encode("cp1252"), "a") == "2\n\ufffdngstr\ufffdm\n"


def test_a_terminals_colours_are_dropped():
    assert decode(b"\x1b[1;32m energy\x1b[0m = 1\x1b[m\n", "here") == " energy = 1\n"


def test_damaged_text_is_refused():
    with pytest.raises(InputError, match=r"a, line 1: .* save it as UTF-8"):
        decode(TEXT.encode("utf-16-be"), "a")
    with pytest.raises(InputError, match="a, line 3: binary data"):
        decode(TEXT.encode() + bytes(4), "a")


@pytest.mark.parametrize(
    ("token", "value"),
    [
        ("1.5D-3", 1.5e-3),
        ("-2.d+2", -200),
        ("+.5q1", 5),
        ("0.25-101", 0.25e-101),
        ("7", 7),
        ("-Inf", -math.inf),
    ],
)
def test_numbers(token, value):
    assert parse_float(token) == value


@pytest.mark.parametrize(
    "token", ["1_0", "", ".", "1e", "1.0-2.0", "1-2", "0x10", "١", "1,5", "*****", "1 2"]
)
def test_what_is_no_number(token):
    with pytest.raises(InputError, match="is not a number"):
        parse_float(token)


@given(st.floats(allow_nan=False))
def test_fortran_numbers_are_exact(value):
    assert parse_float(f"{value:.17e}".replace("e", "D")) == value


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_writing_keeps_permissions_and_links(tmp_path):
    plain, target, link = tmp_path / "plain", tmp_path / "target", tmp_path / "link"
    plain.touch()
    write_atomic(target, "old")
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    link.symlink_to(target)
    write_atomic(link, TEXT)
    assert link.is_symlink()
    assert target.read_bytes() == TEXT.encode()
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_atomic(tmp_path / "pipe", b"through")
    assert os.read(reader, 100) == b"through"
    os.close(reader)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch, fault, raised):
    def fail(_):
        raise fault

    write_atomic(tmp_path / "a", "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomic(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_check_writable(tmp_path):
    (tmp_path / "old").write_text("kept")
    check_writable(tmp_path / "new", overwrite=False)
    check_writable(tmp_path / "old", overwrite=True)
    causes = {
        "old": "--force",
        ".": "is a folder",
        "no/a": "folder does not exist",
        "old/a": "cannot be written",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            check_writable(tmp_path / name, overwrite=False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path / "a" / "b"))
    assert cache_folder() == tmp_path / "a" / "b"
    assert (tmp_path / "a" / "b").is_dir()
    (tmp_path / "file").touch()
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path / "file" / "b"))
    assert cache_folder() is None
