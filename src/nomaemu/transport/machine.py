"""What this machine allows a run: its cores, its memory and its limits."""

import contextlib
import math
import os
import resource
import sys
from pathlib import Path


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and a container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def free_memory_mb() -> int:
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free // 2**20


def _ceiling(limit: int) -> float:
    return math.inf if limit == resource.RLIM_INFINITY else limit


def most_descriptors() -> float:
    return _ceiling(resource.getrlimit(resource.RLIMIT_NOFILE)[1])


def most_threads() -> float:
    return _ceiling(resource.getrlimit(resource.RLIMIT_NPROC)[0])


def raise_descriptor_limit(needed: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = int(min(2 * needed + 1024, _ceiling(hard)))
    if _ceiling(soft) < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
