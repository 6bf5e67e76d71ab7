"""What this machine offers: cores and memory."""

import contextlib
import gc
import math
import os
import sys
from pathlib import Path
from typing import Any

import jax

from jaxopt_swarm.backend import cgroups
from jaxopt_swarm.backend.devices import pretended_memory


def cores() -> int:
    """The cores that this process may use, within a container's or a job's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *cgroups.core_limits()])


def host_memory() -> int:
    """Bytes of memory, within a container's or a job's limit.

    Where the system does not say, as on Windows, it is all that a process could address.
    """
    limits = [sys.maxsize, *cgroups.memory_limits()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            limits.append(pages * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def default_device() -> Any:
    """Where JAX computes unless told: it follows `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory(device: Any = None) -> int:
    """Bytes that a device can hold; by default, the default one."""
    statistics = (device or default_device()).memory_stats() or {}
    return pretended_memory() or statistics.get("bytes_limit") or host_memory()


def on_cpu(device: Any = None) -> bool:
    """Whether a device, by default the default one, gets the programs that suit a CPU."""
    return pretended_memory() is None and (device or default_device()).platform == "cpu"


def readable_bytes(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def release_programs_if_crowded() -> None:
    """Drop JAX's compiled programs before they use up the memory mappings that Linux allows.

    Each kernel takes a few, so a study of a hundred programs would otherwise crash.
    """
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > allowed / 2:
            jax.clear_caches()
            gc.collect()
