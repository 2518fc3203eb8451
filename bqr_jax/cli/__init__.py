"""The command line. Tables go to standard output, and all else to standard error."""

import io
import sys
import warnings
from collections.abc import Sequence
from pkgutil import resolve_name

import bqr_jax as bqr
from bqr_jax.cli.parser import build_parser
from bqr_jax.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success and 2 on bad input."""
    options = build_parser().parse_args(argv)
    # Imported only now, since pandas and JAX would slow `--help`.
    from bqr_jax.cli.output import close_stdout, say

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks a category's letters should not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            for category in (bqr.DataWarning, bqr.FitWarning):
                warnings.simplefilter("always", category)
            resolve_name(f"bqr_jax.cli.{options.run}")(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough.
        close_stdout()
    except (InputError, OSError) as error:
        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0
