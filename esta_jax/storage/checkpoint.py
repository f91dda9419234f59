"""A run's trials in a file.

The file has one array for each leaf of `Trial`, named by its path, with a row for each trial. It
knows nothing of groups or devices. A change to any solver's state therefore needs a new `FORMAT`
and a migration.
"""

import contextlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax import __version__
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.results import files
from esta_jax.storage import locking
from esta_jax.storage.describing import show
from esta_jax.storage.identity import identify
from esta_jax.storage.migrations import migrated

FORMAT = 2

_KIND = "checkpoint"
_REMEDY = "It was left as it is. Use another path, or remove it to start again."


class Saved(NamedTuple):
    """Trials as NumPy arrays, and whatever else their driver needs.

    Attributes:
        retired: The file's own arrays, if they are of a solver that has since been replaced.
    """

    trials: Trial
    notes: dict[str, np.ndarray]
    retired: dict[str, np.ndarray] | None = None


class Checkpoint:
    """The file of one run. It is replaced whole, and only by the run that last read it."""

    def __init__(self, path: Path, call: Call[Any], source: str) -> None:
        """`source` names where the values come from."""
        self.path = path
        self._budget, self._stamp = int(call.inputs.max_evals), self._look()
        self._is_held = self._has_warned = False
        self.settings = identify(call) | {"source of values": source}
        self._content: files.Content | None = None
        if self._stamp is not None:
            with files.opened(self.path, _KIND, FORMAT, _REMEDY) as self._content:
                self._check(self._content[0])

    def refuse(self, reason: str) -> files.RefusalError:
        return files.RefusalError(f"The checkpoint {self.path} {reason} {_REMEDY}")

    def refuse_problem(self) -> files.RefusalError:
        return self.refuse("is of another problem: fun or a constraint gives other values.")

    def load(self, stepper: Stepper) -> Saved | None:
        """What the file held, if there was one."""
        if self._content is None:
            return None
        (about, arrays), self._content = self._content, None
        if about["max_evals"] != self._budget and stepper.follows_budget():
            raise self.refuse(
                f"has max_evals={about['max_evals']}, and this solver's schedule depends on that."
            )
        with files.undamaged(self.path, _KIND, _REMEDY):
            arrays, retired = migrated(about["format"], arrays)

        def stored(path: Any, like: Any) -> np.ndarray:
            shape: Any = (self.settings["number of trials"], *like.shape)
            array = arrays.pop(_name(path), np.zeros(shape, like.dtype) if retired else None)
            if array is None or array.shape != shape or array.dtype != like.dtype:
                raise self.refuse(f"holds another solver's state: {_name(path)} does not fit.")
            return array

        return Saved(jax.tree.map_with_path(stored, stepper.blank_trial), arrays, retired)

    def save(self, saved: Saved) -> None:
        """Replace the file. A failure leaves it as it was."""
        about = {"kind": _KIND, "format": FORMAT, "esta_jax": __version__}
        about |= {"max_evals": self._budget, "settings": self.settings}
        arrays = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(saved.trials)}
        with self.held():
            if self._look() not in (self._stamp, None):
                raise self.refuse("was written by another run since this one read it.")
            files.write_atomically(self.path, files.encode(about, arrays | saved.notes))
            self._stamp = self._look()

    def try_to_save(self, saved: Saved) -> None:
        """`save`, for a run under way, which is worth more than its checkpoint."""
        try:
            self.save(saved)
        except (OSError, files.RefusalError) as error:
            if not self._has_warned:
                message = f"Cannot save {self.path}: {error}. The run goes on, and tries again."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_warned = True
        else:
            self._has_warned = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other writers out. Where there are no locks, the stamp still guards the file."""
        if self._is_held:
            yield
            return
        with locking.sole_writer(self.path, _KIND):
            self._is_held = True
            try:
                yield
            finally:
                self._is_held = False

    def _look(self) -> tuple[int, ...] | None:
        """What tells one version of the file from another."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _check(self, about: dict[str, Any]) -> None:
        for name, here in self.settings.items():
            there = about["settings"][name]
            if json.dumps(there, sort_keys=True) != json.dumps(here, sort_keys=True):
                is_digest = str(here).startswith("#") or str(there).startswith("#")
                detail = "" if is_digest else f": {show(there)} there, and {show(here)} here"
                raise self.refuse(f"is of another run, which differs in its {name}{detail}.")
        if about["max_evals"] > self._budget:
            raise self.refuse(
                f"has max_evals={about['max_evals']}. A run can go on with more, but not with less."
            )


def _name(path: Any) -> str:
    return "trial" + jax.tree_util.keystr(path)
