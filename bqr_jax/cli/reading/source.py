"""Read and decompress a file, and tell its format from its content, as a suffix may be wrong."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sized
from pathlib import Path
from typing import Literal

import pyarrow as pa

from bqr_jax.errors import InputError

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for `-`, without any compression."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped in. Pipe a table in, or give a file's name.")
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from error
    try:
        for signature, unpack in _DECOMPRESSORS:
            if re.match(signature, content, re.DOTALL):
                content = unpack(content)
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"it is damaged or cut short ({error}). Save it again.") from error
    return content


def format_of(content: bytes) -> Literal["Excel", "Parquet", "Stata", "text"]:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "Excel"
    if re.match(b"PAR1[\x00-\x08\x15]", content):
        return "Parquet"
    # Before version 13, a Stata file starts with its format's number, the byte order and a 1.
    if re.match(b"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", content):
        return "Stata"
    return "text"


def _unzip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return content
        files = [name for name in archive.namelist() if not name.endswith("/")]
        _check_one(files := [name for name in files if not name.startswith("__MACOSX/")])
        return archive.read(files[0])


def _untar(content: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        _check_one(files := list(filter(None, map(archive.extractfile, archive.getmembers()))))
        return files[0].read()


def _check_one(files: Sized) -> None:
    if len(files) != 1:
        raise InputError(f"it is an archive of {len(files)} files. Unpack it, and name the table.")


_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)
_DECOMPRESSORS: tuple[tuple[bytes, Callable[[bytes], bytes]], ...] = (
    (b"\x1f\x8b", gzip.decompress),
    (b"BZh[1-9]1AY", bz2.decompress),
    (b"\xfd7zXZ", lzma.decompress),
    (b"[(]\xb5/\xfd", lambda c: pa.input_stream(pa.py_buffer(c), "zstd").read()),
    (b".{257}ustar(\x00|  \x00)", _untar),
    (b"PK\x03\x04", _unzip),
)
