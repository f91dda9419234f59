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
# Beside the best point, it keeps so many that lie far apart, and so many that lie nearest to it.
_FAR, _NEAR = 8, 16
# They are chosen anew whenever so many points have come in.
_MOST_POINTS = 512
# A value within this many times the noise needs no repeat.
_NOISES = 10
# After 1, 2, 3 and 4 calls at one point, a value that is off by this many times the noise is
# another function's. As in Student's test, few values may show far too little noise.
_NOISES_TO_REFUSE = (10_000, 1_000, 100, 30)
# Noise with a long tail leaves the lowest value up to this many times the noise below its repeats.
_LONGEST_TAIL = 1_000
# But no noise moves it by this many times the range of the values nearest to it.
_RANGES = 3
# Between neighbours, a slope of this many times the values' range over the points' is noise.
_STEEPEST = 10
# A function may fail at random, but not this many times at a point where it had a value.
_FAILURES = 3
# One sample of a stochastic function scatters by about this many standard errors of its mean.
_STDERRS = 30


class Witnesses:
    """Rows of a point, its value and any constraints' values; and the noise in those.

    The noise is the largest difference between two answers at one point.
    """

    def __init__(self, call: Call[Any], saved: Saved | None) -> None:
        self._call, self._size = call, call.static.layout.size
        self._columns = 1 + (0 if call.inputs.limits is None else call.inputs.limits.lower.size)
        self._tables = [np.empty((0, self._size + self._columns), call.static.layout.dtype)]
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
        """Whether the functions still give these answers. Without `fun`, only constraints count."""
        rows, calls = self._choose(), _CALLS
        columns = np.arange(self._columns) >= (not functions.has_fun)
        if not (len(rows) and columns.any()):
            return True
        points, answers = np.split(rows, [self._size], axis=1)
        noise, bound = self._noise_at_the_best(self._scaled(points), answers)
        for number, (x, known) in enumerate(zip(points, answers, strict=True)):
            drawn, is_met = np.empty((0, self._columns)), ~columns
            while calls and not is_met.all():
                drawn, calls = np.vstack([drawn, np.full(self._columns, np.nan)]), calls - 1
                drawn[-1, columns] = functions.table(x[None], mapper)[0]
                noise, count = np.fmax(noise, _range(drawn)), np.isfinite(drawn).sum(0)
                gap = _distance(drawn, known) - _rounding(answers, number, bound)
                enough, most = _NOISES * noise, np.take(_NOISES_TO_REFUSE, count - 1) * noise
                if number == 0 and bound is not None:
                    enough = most = np.fmin(_LONGEST_TAIL * noise, bound)
                is_met = ~columns | (gap <= enough)
            if not len(drawn):
                break
            is_met |= (gap <= most) | ((count == 0) & (len(drawn) < _FAILURES))
            # The noise at the best point says nothing of that far from it.
            is_met |= (count == 1) & (noise > 0) & (number == 1)
            if not is_met.all():
                return False
        return True

    def _noise_at_the_best(
        self, points: np.ndarray, answers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """What the run has seen of it; and a bound on it, if that point has enough neighbours."""
        if len(points) <= _NEAR:
            return self._noise, None
        rows = _nearest(points)
        # Repeats of a noisy count are often equal, but its neighbours show the noise.
        with np.errstate(all="ignore"):
            jumps = np.abs(answers[rows] - answers[0])
            smooth = _STEEPEST * np.abs(points[rows]).max(1, keepdims=True) * _range(answers)
        noise = np.fmax(self._noise, _range(np.where(jumps > smooth, jumps, 0)))
        return noise, _RANGES * np.fmax(_range(answers[rows]), noise)

    def _take_from_record(self, saved: Saved) -> None:
        """Before format 4, a file has its latest answers and each trial's best point."""
        trials, journal = saved.trials, saved.notes["journal"]
        self.note(journal[:, : self._size], journal[:, self._size :])
        stderr = saved.notes.get("findings.stderr", np.zeros_like(trials.fun))
        is_known = np.isfinite(trials.fun + stderr)
        is_known &= [not self._call.was_given(x) for x in trials.x]
        if self._call.static.layout.seeds:
            is_known &= not len(journal)  # A mean is the weaker witness.
            self._noise[0] = _STDERRS * np.max(stderr[is_known], initial=0)
        answers = np.column_stack(jax.tree.leaves((trials.fun, trials.constraints)))
        self.note(np.asarray(trials.x)[is_known], answers[is_known])

    def _choose(self) -> np.ndarray:
        """Keep the best row, then each that is farthest from those before it, then the nearest."""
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
        points = self._scaled(rows[:, :n])
        kept = dict.fromkeys([*_far_apart(points), *_nearest(points).tolist()])
        self._tables, self._count = [rows[list(kept)]], 0
        return self._tables[0]

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """From the first point, with each coordinate in units of its range."""
        marks, seeds = self._call.inputs.space.log, self._call.static.layout.seeds
        if marks is not None:
            points = np.log(points, out=points.copy(), where=marks)
        points = points[:, : self._size - seeds] / 2  # A range could overflow.
        ranges = np.ptp(points, 0)
        return (points - points[0]) / np.where(ranges > 0, ranges, 1)


def _far_apart(points: np.ndarray) -> list[int]:
    chosen, gaps = [0], np.full(len(points), np.inf)
    for _ in range(_FAR):
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, 1))
        chosen.append(int(np.argmax(gaps)))
    return chosen


def _nearest(points: np.ndarray) -> np.ndarray:
    return np.argsort(np.sum(points**2, 1), kind="stable")[: 1 + _NEAR]


def _rounding(answers: np.ndarray, number: int, bound: np.ndarray | None) -> np.ndarray:
    """Of a row. Near 0 it is a share of the far values, unless the noise is known to be less."""
    eps, sizes = np.finfo(answers.dtype).eps, np.abs(np.where(np.isfinite(answers), answers, 0))
    least = 8 * eps * sizes[1:_CALLS].min(0) if len(sizes) > 1 else 0
    if bound is not None:
        least = np.where(bound > 0, np.minimum(least, bound), least)
    return eps**0.6 * sizes[number] + least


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
