"""Places where writing fails."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def files_of_at_most(size):
    """Writes fail past this many bytes, as on a disk that fills up."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def read_only_folder(*files):
    """A folder that takes no new file, though those in it may be written to."""
    if os.name != "posix":
        pytest.skip("A folder's mode does not apply")
    with tempfile.TemporaryDirectory() as folder:
        for name in files:
            Path(folder, name).touch()
            Path(folder, name).chmod(0o666)
        os.chmod(folder, 0o555)
        # Modes do not bind root.
        os.seteuid((user := os.geteuid()) or 65534)
        try:
            yield Path(folder)
        finally:
            os.seteuid(user)
