"""JAX's persistent cache, so that a command compiles only the first time it is given."""

import atexit
import contextlib
import os
from pathlib import Path

import jax

_WORTH_KEEPING_SECONDS = 0.2
_DEFAULT_MEGABYTES = 500


def enable(wanted: bool) -> None:
    """Use the folder that JAX is set to, or else the user's cache folder if it can be written."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.values["jax_compilation_cache_dir"]:
        # `Path.home` raises RuntimeError for a user who has none.
        with contextlib.suppress(OSError, RuntimeError):
            folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxopt-swarm")
            # The cached programs are run as code, so only this user may write to the folder.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update(
                    "jax_persistent_cache_min_compile_time_secs", _WORTH_KEEPING_SECONDS
                )
                limit = _limit_in_bytes()
                trim(folder, limit)
                atexit.register(trim, folder, limit)


def _limit_in_bytes() -> float:
    text = os.getenv("JAXOPT_SWARM_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not text.strip().isdecimal():
        raise ValueError(f"JAXOPT_SWARM_CACHE_MB must be a whole number, got {text!r}.")
    return int(text) * 1e6


def trim(folder: Path, limit: float) -> None:
    """Delete the programs that were used longest ago, until the rest take at most `limit` bytes.

    JAX's own limit needs file locks, which network file systems lack, and reads the whole folder
    for every program.
    """
    programs = []
    for path in folder.glob("*-cache"):
        # Another command may be trimming too.
        with contextlib.suppress(OSError):
            about = path.stat()
            programs.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()
