"""One trial from Python: it says which points it waits for, and is told their answers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from esta_jax.core.status import RUNNING, Status
from esta_jax.engine.group import Paused
from esta_jax.engine.recalling import entered
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.results.result import Result, discredited
from esta_jax.runners.external.batches import Batches, Request
from esta_jax.runners.external.claims import Checks, Claims
from esta_jax.runners.external.memory import Lookup, Mark, Memory, is_same_value
from esta_jax.runners.gathering import stacked
from esta_jax.storage.checkpoint import Saved

_REPEATS = 2
# A trial has run out of new points after this many batches without one, and so many more for each
# evaluation. A search that can stop does so well before, even on a lattice of a few points.
_IDLE_BATCHES, _IDLE_FOR_EACH = 10_000, 10


class _Moment(NamedTuple):
    """A trial between two batches: the solver's side and the memory's.

    Attributes:
        checks: Of a warm start, if there is one.
        suspect: A point of that, whose value is to be checked before the search goes on.
    """

    paused: Paused
    mark: Mark
    checks: Checks | None
    suspect: np.ndarray | None = None


class _Now(NamedTuple):
    """All of an open trial that changes. It is replaced whole, so Ctrl-C never finds it torn.

    Attributes:
        request: The points of the solver's batch that `lookup` leaves to the user.
        answers: A row for each of those. Only the `told` ones are complete.
        repeats: The values of the best point, asked again once it has converged or is suspect.
        base: The last state that a larger budget would have reached as well.
        journal: The points of the batches completed since `base`, and their answers.
    """

    at: _Moment
    lookup: Lookup | None
    request: Request
    answers: np.ndarray
    told: np.ndarray
    spent: int
    repeats: tuple[float, ...]
    base: _Moment
    journal: tuple[np.ndarray, ...]


class OpenTrial:
    """Read `waiting`, `tell` answers in any order and in parts, and go on until `ended`.

    An answer is a row of `Batches.width` numbers. Points whose answers are known never wait.
    A trial that converges then asks for its best point twice more, to see if the values are noisy.
    So does one that doubts the best value of its warm start. If that is wrong, it starts anew.
    """

    def __init__(
        self, programs: Batches, call: Call[Any], number: int, saved: Saved | None = None
    ) -> None:
        self._programs, self._inputs, self._number = programs, call.inputs, number
        self._budget = int(call.inputs.max_evals)
        shuns_repeats = call.static.traits.is_default and not call.static.features.is_stochastic
        self._memory = Memory(programs.columns, shuns_repeats)
        self._claims = None if call.evaluated is None else Claims(call)
        # A fit's derivatives need the residuals, so a known value saves no call there.
        is_fit = call.static.traits.derivatives == "gauss_newton" or call.objective.needs_residuals
        self._recalls_with_gradients = not is_fit
        self._now: _Now
        mark, checks = Mark(), self._claims.unchecked() if self._claims else None
        if saved is None:
            self._open(None, mark, checks, ())
            return
        notes = saved.notes
        if "memory" in notes:
            mark = Mark(*notes["marks"][number].tolist())
            self._memory.load(notes["memory"][notes["marks"][:number, 0].sum() :][: mark.size])
        if "checked" in notes:
            checks = Checks(notes["checked"][number], notes["lowest"][number])
        journal = notes["journal"][notes["journal_trials"] == number]
        self._open(jax.tree.map(lambda leaf: leaf[number], saved.trials), mark, checks, journal)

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

    @property
    def weights(self) -> np.ndarray:
        """Those of the solver's merit function in this batch."""
        return self._programs.weights(self._now.at.paused, is_final=False)

    def recalled(self) -> tuple[np.ndarray, np.ndarray]:
        """The waiting rows that lack only their derivatives, and their values."""
        now, rows = self._now, self.waiting
        if now.lookup is not None:
            rows = rows[now.lookup.costs[now.lookup.rows[rows]] == now.request.gradient_cost]
        return rows, now.answers[rows, : self._programs.columns]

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
        base = self._now.base
        trial = entered(
            self._programs.stepper, self._inputs, self._programs.fetch(base.paused), entry
        )
        self._open(trial, base.mark, base.checks, self._journal())

    def result(self, gradient_at: Callable[..., np.ndarray] | None = None) -> Result:
        """The result so far, as NumPy arrays. `gradient_at` takes points, values and weights."""
        now, paused = self._now, self._now.at.paused
        is_partial = now.request.status == RUNNING and now.told.any()
        if is_partial:
            paused = self._programs.advance(paused, *_answered(now))[0]
        result, x = self._programs.result(paused, None)
        if gradient_at is not None and np.isfinite(result.fun):
            weights = self._programs.weights(paused, is_final=True)
            gradient = gradient_at(x[None], result.fun[None], weights)[0]
            result = self._programs.result(paused, gradient)[0]
        status = Status.INTERRUPTED if is_partial else Status(int(result.status))
        if now.request.status == Status.STALLED and status == Status.INTERRUPTED:
            status = Status.STALLED if np.isfinite(result.fun) else Status.NO_FINITE_VALUE
            if result.violation is not None and not result.feasible:
                status = Status.INFEASIBLE if np.isfinite(result.violation) else status
        if status == Status.CONVERGED:
            if len(now.repeats) < _REPEATS:
                status = Status.MAX_EVALS if self.ended else Status.INTERRUPTED
            elif not is_same_value(*now.repeats):
                status = Status.NOISY
                result = discredited(np, result, np.True_, status)
        return result.replace(
            status=np.int32(status),
            success=result.success & (status.value == result.status),
            nfev=result.nfev + len(now.repeats),
        )

    def _after(self, now: _Now) -> _Now:
        """The trial once its whole batch is answered."""
        journal = (*now.journal, np.hstack([now.request.points, now.answers]))
        points, claims, checks, suspect = now.request.points, self._claims, now.at.checks, None
        if claims and checks:
            checks = claims.paid(checks, points, now.answers)
            suspect = claims.suspect(checks, points, now.answers[:, 0])
        if now.lookup is None:
            repeats, at = (*now.repeats, float(now.answers[0, 0])), now.at._replace(checks=checks)
            if claims and checks and len(repeats) == _REPEATS:
                checks, is_disproved = claims.checked(checks, points[0], repeats)
                if is_disproved or now.request.status == RUNNING:
                    return self._after_check(at, checks, is_disproved)
            return self._opening(at, now.request, now.spent, repeats, now.base, journal)
        table, costs = _answered(now)
        spent = now.spent + int(costs[now.lookup.rows].sum())
        paused, request = self._programs.advance(now.at.paused, table, costs)
        mark = self._memory.remember(now.at.mark, now.lookup, table, now.base.mark)
        if request.status != RUNNING or spent + _REPEATS > self._budget:
            suspect = None
        at = _Moment(paused, mark, checks, suspect)
        if suspect is not None or spent > self._budget - self._programs.shapes.reserve:
            return self._opening(at, request, spent, (), now.base, journal)
        return self._opening(at, request, spent, (), at, ())

    def _after_check(self, at: _Moment, checks: Checks, is_disproved: bool) -> _Now:
        """With its repeats counted. After a disproof, it starts at the best point that is left."""
        assert self._claims is not None
        programs = self._programs
        trial = old = programs.fetch(at.paused)
        if is_disproved:
            known = self._claims.with_lowest(checks).best(self._inputs.limits)
            trial = programs.fetch(
                programs.begin(self._inputs._replace(evaluated=known), self._number)
            )
            trial = trial.replace(ngev=old.ngev, earlier_nit=old.nit, seeking=trial.fun == np.inf)
        trial = trial.replace(nfev=old.nfev + np.array(_REPEATS, old.nfev.dtype))
        return self._begun(trial, at.mark, checks)

    def _opening(
        self,
        at: _Moment,
        request: Request,
        spent: int,
        repeats: tuple[float, ...],
        base: _Moment,
        journal: tuple[np.ndarray, ...],
    ) -> _Now:
        """At the first batch from `request` on that has a point for the user."""
        programs, (paused, mark, _, suspect), lookup = self._programs, at, None
        if suspect is not None:
            request = request._replace(points=suspect[None], gradient_cost=0)
        while request.status == RUNNING and suspect is None:
            recalls = self._recalls_with_gradients or not request.gradient_cost
            lookup = self._memory.lookup(
                request, mark, self._budget - spent, programs.static.width, recalls
            )
            if len(lookup.rows):
                break
            if mark.idle >= _IDLE_BATCHES + _IDLE_FOR_EACH * spent:
                request = request._replace(status=int(Status.STALLED))
                break
            paused, request = programs.advance(paused, lookup.answers[lookup.sources], lookup.costs)
            mark, lookup = mark._replace(idle=mark.idle + 1), None
        points = request.points if lookup is None else request.points[lookup.rows]
        if request.status == Status.CONVERGED:
            count = int(spent + _REPEATS <= self._budget and len(repeats) < _REPEATS)
            points = programs.result(paused, None)[1][None][:count]
        answers = np.full((len(points), programs.width), np.nan, points.dtype)
        if request.status != RUNNING:
            self._memory.rest()
        elif request.gradient_cost and lookup is not None:
            answers[:, : programs.columns] = lookup.answers[lookup.rows]
        request, told = request._replace(points=points), np.zeros(len(points), bool)
        at = at._replace(paused=paused, mark=mark)
        return _Now(at, lookup, request, answers, told, spent, repeats, base, journal)

    def _begun(self, trial: Trial | None, mark: Mark, checks: Checks | None) -> _Now:
        """From the start or from `trial`."""
        if self._claims and checks:
            self._memory.trust(self._claims.trusted(checks))
        base = _Moment(self._programs.begin(self._inputs, self._number, trial), mark, checks)
        (paused, request), spent = (
            self._programs.advance(base.paused),
            int(trial.spent) if trial else 0,
        )
        return self._opening(base._replace(paused=paused), request, spent, (), base, ())

    def _open(
        self, trial: Trial | None, mark: Mark, checks: Checks | None, journal: Iterable[np.ndarray]
    ) -> None:
        """Begin, and take the answers that it was told since."""
        self._now, n = self._begun(trial, mark, checks), self._programs.shapes.size
        for entry in journal:
            (row,) = self.find(entry[None, :n])
            if row is not None:
                self.tell([row], entry[None, n:])
            elif trial is not None and trial.running:
                self.enter(entry)

    def _journal(self) -> np.ndarray:
        now = self._now
        return np.vstack([*now.journal, np.hstack([now.request.points, now.answers])[now.told]])


def _answered(now: _Now) -> tuple[np.ndarray, np.ndarray]:
    """The answers and the costs of the solver's whole batch. A point that still waits has none."""
    lookup = now.lookup
    assert lookup is not None
    table, costs = np.full((len(lookup.costs), now.answers.shape[1]), np.nan), lookup.costs.copy()
    table[:, : lookup.answers.shape[1]] = lookup.answers
    table[lookup.rows], costs[lookup.rows] = now.answers, costs[lookup.rows] * now.told
    return table[lookup.sources], costs


def snapshot(trials: Sequence[OpenTrial], notes: dict[str, np.ndarray]) -> Saved:
    """Each trial at its `base`, and every answer since, so that none has to be paid for again."""
    bases = [one._programs.fetch(one._now.base.paused) for one in trials]
    journals = [one._journal() for one in trials]
    numbers = np.repeat(np.arange(len(journals)), list(map(len, journals)))
    memories, marks = zip(*(one._memory.saved(one._now.base.mark) for one in trials), strict=True)
    notes = notes | {"journal": np.vstack(journals), "journal_trials": numbers}
    if checks := stacked([one._now.base.checks for one in trials]):
        notes |= {"checked": checks.values, "lowest": checks.lowest}
    return Saved(stacked(bases), notes | {"memory": np.vstack(memories), "marks": np.array(marks)})
