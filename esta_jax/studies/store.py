"""A folder of cells that all agree in their settings.

Each file describes itself, and there is no index that a kill could leave out of step with them.
"""

import hashlib
import json
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from esta_jax.results.files import make_folder, write_atomically
from esta_jax.storage.describing import show
from esta_jax.studies import settings
from esta_jax.studies.cell import Cell, Key, decode


class Store:
    """The cells under `folder`, or in memory alone if that is `None`."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.cells: dict[Key, Cell] = {}
        self._settings: dict[str, Any] = {}
        self._files: set[Path] = set()
        self._read_new_files()

    def admit(self, wanted: dict[str, Any], who: str = "this run") -> None:
        """Refuse settings that contradict those admitted before."""
        for name, value in wanted.items():
            held = self._settings.setdefault(name, value)
            if not settings.same(held, value):
                raise ValueError(
                    f"{self.folder} holds results of other settings. There, {name} is "
                    f"{show(held)}; in {who} it is {show(value)}. "
                    "Use another folder, or the same settings."
                )

    def stop_writing(self) -> None:
        """Keep new cells in memory alone, and leave the folder to another process."""
        self.folder = None

    def prepare(self) -> None:
        """Make the folder, and fail now rather than after the first cell if it takes no file."""
        if self.folder is None:
            return
        try:
            make_folder(self.folder / "cells")
            tempfile.TemporaryFile(dir=self.folder / "cells").close()
        except OSError as error:
            raise ValueError(
                f"Cannot write to {self.folder}: {error.strerror}. Choose another folder."
            ) from error

    def add(self, key: Key, content: bytes) -> None:
        """Keep an encoded cell."""
        if self.folder is None:
            self.cells[key] = decode(content)
            return
        self._read_new_files()  # Another process may have written here since.
        path = self.folder / "cells" / f"{file_stem(key)}.npz"
        write_atomically(path, content)
        self._files.add(path)
        self.cells[key] = decode(path)

    def _read_new_files(self) -> None:
        if self.folder is None:
            return
        for path in sorted(set(self.folder.glob("cells/[!.]*.npz")) - self._files):
            cell = decode(path)
            self.admit(cell.settings, who=path.name)
            self._files.add(path)
            self.cells[cell.key] = cell


def file_stem(key: Sequence[str | int]) -> str:
    """Legible, safe for any label, and distinct even where letter case is not."""
    words = (re.sub(r"[^a-z0-9]+", "_", str(part).lower())[:40] for part in key)
    return f"{'-'.join(words)}-{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:10]}"
