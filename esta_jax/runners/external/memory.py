"""The points that a trial has paid for, so that it pays for none twice."""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from esta_jax.inputs.call import Evaluated
from esta_jax.runners.external.batches import Request

# The latest points that are remembered, and fewer if their answers would hold more numbers.
_MOST_POINTS, _MOST_NUMBERS = 2**16, 2**20
_KEY_BYTES = 16

# What a repeat of one point has shown. The repeats of a noisy function are news, and are paid for.
UNTESTED, EXACT, NOISY = range(3)


class Mark(NamedTuple):
    """The memory at one moment.

    Attributes:
        size: The points remembered so far, with those since forgotten.
        noise: `UNTESTED`, `EXACT` or `NOISY`.
        idle: The batches so far that held no new point.
    """

    size: int = 0
    noise: int = UNTESTED
    idle: int = 0


class Lookup(NamedTuple):
    """How a batch gets its answers. All but `rows` have an entry for each of its points.

    Attributes:
        rows: Those that the user is to answer.
        sources: The row that answers it: itself, or an equal one before it.
        answers: What is known of it, and otherwise NaN.
        costs: What it adds to `nfev + ngev`.
        keys: Those of the points that are new, by row.
        tested: The row that is repeated as the test of noise, if any.
    """

    rows: np.ndarray
    sources: np.ndarray
    answers: np.ndarray
    costs: np.ndarray
    keys: dict[int, bytes]
    tested: int | None = None


class Memory:
    """A log of hashed points and their answers. It can go back to an earlier `Mark`."""

    def __init__(self, columns: int, is_kept: bool) -> None:
        """An answer has so many `columns`. Unless it `is_kept`, it knows only what it trusts."""
        self._columns, self._is_kept = columns, is_kept
        self._capacity = min(_MOST_POINTS, max(1, _MOST_NUMBERS // columns))
        self._entry = _KEY_BYTES + 8 * columns  # The bytes of a key, and of its answer in float64.
        self._log, self._first = bytearray(), 0
        self._places: dict[bytes, int] | None = None
        self._earlier: dict[bytes, np.ndarray] = {}

    def trust(self, evaluated: Evaluated) -> None:
        """Know these earlier answers, in place of any before."""
        points, answers = evaluated
        # Of a point that is given twice, the lowest value counts, as it does for the start.
        order = np.argsort(answers[:, 0])[::-1]
        self._earlier = dict(zip(_keys(points[order]), answers[order], strict=True))

    def lookup(self, request: Request, mark: Mark, room: int, width: int, recalls: bool) -> Lookup:
        """Within `room` of the budget, and filled to a multiple of `width` with spare points.

        Unless it `recalls`, only the points within the batch are compared.
        """
        points, gradient_cost, count = request.points, request.gradient_cost, len(request.points)
        answers, costs = np.full((count, self._columns), np.nan), [1 + gradient_cost] * count
        sources, tested = list(range(count)), None
        rows: list[int] = []
        keys: dict[int, bytes] = {}
        compares = self._is_kept and mark.noise != NOISY
        if not (compares or self._earlier or request.spares):
            own = np.arange(count)
            return Lookup(own[: room // (1 + gradient_cost)], own, answers, np.array(costs), keys)
        seen: dict[bytes, int] = {}
        for row, key in enumerate(_keys(points)):
            is_spare = row >= count - request.spares
            if is_spare and len(rows) % width == 0:
                costs[row:] = [0] * (count - row)
                break
            if compares and seen.setdefault(key, row) != row:
                sources[row], costs[row] = seen[key], 0
                continue
            known = self._earlier.get(key) if recalls else None
            if known is None and compares and recalls:
                known = self._recalled(key, mark)
                # By the second iteration the default solver probes for noise, with such a repeat.
                is_due = mark.noise == UNTESTED and tested is None and request.nit and not is_spare
                if is_due and known is not None and math.isfinite(known[0]):
                    tested, answers[row], known = row, known, None
            if known is not None:
                answers[row], costs[row] = known, gradient_cost
            elif compares and row != tested:
                keys[row] = key
            room -= costs[row]
            if costs[row] and room >= 0:
                rows.append(row)
        return Lookup(
            np.array(rows, int), np.array(sources), answers, np.array(costs), keys, tested
        )

    def remember(self, mark: Mark, lookup: Lookup, table: np.ndarray, base: Mark) -> Mark:
        """`table` answers the batch of `lookup`. What came after `mark` is dropped.

        It never has to go back further than `base`.
        """
        noise, size = mark.noise, self._entry
        if lookup.tested is not None and lookup.tested in lookup.rows:
            values = table[lookup.tested, 0], lookup.answers[lookup.tested, 0]
            noise = EXACT if is_same_value(*values) else NOISY
        if len(self._log) > (mark.size - self._first) * size:
            del self._log[(mark.size - self._first) * size :]
            self._places = None
        if (forgotten := base.size - self._capacity - self._first) > self._capacity // 2:
            del self._log[: forgotten * size]
            self._first, self._places = self._first + forgotten, None
        places, count = self._index(), mark.size
        answers, step = table[:, : self._columns].astype(np.float64).tobytes(), size - _KEY_BYTES
        for row in lookup.rows.tolist():
            if key := lookup.keys.get(row):
                self._log += key + answers[row * step : (row + 1) * step]
                places[key], count = count, count + 1
        return Mark(count, noise, mark.idle)

    def rest(self) -> None:
        """Free the index, which is most of the memory. It is built again if it is needed."""
        self._places = None

    def saved(self, mark: Mark) -> tuple[np.ndarray, Mark]:
        """What is known at `mark`, as a row of bytes for each point; and that mark in a copy."""
        start, stop = max(mark.size - self._capacity - self._first, 0), mark.size - self._first
        size = self._entry
        rows = np.frombuffer(self._log[start * size : stop * size], np.uint8).reshape(-1, size)
        return rows, mark._replace(size=len(rows))

    def load(self, rows: np.ndarray) -> None:
        self._log, self._first, self._places = bytearray(rows.tobytes()), 0, None

    def _index(self) -> dict[bytes, int]:
        if self._places is None:
            log, starts = bytes(self._log), range(0, len(self._log), self._entry)
            self._places = {
                log[at : at + _KEY_BYTES]: i for i, at in enumerate(starts, self._first)
            }
        return self._places

    def _recalled(self, key: bytes, mark: Mark) -> np.ndarray | None:
        place = self._index().get(key)
        if place is None or not mark.size - self._capacity <= place < mark.size:
            return None
        start = (place - self._first) * self._entry
        return np.frombuffer(self._log[start + _KEY_BYTES : start + self._entry])


def is_same_value(first: float, second: float) -> bool:
    """A batch of another size may round differently."""
    return math.isclose(first, second, rel_tol=1e-12)


def _keys(points: np.ndarray) -> list[bytes]:
    data, size = (points + 0).tobytes(), points.shape[1] * points.itemsize  # -0 + 0 is 0.
    starts = range(0, len(data), size)
    return [hashlib.blake2s(data[at : at + size]).digest()[:_KEY_BYTES] for at in starts]
