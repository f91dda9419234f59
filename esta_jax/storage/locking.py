"""One writer for a file, by a lock that the system frees when its holder dies."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from esta_jax.results import files


@contextlib.contextmanager
def sole_writer(path: Path, kind: str) -> Iterator[None]:
    """Keep other writers of `path` out. Where the file system has no locks, go on without."""
    files.make_folder(path.parent)
    lock_file = path.with_name(f".{path.name}.lock")
    if not _has_locks(lock_file):
        yield
        return
    import filelock

    try:
        holding = filelock.FileLock(lock_file, timeout=0).acquire()
    except filelock.Timeout:
        raise files.RefusalError(
            f"The {kind} {path} is in use by another run, which holds the lock on {lock_file}. "
            "Give each its own path."
        ) from None
    with holding:
        files.remove_leftovers(path)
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
