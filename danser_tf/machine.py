"""The cores and the memory that this process may use, in a container too."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CGROUP, MEMINFO = Path("/sys/fs/cgroup"), Path("/proc/meminfo")
OWN_CGROUPS = Path("/proc/self/cgroup")
M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3  # from malloc.h
POOLED_BYTES = 2**24


def cores() -> int:
    """How many cores the process may run on, or fewer if a control group sets a quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *_core_quotas()])


def _core_quotas() -> Iterator[int]:
    """Yield each quota that holds for this process, rounded up to whole cores."""
    for group in _cpu_groups():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            try:
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
            except (OSError, ValueError):  # no file, or "max" for no quota
                continue
            if quota > 0 and period > 0:  # version 1 has -1 for no quota
                yield math.ceil(quota / period)


def _cpu_groups() -> set[Path]:
    """Return the folders of this process's control group and of those above it.

    A container sees its own group at the top of the mount, whatever path the system gives for it.
    """
    paths = [Path()]
    with contextlib.suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                paths += [own, *own.parents]
    mounts = (CGROUP, CGROUP / "cpu", CGROUP / "cpu,cpuacct")
    return {mount / path for mount in mounts for path in paths}


def in_parallel(function: Callable, *arguments: Iterable) -> list:
    """`map` with a thread for each core. numpy, scipy and TensorFlow let go of the GIL."""
    calls = list(zip(*arguments, strict=True))
    if len(calls) < 2:
        return [function(*call) for call in calls]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(lambda call: function(*call), calls))


def free_memory() -> float:
    """The bytes that can still be had without swapping; infinite if the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, KeyError):
        limits.append(1024 * _figures(MEMINFO)["MemAvailable:"])
    for limit, usage, used in (
        ("memory.max", "memory.stat", "anon"),
        ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),  # cgroups version 1
    ):
        with contextlib.suppress(OSError, ValueError, KeyError):
            limits.append(int((CGROUP / limit).read_text()) - _figures(CGROUP / usage)[used])
    return min(limits)


def pool_memory() -> None:
    """Have glibc keep freed buffers of a batch's size for the next step, and give larger ones back.

    Mapping them afresh at every step is a third of an epoch. TensorFlow's own pool would do too,
    but it keeps a freed graph's memory from numpy.
    """
    if libc := _glibc():
        libc.mallopt(M_MMAP_THRESHOLD, POOLED_BYTES)
        libc.mallopt(M_TRIM_THRESHOLD, 4 * POOLED_BYTES)
        libc.mallopt(M_TOP_PAD, 2 * POOLED_BYTES)


def release_memory() -> None:
    """Have glibc give back what it has kept, before a stage that needs large buffers."""
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def _figures(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, path.read_text().splitlines())}
