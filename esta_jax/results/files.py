"""Stored files: `.npz` with plain arrays, and JSON in the entry `about`. Never a pickle."""

import contextlib
import io
import json
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

Content = tuple[dict[str, Any], dict[str, Any]]

_DAMAGE = (
    ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError, OSError,
    zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip


class RefusalError(ValueError):
    """A file that is whole, but not for this release or this run."""


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path`, rename once the content is on the disk, and sync the new name."""
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}.part")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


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
    """`about` holds the format's number."""
    file = io.BytesIO()
    (np.savez_compressed if compressed else np.savez)(file, about=json.dumps(about), **arrays)
    return file.getvalue()


@contextlib.contextmanager
def opened(source: Path | bytes, kind: str, newest: int, remedy: str) -> Iterator[Content]:
    """The content of a file. What the block finds missing in it counts as damage too."""
    content = source.read_bytes() if isinstance(source, Path) else source
    with undamaged(source, kind, remedy):
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)  # Reading an entry verifies its checksum.
        about = json.loads(str(arrays.pop("about")))
        if about.get("kind", kind) != kind:
            raise RefusalError(f"{source!s} holds a {about['kind']}, not a {kind}.")
        if about["format"] > newest:
            raise RefusalError(
                f"{source!s} has format {about['format']}, and this release reads up to {newest}. "
                "Upgrade esta-jax."
            )
        yield about, arrays


@contextlib.contextmanager
def undamaged(source: Path | bytes, kind: str, remedy: str) -> Iterator[None]:
    """A block that reads the content of `source`, and whose errors mean that it is damaged."""
    try:
        yield
    except RefusalError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"{source!s} is damaged, or is no {kind}. {remedy}") from error
