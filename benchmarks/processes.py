"""Run a measurement in a process of its own, so that it starts cold and has its own peak."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def python(*arguments: str) -> str:
    return subprocess.check_output(
        [sys.executable, "-W", "ignore::FutureWarning", *arguments], text=True
    )


def rscript(name: str, *arguments: Any) -> list[float]:
    """The numbers that a script in this folder prints."""
    command = ["Rscript", Path(__file__).with_name(name), *map(str, arguments)]
    return list(map(float, subprocess.check_output(command).split()))


def apart(function: Callable, *arguments: Any) -> Any:
    """Call a function of a module in this folder."""
    module = f"benchmarks.{Path(function.__code__.co_filename).stem}"
    call = f"print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    return json.loads(python("-c", f"import json, {module} as m; {call}"))


def seconds_of(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_megabytes() -> float:
    # Kilobytes on Linux.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
