"""How a checkpoint knows Python functions: by a few of the points that they have answered.

Their calls may be costly and their values noisy. So a later run makes four calls, at the best point
and at others far apart, and spends them on repeats where a value differs.
"""

from typing import Any

import jax
import numpy as np

from esta_jax.inputs.call import Call, Evaluated
from esta_jax.inputs.plain_calls import Map
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.storage.checkpoint import Saved

_CALLS = 4
# It keeps the points of so many lowest values, and so many that lie far apart.
_LOWEST, _FAR = 8, 8
# They are chosen anew whenever so many points have come in.
_MOST_POINTS = 512
# A value within this many times the noise needs no repeat.
_NOISES = 10
# After 1, 2, 3 and 4 calls at one point, a value that is off by this many times the noise is
# another function's. As in Student's test, few values may show far too little noise.
_NOISES_TO_REFUSE = (10_000, 1_000, 100, 30)
# The lowest value may lie up to this many times the noise below its repeats.
_LONGEST_TAIL = 1_000
# A function may fail at random, but not this many times at a point where it had a value.
_FAILURES = 3
# One sample of a stochastic function scatters by about this many standard errors of its mean.
_STDERRS = 30


class Witnesses:
    """Rows of a point, its value and any constraints' levels; and the noise in those.

    The noise is the largest difference between two answers at one point.
    """

    def __init__(self, call: Call[Any], saved: Saved | None) -> None:
        self._call, self._size = call, call.blueprint.layout.size
        self._columns = 1 + (0 if call.inputs.limits is None else call.inputs.limits.lower.size)
        self._tables = [np.empty((0, self._size + self._columns), call.blueprint.layout.dtype)]
        self._noise, self._count = np.zeros(self._columns), 0
        if saved and "witnesses" in saved.notes:
            self._tables, self._noise = [saved.notes["witnesses"]], saved.notes["noise"]
        elif saved:
            self._take_from_record(saved)

    def note(self, points: np.ndarray, answers: np.ndarray) -> None:
        """Columns of derivatives are left out."""
        with np.errstate(over="ignore"):
            self._tables.append(
                np.hstack([points, answers[:, : self._columns]], dtype=points.dtype)
            )
        self._count += len(points)
        if self._count >= _MOST_POINTS:
            self._choose()

    def notes(self) -> dict[str, np.ndarray]:
        """What a checkpoint is to hold."""
        return {"witnesses": self._choose(), "noise": self._noise}

    def agree_with(self, functions: PythonObjective, mapper: Map = map) -> bool:
        """Whether the functions still give these answers. Without `fun`, only the levels count."""
        rows, calls = self._choose(), _CALLS
        noise, columns = self._noise, np.arange(self._columns) >= (not functions.has_fun)
        for number, row in enumerate(rows if columns.any() else ()):
            x, known = np.split(row, [self._size])
            drawn, is_met = np.empty((0, self._columns)), ~columns
            while calls and not is_met.all():
                drawn, calls = np.vstack([drawn, np.full(self._columns, np.nan)]), calls - 1
                drawn[-1, columns] = np.concatenate(list(functions.measure(x[None], mapper)))[0]
                noise = np.fmax(noise, _range(drawn))
                excess = _distance(drawn, known) - self._slack(number, noise)
                is_met = ~columns | (excess <= _NOISES * noise)
            if not len(drawn):
                break
            count = np.isfinite(drawn).sum(0)
            is_met |= excess <= np.take(_NOISES_TO_REFUSE, count - 1) * noise
            is_met |= (count == 0) & (len(drawn) < _FAILURES)
            # The noise at the best point says nothing of that far from it.
            is_met |= (count == 1) & (noise > 0) & (number == 1)
            if not is_met.all():
                return False
        return True

    def _slack(self, number: int, noise: np.ndarray) -> np.ndarray:
        """By how much a row's answer may differ from its repeats, beyond their scatter.

        The rounding of a value near 0 is a share of the usual values. And if the noise has a long
        tail, the lowest value lies far below its repeats. Neither is much more than the spread
        of the lowest values.
        """
        answers = self._tables[0][:, self._size :]
        eps, answers = np.finfo(answers.dtype).eps, np.where(np.isfinite(answers), answers, 0)
        usual = np.abs(answers[1:_CALLS]).min(0) if len(answers) > 1 else 0
        slack = 8 * eps * usual + _LONGEST_TAIL * noise * (number == 0)
        slack[0] = min(slack[0], 3 * _range(np.unique(answers[:, 0])[:_LOWEST].astype(float)))
        return slack + eps**0.6 * np.abs(answers[number])

    def _take_from_record(self, saved: Saved) -> None:
        """Before format 4, a file has its latest answers and each trial's best point."""
        trials, journal = saved.trials, saved.notes["journal"]
        self.note(journal[:, : self._size], journal[:, self._size :])
        stderr = saved.notes.get("findings.stderr", np.zeros_like(trials.fun))
        is_known = np.isfinite(trials.fun + stderr) & ~np.array(
            [*map(self._call.was_given, trials.x)]
        )
        if self._call.blueprint.layout.seeds:
            is_known &= not len(journal)  # A mean is the weaker witness.
            self._noise[0] = _STDERRS * np.max(stderr[is_known], initial=0)
        answers = np.column_stack(jax.tree.leaves((trials.fun, trials.levels)))
        self.note(trials.x[is_known], answers[is_known])

    def _choose(self) -> np.ndarray:
        """Keep the best row, then each that is farthest from those before it, then the lowest."""
        rows, n = np.vstack(self._tables), self._size
        if not self._count:
            return rows
        if np.isfinite(rows[:, n]).any():  # A failure may have been by chance.
            rows = rows[np.isfinite(rows[:, n])]
        rows = rows[Evaluated(rows[:, :n], rows[:, n:]).ranking(self._call.inputs.limits)]
        places: dict[bytes, int] = {}
        firsts = [places.setdefault(x.tobytes(), row) for row, x in enumerate(rows[:, :n])]
        differences = _range(np.stack([rows[:, n:], rows[firsts, n:]]))
        self._noise = np.fmax(self._noise, np.fmax.reduce(differences))
        rows = rows[list(places.values())]
        lowest = np.sort(np.unique(rows[:, n], return_index=True)[1])[:_LOWEST]
        kept = dict.fromkeys([*self._far_apart(rows[:, :n]), *lowest.tolist()])
        self._tables, self._count = [rows[list(kept)]], 0
        return self._tables[0]

    def _far_apart(self, points: np.ndarray) -> list[int]:
        """From the first row on, with each coordinate in units of its range."""
        marks, seeds = self._call.inputs.space.log, self._call.blueprint.layout.seeds
        if marks is not None:
            points = np.log(points, out=points.copy(), where=marks)
        points = points[:, : self._size - seeds] / 2  # A range could overflow.
        ranges = np.ptp(points, 0)
        points = (points - points[0]) / np.where(ranges > 0, ranges, 1)
        chosen, gaps = [0], np.full(len(points), np.inf)
        for _ in range(_FAR):
            gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, 1))
            chosen.append(int(np.argmax(gaps)))
        return chosen


def _range(drawn: np.ndarray) -> np.ndarray:
    """Of the finite values along the first axis, or NaN if there are none."""
    finite = np.where(np.isfinite(drawn), drawn, np.nan)
    with np.errstate(over="ignore"):
        return np.fmax.reduce(finite) - np.fmin.reduce(finite)


def _distance(drawn: np.ndarray, known: np.ndarray) -> np.ndarray:
    """In each column, from `known` to the nearest value. One failure is as good as another."""
    with np.errstate(all="ignore"):
        gaps = np.where(np.isfinite(drawn) | np.isfinite(known), np.abs(drawn - known), 0)
    return np.fmin.reduce(gaps)
