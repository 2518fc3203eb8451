"""The error and the warnings that the package raises, and help with wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The data, formula, options or file cannot be used. The message says what to change."""


class DataWarning(UserWarning):
    """Some rows were left out, or may not mean what they seem to."""


class FitWarning(UserWarning):
    """The result was computed, but there is reason to doubt it."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, which is the one the user can change."""
    if (messages := _collected.get()) is not None:
        return messages.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bqr_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. Python's own way to do so is shared by all threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_case = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from {listing(by_case.values(), most=30)}." if by_case else ""
    return InputError(f"There is no {kind} {name!r}.{hint}{choices}")


def at_quantile(quantile: float, *messages: str | None) -> list[str]:
    """Those of the messages that there are, as warnings about one quantile."""
    return [f"At quantile {quantile:g}, {message}" for message in messages if message]
