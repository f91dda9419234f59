"""One trial from Python: it says which points it waits for, and is told their answers."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.core.status import RUNNING, Status
from esta_jax.drivers.gathering import stacked
from esta_jax.drivers.programs.batches import BatchPrograms, Request
from esta_jax.drivers.programs.steps import Paused
from esta_jax.engine.recalling import entered
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Inputs
from esta_jax.results.result import Result
from esta_jax.storage.checkpoint import Saved

_REPEATS = 2


class _Now(NamedTuple):
    """All of an open trial that changes. It is replaced whole, so Ctrl-C never finds it torn.

    Attributes:
        answers: A row for each point of `request`. Only the `told` ones are filled.
        repeats: The values of the best point, asked again after the trial converged.
        base: The last state that a larger budget would have reached as well.
        journal: The points of the batches completed since `base`, and their answers.
    """

    paused: Paused
    request: Request
    answers: np.ndarray
    told: np.ndarray
    spent: int
    repeats: tuple[float, ...]
    base: Paused
    journal: tuple[np.ndarray, ...]


class OpenTrial:
    """Read `waiting`, `tell` answers in any order and in parts, and go on until `ended`.

    An answer is a row of `BatchPrograms.width` numbers. A trial that converges then asks for its
    best point twice more, to see if the values are noisy.
    """

    def __init__(
        self, programs: BatchPrograms, inputs: Inputs, number: int, saved: Saved | None = None
    ) -> None:
        self._programs, self._inputs, self._number = programs, inputs, number
        self._budget = int(inputs.max_evals)
        self._now: _Now
        if saved is None:
            self._open(None, ())
        else:
            journal = saved.notes["journal"][saved.notes["journal_trials"] == number]
            self._open(jax.tree.map(lambda leaf: leaf[number], saved.trials), journal)

    @property
    def ended(self) -> bool:
        return not len(self._now.request.points)

    @property
    def request(self) -> Request:
        return self._now.request

    @property
    def waiting(self) -> np.ndarray:
        """The rows of `request` that have no answer yet."""
        return np.flatnonzero(~self._now.told)

    def find(self, points: np.ndarray) -> list[int | None]:
        """For each point, a waiting row of its own that holds it."""
        rows: dict[bytes, list[int]] = {}
        for row in self.waiting[::-1]:
            rows.setdefault((self.request.points[row] + 0).tobytes(), []).append(row)
        found = (rows.get((point + 0).tobytes()) for point in points)  # -0 + 0 is 0.
        return [same.pop() if same else None for same in found]

    def tell(self, rows: Any, answers: np.ndarray) -> None:
        """Answer some waiting rows. Columns left out at the end are NaN."""
        now = self._now
        filled, told = now.answers.copy(), now.told.copy()
        with np.errstate(over="ignore"):
            filled[rows, : answers.shape[1]], told[rows] = answers, True
        now = now._replace(answers=filled, told=told)
        self._now = self._after(now) if told.all() else now

    def enter(self, entry: np.ndarray) -> None:
        """Count a point that it does not wait for. Its answer follows it in `entry`."""
        base = self._programs.fetch(self._now.base)
        self._open(entered(self._programs.stepper, self._inputs, base, entry), self._journal())

    def result(self, gradient_at: Callable[[np.ndarray], np.ndarray] | None = None) -> Result:
        """The result so far, as NumPy arrays."""
        now, paused = self._now, self._now.paused
        is_partial = now.request.status == RUNNING and now.told.any()
        if is_partial:
            paused = self._programs.swap(paused, now.answers)[0]
        result, x = self._programs.result(paused, None)
        if gradient_at is not None and np.isfinite(result.fun):
            result = self._programs.result(paused, gradient_at(x[None])[0])[0]
        status = Status.INTERRUPTED if is_partial else Status(int(result.status))
        if status == Status.CONVERGED:
            if len(now.repeats) < _REPEATS:
                status = Status.MAX_EVALS if self.ended else Status.INTERRUPTED
            elif not math.isclose(*now.repeats, rel_tol=1e-12):
                # With one another, not with `fun`: a batch of another size may round differently.
                status = Status.NOISY
        return result.replace(
            status=np.int32(status),
            success=result.success & (status.value == result.status),
            nfev=result.nfev + len(now.repeats) - is_partial * len(self.waiting),
        )

    def _after(self, now: _Now) -> _Now:
        """The trial once its whole batch is answered."""
        points, price, status, _ = now.request
        journal = (*now.journal, np.hstack([points, now.answers]))
        spent = now.spent + len(points) * (1 + price)
        if status != RUNNING:
            repeats = (*now.repeats, float(now.answers[0, 0]))
            return self._opening(now.paused, now.request, now.spent, repeats, now.base, journal)
        paused, request = self._programs.swap(now.paused, now.answers)
        if spent > self._budget - self._programs.reserve:
            return self._opening(paused, request, spent, (), now.base, journal)
        return self._opening(paused, request, spent, (), paused, ())

    def _opening(
        self,
        paused: Paused,
        request: Request,
        spent: int,
        repeats: tuple[float, ...],
        base: Paused,
        journal: tuple[np.ndarray, ...],
    ) -> _Now:
        if request.status == Status.CONVERGED:
            count = int(spent + _REPEATS <= self._budget and len(repeats) < _REPEATS)
            request = request._replace(points=self._programs.result(paused, None)[1][None][:count])
        count = len(request.points)
        answers = np.full((count, self._programs.width), np.nan, request.points.dtype)
        return _Now(paused, request, answers, np.zeros(count, bool), spent, repeats, base, journal)

    def _open(self, trial: Trial | None, journal: Iterable[np.ndarray]) -> None:
        """From the start or from `trial`, and then with the answers that it was told since."""
        programs, n = self._programs, self._programs.layout.size
        paused = programs.begin(self._inputs, self._number, trial)
        spent = int(trial.spent) if trial else 0
        self._now = self._opening(*programs.swap(paused), spent, (), paused, ())
        for entry in journal:
            (row,) = self.find(entry[None, :n])
            if row is not None:
                self.tell([row], entry[None, n:])
            elif trial is not None and trial.running:
                self.enter(entry)

    def _journal(self) -> np.ndarray:
        now = self._now
        return np.vstack([*now.journal, np.hstack([now.request.points, now.answers])[now.told]])


def snapshot(trials: Sequence[OpenTrial]) -> Saved:
    """Each trial at its `base`, and every answer since, so that none has to be paid for again."""
    bases = [one._programs.fetch(one._now.base) for one in trials]
    journals = [one._journal() for one in trials]
    numbers = np.repeat(np.arange(len(journals)), list(map(len, journals)))
    return Saved(stacked(bases), {"journal": np.vstack(journals), "journal_trials": numbers})
