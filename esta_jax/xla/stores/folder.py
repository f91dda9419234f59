"""The user's cache folder, and its rules."""

import contextlib
import os
import stat
from pathlib import Path

import platformdirs

VARIABLE = "ESTA_JAX_CACHE"
MOST_BYTES = 256 * 2**20

_OFF = ("0", "off", "false", "no")


def is_on() -> bool:
    return os.environ.get(VARIABLE, "").lower() not in _OFF


def path() -> Path:
    chosen = os.environ.get(VARIABLE, "")
    is_path = chosen.lower() not in ("", "1", "on", "true", "yes")
    return Path(chosen).expanduser() if is_path else platformdirs.user_cache_path("esta-jax")


def is_own(status: os.stat_result) -> bool:
    """An entry is machine code, so nobody else may have been able to write it."""
    if not hasattr(os, "getuid"):  # Windows keeps each user's cache folder private.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def trim(home: Path, suffix: str) -> None:
    """Remove the oldest entries, until the rest fit the limit."""
    entries = []
    for entry in home.glob(f"*{suffix}"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = entry.lstat()
            entries.append((status.st_mtime_ns, status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()
