"""Files: atomic writes, locks, and the stored form of results, checkpoints and studies.

That form is `.npz` with plain arrays, and JSON in the entry `about`. It is never a pickle.
"""

import contextlib
import functools
import io
import json
import os
import stat
import sys
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.npyio import NpzFile

Content = tuple[dict[str, Any], dict[str, Any]]

# A file may unpack to this many bytes, or to this many times its size if that is more.
MAX_UNPACKED_BYTES, MAX_UNPACKED_RATIO = 2**28, 100

_DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError, OSError,
    zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip


class RefusalError(ValueError):
    """A file that is whole, but not for this release or this run."""


def write_atomically(path: Path, content: bytes, is_private: bool = False) -> None:
    """Write beside `path`, rename once the content is on the disk, and sync the new name.

    A file keeps its permissions. A symbolic link, a pipe or a device is written through. But one
    that `is_private` replaces whatever was there, and only its owner can open it.
    """
    target = path if is_private else Path(os.path.realpath(path))
    if not is_private and path.exists() and not target.is_file():
        path.write_bytes(content)
        return
    # Not `tempfile`, which on Windows tries for ever in a folder that denies writing.
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.part")
    try:
        with _created(partial, target, is_private) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(target.parent)


@contextlib.contextmanager
def _created(path: Path, like: Path, is_private: bool) -> Iterator[BinaryIO]:
    """A new file. If there is one `like` it, nobody can open it who cannot open that."""
    old = like.stat() if like.exists() and not is_private else None
    mode = 0o600 if old or is_private else 0o666
    with open(path, "xb", opener=functools.partial(os.open, mode=mode)) as file:
        if old:
            # Only root may give a file away, and some file systems keep no owner or mode.
            for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
                with contextlib.suppress(OSError):
                    os.chown(path, owner, old.st_gid)
            with contextlib.suppress(OSError):
                path.chmod(stat.S_IMODE(old.st_mode))
        yield file


def check_replaceable(path: Path, kind: str) -> None:
    """Refuse a path whose file holds anything but an earlier one of this `kind`, or its remains."""
    if not path.is_file() or not path.stat().st_size:
        return
    if path.suffix == ".npz" and not zipfile.is_zipfile(path):
        return
    found = None
    with path.open("rb") as file, contextlib.suppress(*_DAMAGE), _archive(file, path) as archive:
        found = _about(archive).get("kind")
    if found != kind:
        raise RefusalError(
            f"{path} holds {f'a {found}' if found else f'something that is no {kind}'}, which "
            "saving there would erase. Use another path, or remove the file first."
        )


def make_folder(folder: Path) -> None:
    """Make `folder` and its parents, so that a power cut cannot take them and their files away."""
    missing = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for made in missing:
        _sync_folder(made.parent)


def _sync_folder(folder: Path) -> None:
    """A new name is on the disk only once its folder is."""
    # Windows opens no folder, and some file systems sync none. The file is in place all the same.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_leftovers(path: Path) -> None:
    """Remove what killed writers of `path` left. Only the holder of its lock may call this."""
    start = f".{path.name[:100]}."
    for other in path.parent.glob(".*.part"):
        if other.name[: -len(".part") - 32] == start:
            other.unlink(missing_ok=True)


def encode(about: dict[str, Any], arrays: dict[str, Any], compressed: bool = False) -> bytes:
    """`about` holds the format's number. Large arrays stay unpacked, so the file always opens."""
    file, size = io.BytesIO(), sum(np.asarray(array).nbytes for array in arrays.values())
    save = np.savez_compressed if compressed and size < MAX_UNPACKED_BYTES / 2 else np.savez
    save(file, about=json.dumps(about), **arrays)
    return file.getvalue()


@contextlib.contextmanager
def opened(source: Path | bytes, kind: str, newest: int, remedy: str) -> Iterator[Content]:
    """The content of a file. What the block finds missing in it counts as damage too."""
    if isinstance(source, Path) and source.exists() and not source.is_file():
        raise RefusalError(f"{source} is no plain file, so no {kind} can be read from it.")
    file = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    with undamaged(source, kind, remedy):
        with file, _archive(file, source) as archive:
            about = _about(archive)
            if about.get("kind", kind) != kind:
                raise RefusalError(f"{source!s} holds a {about['kind']}, not a {kind}.")
            if about["format"] > newest:
                raise RefusalError(
                    f"{source!s} has format {about['format']}, and this release reads up to "
                    f"{newest}. Upgrade esta-jax."
                )
            # Reading an entry verifies its checksum.
            arrays = {name: archive[name] for name in archive.files if name != "about"}
        yield about, arrays


def _archive(file: BinaryIO, source: Path | bytes) -> NpzFile:
    """With none of its entries unpacked yet."""
    packed, archive = file.seek(0, os.SEEK_END), NpzFile(file, allow_pickle=False)
    assert archive.zip is not None
    unpacked = sum(entry.file_size for entry in archive.zip.infolist())
    if unpacked > max(MAX_UNPACKED_BYTES, MAX_UNPACKED_RATIO * packed):
        raise RefusalError(
            f"{source!s} would unpack to {unpacked >> 20:,} MiB, so esta-jax did not write it. The "
            f"limit is {MAX_UNPACKED_BYTES >> 20} MiB, or {MAX_UNPACKED_RATIO} times the file's "
            "size if that is more."
        )
    return archive


def _about(archive: NpzFile) -> dict[str, Any]:
    return json.loads(str(archive["about"]))


@contextlib.contextmanager
def undamaged(source: Path | bytes, kind: str, remedy: str) -> Iterator[None]:
    """A block that reads the content of `source`, and whose errors mean that it is damaged."""
    try:
        yield
    except RefusalError:
        raise
    except MemoryError as error:
        raise ValueError(f"{source!s} names an array that is too large for memory.") from error
    except _DAMAGE as error:
        raise ValueError(f"{source!s} is damaged, or is no {kind}. {remedy}") from error


@contextlib.contextmanager
def sole_writer(path: Path, kind: str) -> Iterator[None]:
    """Keep other writers of `path` out, by a lock that the system frees when its holder dies.

    Where the file system has no locks, go on without.
    """
    make_folder(path.parent)
    lock_file = path.with_name(f".{path.name}.lock")
    if not _has_locks(lock_file):
        yield
        return
    import filelock

    try:
        holding = filelock.FileLock(lock_file, timeout=0).acquire()
    except filelock.Timeout:
        raise RefusalError(
            f"The {kind} {path} is in use by another run, which holds the lock on {lock_file}. "
            "Give each its own path."
        ) from None
    with holding:
        remove_leftovers(path)
        yield


def _has_locks(lock_file: Path) -> bool:
    """Whether the file can be locked, now or once its holder has gone.

    filelock cannot be left to find out. Old releases take ENOLCK and ENOTSUP for another holder.
    New ones answer ENOSYS with a marker file, which outlives a job killed on another host.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with lock_file.open("ab") as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return True
