"""The folder that keeps compiled code. Whoever can write there can run code as this user."""

import hashlib
import logging
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import platformdirs

SWITCH = "BQR_JAX_CACHE"
MOST_BYTES = 2**29
_OFF = ("off", "0", "false", "no")
_SUFFIX, _CHECKSUM_BYTES = ".bqr-jax", 32


@dataclass(frozen=True)
class Store:
    """One file per entry, which starts with a checksum of the entry's name and contents."""

    folder: Path

    @classmethod
    def chosen(cls) -> "Store | None":
        """The folder that the switch names or the user's own, unless it is off or unsafe."""
        given, jax_settings = os.environ.get(SWITCH, ""), jax.config.values
        if given.lower() in _OFF or not jax_settings["jax_enable_compilation_cache"]:
            return None
        # Code that came from JAX's own cache cannot be saved again: it would load, and then fail.
        if jax_settings["jax_compilation_cache_dir"]:
            return None
        folder = Path(given or platformdirs.user_cache_path("bqr-jax", False)).expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return cls(folder) if _is_private(folder.stat()) else _refuse(folder)

    def read(self, name: str) -> bytes | None:
        """An entry that is missing, damaged or open to others counts as absent."""
        path = self.folder / f"{name}{_SUFFIX}"
        with suppress(OSError), path.open("rb") as file:
            # Judged once it is open, so that nobody can swap the file or the folder in between.
            if _is_private(os.fstat(file.fileno())):
                checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
                if checksum == _checksum(name, contents):
                    with suppress(OSError):
                        os.utime(path)
                    return contents
        return None

    def write(self, name: str, contents: bytes) -> None:
        """Replace the entry in one step, and remove the least recently used if there is no room."""
        handle, scratch = tempfile.mkstemp(_SUFFIX, "partial-", self.folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, contents) + contents)
            os.replace(scratch, self.folder / f"{name}{_SUFFIX}")
        finally:
            Path(scratch).unlink(missing_ok=True)
        entries, total = {path: path.stat() for path in self.folder.glob(f"*{_SUFFIX}")}, 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            if (total := total + entries[path].st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        # Windows has no such modes. It closes the default folder to others, and any other is the
        # user's own choice.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


@cache
def _refuse(folder: Path) -> None:
    logging.getLogger("bqr_jax").warning(
        f"bqr-jax keeps no compiled code in {folder}, since another user owns it or can write to "
        f'it. Make it private, or set {SWITCH} to another folder or to "off".'
    )
