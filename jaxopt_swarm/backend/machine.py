"""The machine's cores and memory, and keeping compiled programs from using the memory up."""

import contextlib
import gc
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
from jax.extend.backend import get_backend

from jaxopt_swarm.backend.devices import simulated_memory

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    import loky

    return loky.cpu_count()


def host_memory() -> int:
    """Bytes of memory, within a container's or a job's limit.

    Where the system does not say, as on Windows, it is all that a process could address.
    """
    limits = [sys.maxsize, *_cgroup_memory_limits()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            limits.append(pages * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def _cgroup_memory_limits() -> Iterator[int]:
    """The limits of this process's cgroup and of those above it, in both versions of cgroups.

    Slurm sets the limit on the job, and runs the process some levels further down.
    """
    # A container may see its own group at the top, whatever its membership says.
    groups = {_CGROUPS, _CGROUPS / "memory"}
    for line in _read(_PROC / "self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            top = _CGROUPS / "memory" if controllers else _CGROUPS
            path = PurePosixPath(name.lstrip("/"))
            groups.update(top / part for part in (path, *path.parents))
    for group in groups:
        for name in ("memory.max", "memory.limit_in_bytes"):
            # A group without a limit says "max" or -1.
            if (text := _read(group / name).strip()).isdigit() and int(text) > 0:
                yield int(text)


def _read(path: Path) -> str:
    """The file's text, which is empty if the system has no such file."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def default_device() -> Any:
    """The device on which JAX computes by default. It follows `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory(device: Any = None) -> int:
    """Bytes that a device can hold; by default, the default one."""
    statistics = (device or default_device()).memory_stats() or {}
    return simulated_memory() or statistics.get("bytes_limit") or host_memory()


def on_cpu(device: Any = None) -> bool:
    """Whether a device, by default the default one, gets the programs that suit a CPU."""
    return simulated_memory() is None and (device or default_device()).platform == "cpu"


def readable_bytes(count: float) -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


# Every compiled kernel takes a few memory mappings, so their number measures the programs that are
# kept. A short run adds about 170 mappings and 20 MB, in three programs.
_MOST_NEW_MAPPINGS = 5000
_MAPPINGS_A_PROGRAM = 60
_RELEASING = threading.Lock()
_programs_seen = 0
_fewest_mappings = math.inf


def release_programs_if_crowded() -> None:
    """Clear JAX's caches if its compiled programs have grown by about 600 MB.

    They are also cleared once half the memory mappings that Linux allows are in use, because a
    process that runs out of them crashes. Programs that are running or referred to stay alive.
    """
    global _programs_seen, _fewest_mappings
    with _RELEASING:
        before, _programs_seen = _programs_seen, _live_programs()
        if _programs_seen == before:
            return
        mappings = _mappings()
        _fewest_mappings = min(_fewest_mappings, mappings)
        allowed = float(_read(_PROC / "sys/vm/max_map_count") or math.inf)
        if mappings > min(_fewest_mappings + _MOST_NEW_MAPPINGS, allowed / 2):
            jax.clear_caches()
            gc.collect()
            _programs_seen, _fewest_mappings = _live_programs(), _mappings()


def _live_programs() -> int:
    return len(get_backend().live_executables())


def _mappings() -> int:
    """This process's memory mappings, or an estimate where the system does not list them."""
    return _read(_PROC / "self/maps").count("\n") or _MAPPINGS_A_PROGRAM * _live_programs()
