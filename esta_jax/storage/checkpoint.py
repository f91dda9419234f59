"""A run's trials in a file.

The file has one array for each leaf, named by its path, with a row for each trial. It knows nothing
of groups or devices. It has two layers:

- The *record* is the user's: `trial.*`, `findings.*`, and a runner's notes, such as told values.
- `state.*` is the solver's, and has a version of its own. Where that is not today's, the search
  starts anew from the record. So a change of a solver needs no new `FORMAT` and no migration.
"""

import contextlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax import __version__, files
from esta_jax.core import precision
from esta_jax.core.status import Status
from esta_jax.engine.recalling import findings_of, restarted
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.results.result import Result
from esta_jax.storage.identity import NOTHING, identify, show
from esta_jax.storage.migrations import migrated
from esta_jax.xla.settings import library_settings

FORMAT = 4
# It ends the name of a source of values that has gradients too.
WITH_JAC = " with jac"

_KIND = "checkpoint"
_REMEDY = "It was left as it is. Use another path, or remove it to start again."


class Saved(NamedTuple):
    """Trials as NumPy arrays, and whatever else their runner needs.

    Attributes:
        is_restarted: Whether they have been started anew from the file's record.
    """

    trials: Trial
    notes: dict[str, np.ndarray]
    is_restarted: bool = False


class Checkpoint:
    """The file of one run. It is replaced whole, and only by the run that last read it.

    Attributes:
        ignores_jac: Whether the run has done without `jac` since before format 4, as those under
            constraints did. It goes on as it began.
    """

    def __init__(self, path: Path, call: Call[Any], source: str) -> None:
        """`source` names where the values come from."""
        self.path, self._inputs = path, call.inputs
        self._budget, self._stamp = int(call.inputs.max_evals), self._look()
        self._is_held = self._has_warned = self.ignores_jac = self._ended_before_4 = False
        self.settings = identify(call) | {"source of values": source}
        self._content: files.Content | None = None
        self._stepper: Any = None
        if self._stamp is not None:
            with files.opened(self.path, _KIND, FORMAT, _REMEDY) as self._content:
                self._check(self._content[0])

    def refuse(self, reason: str) -> files.RefusalError:
        return files.RefusalError(f"The checkpoint {self.path} {reason} {_REMEDY}")

    def refuse_problem(self) -> files.RefusalError:
        return self.refuse("is of another problem: fun or a constraint gives other values.")

    def as_recorded(self, result: Result) -> Result:
        """Without what a run that ended before format 4 never found out."""
        if not self._ended_before_4:
            return result
        return result.replace(is_local_minimum=None, unseen=None)

    def load(self, stepper: Stepper) -> Saved | None:
        """What the file held, if there was one. It comes before any `save`."""
        self._stepper = stepper
        if self._content is None:
            return None
        (about, arrays), self._content = self._content, None
        if about["max_evals"] != self._budget and stepper.follows_budget():
            raise self.refuse(
                f"has max_evals={about['max_evals']}, and this solver's schedule depends on that."
            )
        with files.undamaged(self.path, _KIND, _REMEDY):
            arrays = migrated(about["format"], arrays)
            blank, count = stepper.blank_trial, int(self.settings["number of trials"])
            trials = _taken(arrays, "trial", blank.replace(state=None), count)
            has_ended = np.all((trials.status >= 0) & (trials.status != Status.MAX_EVALS))
            self._ended_before_4 = about.get("ended_before_4", about["format"] < 4 and has_ended)
            with precision.mode(stepper.static.x64), library_settings():
                like = jax.eval_shape(stepper.findings, blank, stepper.blank_problem)
            if (has_minima := "findings.minima.x" in arrays) != (like.minima is not None):
                raise self.refuse(f"is of a run with{'' if has_minima else 'out'} minima=.")
            # Before format 3, a state that does not fit is that of a default of its time.
            is_current = about.get("state", 1) == stepper.traits.state_version
            if is_current and (about["format"] >= 3 or _fits(arrays, blank.state, count)):
                if not _fits(arrays, blank.state, count):
                    raise self.refuse("holds another solver's state, which does not fit.")
                trials = trials.replace(state=_taken(arrays, "state", blank.state, count))
                return Saved(trials, _notes(arrays))
            like = like._replace(is_local_minimum=None, unseen=None)  # A new search tests anew.
            findings = jax.tree.map_with_path(
                lambda path, leaf: _leading(arrays[_name("findings", path)], leaf), like
            )
        return Saved(restarted(stepper, self._inputs, trials, findings), _notes(arrays), True)

    def save(self, saved: Saved) -> None:
        """Replace the file. A failure leaves it as it was."""
        about = {"kind": _KIND, "format": FORMAT, "esta_jax": __version__}
        about |= {"max_evals": self._budget, "settings": self.settings}
        about |= {"ignores_jac": self.ignores_jac, "ended_before_4": bool(self._ended_before_4)}
        about["state"], trials = self._stepper.traits.state_version, saved.trials
        layers = {"trial": trials.replace(state=None), "state": trials.state}
        layers["findings"] = findings_of(self._stepper, self._inputs, trials)
        arrays = {
            _name(layer, path): leaf
            for layer, tree in layers.items()
            for path, leaf in jax.tree.leaves_with_path(tree)
        }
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
        with files.sole_writer(self.path, _KIND):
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
        stored = {"evaluated": NOTHING, "starts": NOTHING} | about["settings"]
        if about["format"] < 3:  # Those knew no `log`, and left the measurements to the values.
            stored = {"log": NOTHING, "measurements": self.settings["measurements"]} | stored
        if about["format"] < 4:
            stored["names of x"] = self.settings["names of x"]
        source = stored["source of values"]
        self.ignores_jac = about.get("ignores_jac", not source.endswith(WITH_JAC))
        if self.ignores_jac:
            self.settings["source of values"] = self.settings["source of values"].removesuffix(
                WITH_JAC
            )
        for name, here in self.settings.items():
            there = stored[name]
            if json.dumps(there, sort_keys=True) != json.dumps(here, sort_keys=True):
                is_digest = str(here).startswith("#") or str(there).startswith("#")
                detail = "" if is_digest else f": {show(there)} there, and {show(here)} here"
                raise self.refuse(f"is of another run, which differs in its {name}{detail}.")
        if about["max_evals"] > self._budget:
            raise self.refuse(
                f"has max_evals={about['max_evals']}. A run can go on with more, but not with less."
            )


def _name(layer: str, path: Any) -> str:
    return layer + jax.tree_util.keystr(path)


def _fits(arrays: dict[str, np.ndarray], blank: Any, count: int) -> bool:
    found = (
        (arrays.get(_name("state", path)), like) for path, like in jax.tree.leaves_with_path(blank)
    )
    return all(
        array is not None and (array.shape, array.dtype) == ((count, *like.shape), like.dtype)
        for array, like in found
    )


def _taken(arrays: dict[str, np.ndarray], layer: str, blank: Any, count: int) -> Any:
    return jax.tree.map_with_path(
        lambda path, like: arrays[_name(layer, path)].reshape(count, *like.shape), blank
    )


def _leading(array: np.ndarray, like: Any) -> np.ndarray:
    """An older file lists more minima than were asked for."""
    return array[(slice(None), *map(slice, like.shape))].astype(like.dtype)


def _notes(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: a for name, a in arrays.items() if not name.startswith(("trial.", "state"))}
