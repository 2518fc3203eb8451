"""A progress bar that several threads advance, and through which they are stopped."""

import sys
import threading
from concurrent.futures import CancelledError
from typing import Literal, Self, TypeAlias

from tqdm import tqdm

_PATIENCE_SECONDS = 3

# Whether to show a bar, or else the bar of a larger job, with which this one is cancelled.
Show: TypeAlias = "bool | Literal['auto'] | Progress"


class Progress:
    """Count steps on standard error. "auto" waits for a long fit, in a terminal or a notebook."""

    def __init__(self, total: int, show: Show, unit: str = "step") -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._parent = show if isinstance(show, Progress) else None
        self._bar = tqdm(
            total=total,
            desc="Sampling",
            unit=unit,
            disable=not (is_watched if show == "auto" else show and not self._parent),
            delay=_PATIENCE_SECONDS if show == "auto" else 0,
            leave=show != "auto",
        )
        self._lock = threading.Lock()
        self._is_cancelled = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def advance(self, steps: int) -> None:
        if self._is_cancelled or (self._parent and self._parent._is_cancelled):
            raise CancelledError
        with self._lock:
            self._bar.update(steps)

    def extend(self, steps: int) -> None:
        with self._lock:
            self._bar.total += steps

    def cancel(self) -> None:
        self._is_cancelled = True
