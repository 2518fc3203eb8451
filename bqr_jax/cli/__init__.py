"""The command line. Tables go to standard output, and all else to standard error."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import platformdirs

import bqr_jax as bqr
from bqr_jax.cli.commands import say
from bqr_jax.cli.parser import build_parser
from bqr_jax.errors import InputError

_CACHE_BYTES = 2**29


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success and 2 on bad input."""
    options = build_parser().parse_args(argv)
    _keep_compiled_code()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a category's letters should not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            for category in (bqr.DataWarning, bqr.FitWarning):
                warnings.simplefilter("always", category)
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0


def _keep_compiled_code() -> None:
    """Turn on JAX's cache, unless the user has set it up or another program owns this process."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError):
        folder = platformdirs.user_cache_path("bqr-jax", appauthor=False)
        # Whoever can write here can run code as this user.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
