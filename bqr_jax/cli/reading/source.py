"""Read and decompress a file, and tell its format from its content, as a suffix may be wrong."""

import io
import re
import sys
import tarfile
import zipfile
from pathlib import Path

from xopen import xopen

from bqr_jax.errors import InputError

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# Before version 13, a Stata file starts with its format's number, the byte order and a 1.
_SIGNATURES = {
    "Excel": b"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": b"PAR1[\x00-\x08\x15]",
    "Stata": b"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
}


def read_bytes(path: str) -> bytes:
    """The content of a file, or of standard input for `-`."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped in. Pipe a table in, or give a file's name.")
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror or error}.") from error


def unpacked(content: bytes) -> bytes:
    with xopen(io.BytesIO(content), "rb", threads=0) as stream:
        content = stream.read()
    if content.startswith(b"ustar", 257):
        tar = tarfile.TarFile(fileobj=io.BytesIO(content))
        files = {each.name: file for each in tar if (file := tar.extractfile(each))}
    elif content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        files = {name: archive.open(name) for name in archive.namelist() if name[-1] != "/"}
    else:
        return content
    if _WORKBOOK_PARTS & set(files):
        return content
    # A Mac adds a hidden file for each one that it archives.
    if len(names := [name for name in files if not Path(name).name.startswith(".")]) != 1:
        raise InputError(f"it is an archive of {len(names)} files. Unpack it, and name the table.")
    return files[names[0]].read()


def format_of(content: bytes) -> str:
    if re.match(rb'(?i)\W{0,3}?\s*(<\?xml|<!doctype|<html|<table|\[?\s*{\s*")', content[:2000]):
        raise InputError("it is HTML, XML or JSON, not a CSV file or a workbook. Save it as one.")
    return next((form for form, start in _SIGNATURES.items() if re.match(start, content)), "text")
