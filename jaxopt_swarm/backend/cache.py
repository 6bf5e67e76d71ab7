"""Keeping compiled programs on disk, so that a script or a command compiles only the first time.

JAX's own persistent cache can only be turned on for a whole process. This one serves only what a
thread compiles inside `keeping`, so the caller's other programs are left as they are.
"""

import contextlib
import contextvars
import functools
import hashlib
import logging
import math
import os
import platform
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxopt_swarm.backend import compat, machine
from jaxopt_swarm.base.files import PARTIAL_SUFFIX, replacing

_DEFAULT_MEGABYTES = 500
_SUFFIX = "-cache"
# Trimming reads the whole folder, so it waits until this share of the limit has been written.
_TRIM_EVERY = 0.01

_KEEPING = contextvars.ContextVar("keeping", default=False)
_written_since_trim = math.inf


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """A context in which this thread's compilations are looked up on disk, and stored there."""
    compat.intercept_compilations(_compile)
    token = _KEEPING.set(True)
    try:
        yield
    finally:
        _KEEPING.reset(token)


def limit_in_bytes() -> int:
    """The most that the folder may hold. With 0, nothing is read or written."""
    text = os.getenv("JAXOPT_SWARM_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().isdecimal():
        raise ValueError(f"JAXOPT_SWARM_CACHE_MB must be a whole number, got {text!r}.")
    return int(text) * 10**6


def _compile(request: compat.Compilation, by_jax: compat.Compiler) -> Any:
    if not _KEEPING.get() or not (limit := limit_in_bytes()):
        return by_jax(request)
    path = None
    with _costing_only_time():
        path = _path_for(request)
        if path is not None and path.exists():
            # zlib's checksum shows a file that is cut short or damaged.
            executable = request.load(zlib.decompress(path.read_bytes()))
            with contextlib.suppress(OSError):
                os.utime(path)
            return executable
    executable = by_jax(request)
    if path is not None:
        with _costing_only_time():
            _store(path, zlib.compress(executable.serialize(), level=1), limit)
    return executable


@contextlib.contextmanager
def _costing_only_time() -> Iterator[None]:
    try:
        yield
    except Exception:
        logging.getLogger(__name__).info("A program could not be kept or read.", exc_info=True)


def _path_for(request: compat.Compilation) -> Path | None:
    """Where the program is kept; None if it may not be."""
    # A caller who has set up JAX's own cache, or turned it off, gets just that. A program that was
    # loaded from there could not be stored again: it would lose its machine code.
    if compat.has_own_cache() or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    # A callback lives in this process alone. Several processes may compile a program together,
    # and would wait for one that had found it on disk.
    if request.host_callbacks or jax.process_count() > 1:
        return None
    folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxopt-swarm")
    # The files are run as code, so only this user may be able to write them.
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    about = folder.stat()
    if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022):
        raise PermissionError(f"Other users can write to {folder}.")
    name, _, digest = request.key().rpartition("-")
    digest = hashlib.sha256((digest + _processor()).encode()).hexdigest()
    return folder / f"{re.sub(r'[^A-Za-z0-9_]', '', name)[:40]}-{digest}{_SUFFIX}"


@functools.cache
def _processor() -> str:
    """Machines that share a home may differ in their processors and cores, which XLA tunes for."""
    details = []
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
        details = re.findall(r"(?m)^(?:model|cpu family|flags|Features|CPU part).*", first)
    return "\n".join([platform.machine(), str(machine.cores()), *(details or [platform.node()])])


def _store(path: Path, data: bytes, limit: int) -> None:
    global _written_since_trim
    with replacing(path) as temporary:
        temporary.write_bytes(data)
    _written_since_trim += len(data)
    if _written_since_trim > _TRIM_EVERY * limit:
        _written_since_trim = 0
        trim(path.parent, limit)


def trim(folder: Path, limit: float) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `limit` bytes.

    It takes no lock, since network file systems may have none.
    """
    programs = []
    for path in [*folder.glob(f"*{_SUFFIX}"), *folder.glob(f".*{PARTIAL_SUFFIX}")]:
        # Another process may be trimming too.
        with contextlib.suppress(OSError):
            about = path.stat()
            programs.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()
