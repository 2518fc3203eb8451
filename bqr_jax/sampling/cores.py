"""How many cores this process may use, which a scheduler or a container may have limited."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, quota()))


@cache
def quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups allow, as `docker --cpus` sets."""
    return min(_quotas(root), default=math.inf)


def _quotas(root: Path) -> Iterator[float]:
    """Those of this process's group and of every group above it, in either version of cgroups."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        own = PurePosixPath(name.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            # Where there is no limit, the file is absent or says "max" or -1.
            with suppress(OSError, ValueError):
                allowed, period = " ".join((folder / x).read_text() for x in files).split()
                if int(allowed) > 0:
                    yield int(allowed) / int(period)
