"""The library's own compiled programs, kept in the user's cache folder for later processes.

An entry is a file: a checksum, then plain bytes. Whatever goes wrong with one, it counts as
missing, so a damaged, foreign or read-only cache costs only time.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import stat
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from esta_jax import _IMPORTED_AT, files

FORMAT = 1
VARIABLE = "ESTA_JAX_CACHE"
MOST_BYTES = 256 * 2**20

_OFF = ("0", "off", "false", "no")
_SUFFIX = ".esta-jax"
# They change the code that a program of ours compiles to.
_SETTINGS = "disable_most_optimizations optimization_level exec_time_optimization_effort"
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")


def release() -> str:
    """A word that changes whenever all entries are outdated."""
    with contextlib.suppress(OSError):
        return hashlib.sha256(_software_and_machine().encode()).hexdigest()[:12]
    return "unknown"


def read(name: str) -> bytes | None:
    """What `write` kept under this name, on a like machine with the same software."""
    if not is_on():
        return None
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(name)
        if not (_is_own(path.parent.stat()) and _is_own(status := path.lstat())):
            return None
        if not stat.S_ISREG(status.st_mode) or status.st_size > MOST_BYTES:
            return None
        content = path.read_bytes()
        if content[:32] == _checksum(path, content[32:]):
            with contextlib.suppress(OSError):
                path.touch()
            return content[32:]
    return None


def write(name: str, content: bytes) -> None:
    """A reader finds the whole entry or none. Those used longest ago make room."""
    if not is_on():
        return
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(name)
        _sources()
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_own(path.parent.stat()):
            return
        files.write_atomically(path, _checksum(path, content) + content, is_private=True)
        _trim(path.parent)


def _path(name: str) -> Path:
    settings = [getattr(jax.config, f"jax_{one}", None) for one in _SETTINGS.split()]
    key = repr((FORMAT, _software_and_machine(), os.environ.get("XLA_FLAGS"), settings, name))
    return _folder() / "programs" / (hashlib.sha256(key.encode()).hexdigest()[:40] + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _software_and_machine() -> str:
    digest = hashlib.sha256()
    for path in _sources():
        digest.update(path.read_bytes())
    libraries = jax.__version__, jaxlib.__version__, np.__version__, _optax_on_disk()
    versions = *libraries, platform.system(), platform.machine()
    return repr((digest.hexdigest(), versions, _processor()))


def _sources() -> list[Path]:
    """The package's files. Raises `OSError` unless they are surely the code that runs."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    if not sources:
        raise FileNotFoundError("Without its sources, one release cannot be told from another.")
    optax = getattr(sys.modules.get("optax"), "__version__", _optax_on_disk())
    if optax != _optax_on_disk() or any(path.stat().st_ctime > _IMPORTED_AT for path in sources):
        raise OSError("The code has been replaced since it was imported.")
    return sources


@functools.cache
def _optax_on_disk() -> str:
    """Its import takes a while, and most runs do without it."""
    return next((one.version for one in importlib.metadata.distributions(name="optax")), "")


def _processor() -> list[str]:
    """The nodes of a cluster share a home folder, and may differ in their instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return [platform.node(), platform.processor()]
    return sorted({line for line in lines if line.startswith(_PROCESSOR_LINES)})


def is_on() -> bool:
    return os.environ.get(VARIABLE, "").lower() not in _OFF


def _folder() -> Path:
    chosen = os.environ.get(VARIABLE, "")
    is_path = chosen.lower() not in ("", "1", "on", "true", "yes")
    return Path(chosen).expanduser() if is_path else platformdirs.user_cache_path("esta-jax")


def _is_own(status: os.stat_result) -> bool:
    """An entry is machine code, so nobody else may have been able to write it."""
    if not hasattr(os, "getuid"):  # Windows keeps each user's cache folder private.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(home: Path) -> None:
    """Remove the oldest entries, until the rest fit the limit."""
    entries = []
    for entry in home.glob(f"*{_SUFFIX}*"):  # Also what a killed writer has left.
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = entry.lstat()
            entries.append((status.st_mtime_ns, status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()
