"""Refusing an array that would not fit, before anything is computed."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN = 2**36


def host_memory() -> int:
    """Give the machine's bytes, or its container's if that is less."""
    found = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # "max" is no limit
            found.append(int(Path(path).read_text()))
    return min(found, default=_UNKNOWN)


def device_memory(device: Any, otherwise: int = 2**32, less_in_use: bool = True) -> int:
    """Give the bytes that a device offers, or `otherwise` if it does not say, as a CPU does not."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", otherwise) - less_in_use * stats.get("bytes_in_use", 0)


def in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:,.1f} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"
