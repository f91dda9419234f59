"""A folder of cells that all agree in their settings.

Each file describes itself, and there is no index that a kill could leave out of step with them.
"""

import contextlib
import fnmatch
import hashlib
import json
import os
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from esta_jax.files import make_folder, remove_leftovers, write_atomically
from esta_jax.storage.identity import show
from esta_jax.studies import identity
from esta_jax.studies.cell import Cell, Key, decode


class Store:
    """The cells under `folder`, or in memory alone if that is `None`."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self.cells: dict[Key, Cell] = {}
        self._settings: dict[str, list[Any]] = {}
        self._files: set[str] = set()
        self._read_new_files()

    def admit(self, wanted: dict[str, Any], who: str = "this run") -> None:
        """Refuse settings that contradict those admitted before."""
        for name, value in wanted.items():
            admitted = self._settings.setdefault(name, [])
            if value in admitted:
                continue
            for held in admitted:
                if identity.same(held, value):
                    continue
                if identity.is_measured(held) or identity.is_measured(value):
                    raise self.refusal(f"{name.partition(', traced ')[0]} is not as in {who}")
                raise self.refusal(f"{name} is {show(held)}; in {who} it is {show(value)}")
            admitted.append(value)

    def refusal(self, difference: str) -> ValueError:
        """The error for a run that differs from the folder."""
        return ValueError(
            f"{self.folder} holds results of other settings. There, {difference}. "
            "Use another folder, or the same settings and code."
        )

    def cells_of(self, problem: str, dim: int) -> list[Cell]:
        """Those of every solver on one problem."""
        return [cell for key, cell in self.cells.items() if key[1:] == (problem, dim)]

    def remove_leftovers(self) -> None:
        """Remove the partial files of killed runs. A live run whose file goes writes it again."""
        for partial in self.folder.glob("cells/.*.part") if self.folder else ():
            with contextlib.suppress(OSError):  # A finished study may be read-only.
                partial.unlink()

    def stop_writing(self) -> None:
        """Keep new cells in memory alone, and leave the folder to another process."""
        self.folder = None

    def prepare(self) -> None:
        """Make the folder, and fail now rather than after the first cell if it takes no file."""
        if self.folder is None:
            return
        # Where Windows denies writing, `tempfile` would try two billion other names.
        trial = self.folder / "cells" / f".{uuid.uuid4().hex}.part"
        try:
            make_folder(trial.parent)
            trial.touch()
            trial.unlink(missing_ok=True)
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
        save(path, content)
        self._files.add(path.name)
        self.cells[key] = decode(path)

    def _read_new_files(self) -> None:
        if self.folder is None or not (self.folder / "cells").is_dir():
            return
        # This runs for every cell, and plain names cost a fraction of what paths do.
        new = set(os.listdir(self.folder / "cells")) - self._files
        for name in sorted(fnmatch.filter(new, "[!.]*.npz")):
            cell = decode(self.folder / "cells" / name)
            self.admit(cell.settings, who=name)
            self._files.add(name)
            self.cells[cell.key] = cell


def save(path: Path, content: bytes) -> None:
    """Write a file in a folder that runs share without a lock, and remove what killed ones left."""
    remove_leftovers(path)
    try:
        write_atomically(path, content)
    except FileNotFoundError:  # Another run has taken the partial file for a leftover.
        write_atomically(path, content)


def file_stem(key: Sequence[str | int]) -> str:
    """Legible, safe for any label, and distinct even where letter case is not."""
    words = (re.sub(r"[^a-z0-9]+", "_", str(part).lower())[:40] for part in key)
    return f"{'-'.join(words)}-{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:10]}"
