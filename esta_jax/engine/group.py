"""A group of trials that pause at every batch, for values that come from outside their programs.

There is a program for each kind of batch. It tells each trial of that kind the `Evaluation` that it
waited for, and has it ask again. The `Request` goes to whoever evaluates, and the *header* tells
Python which kind is due.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.batching import choose
from esta_jax.core.evaluation import Evaluation
from esta_jax.core.protocol import Ask, Minima
from esta_jax.engine.finish import finish
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Problem, Trial
from esta_jax.inputs.call import Inputs
from esta_jax.results.history import History
from esta_jax.results.result import Result
from esta_jax.xla.fusion import once
from esta_jax.xla.packing import Buffers, Packed, row_of, written

# The columns of the header, which has a row for each trial: the phase that it wants, the points
# that it has just asked for, and its progress.
PHASE, ASKED, STATUS, NIT = range(4)

_FIELDS = (
    "x fun grad_norm status success nit nfev ngev hits violation feasible fun_stderr "
    "is_local_minimum unseen"
)


class Request(NamedTuple):
    """Each field has a row for each trial.

    Attributes:
        points: Its last batch, in as many rows as the largest kind has.
        wanted: Which of those it has just asked for.
        weights: Those of its merit function, under constraints.
        groups: The group of a table that it fits, if the call has several. The runner adds it.
    """

    points: Any
    wanted: Any
    weights: Any = None
    groups: Any = None


class Paused(NamedTuple):
    """A group between two steps. Its `members` are in packed buffers."""

    members: Packed
    header: Any
    request: Request


class Reply(NamedTuple):
    """To a `Request`. Python says what each point cost, since known points cost nothing."""

    evaluation: Evaluation
    costs: Any = None


class _Member(NamedTuple):
    """A trial, its problem, and for each kind the `count` and the `memo` of its last `Ask`."""

    trial: Trial
    problem: Problem
    notes: list[Any]
    is_waiting: Array


class Group:
    """The pure functions of a group of `capacity` trials.

    A step takes them all under one `vmap` if it is `at_once`, as suits an accelerator. Otherwise it
    visits in turn those that are due.
    """

    def __init__(self, stepper: Stepper, capacity: int, at_once: bool) -> None:
        self.stepper, self.capacity, self._at_once = stepper, capacity, at_once
        flag: Any = jax.ShapeDtypeStruct((), bool)
        self._blank = _Member(stepper.blank_trial, stepper.blank_problem, stepper.blank_notes, flag)
        self._members: Buffers[_Member] = Buffers(self._blank)

    @property
    def buffers(self) -> int:
        return self._members.count

    def begin(self, inputs: Inputs, span: Array) -> Paused:
        """`span` has the first trial's number, that from which they have ended, and the reserve.

        Its last entry is the number of trials after which their random numbers repeat.
        """
        (first, stop, reserve, period), shapes = span, self.stepper.shapes
        problem = Problem.of(inputs, reserve)

        def create(number: Array) -> _Member:
            trial = self.stepper.create(inputs, problem, number % period, number < stop)
            return jax.tree.map(jnp.zeros_like, self._blank)._replace(trial=trial, problem=problem)

        members = jax.vmap(create)(first + lax.iota(jnp.int32, self.capacity))
        # Rows that nobody asked for may be evaluated with the others, so they lie in the box too.
        spare, table = problem.box.sample(members.trial.key[0]), (self.capacity, shapes.rows())
        weights = jnp.zeros((self.capacity, shapes.weights), spare.dtype)
        return Paused(
            self._members.pack(members),
            jnp.zeros((self.capacity, 4), jnp.int32),  # The first step visits them all.
            Request(
                jnp.broadcast_to(spare, (*table, shapes.size)),
                jnp.zeros(table, bool),
                weights if shapes.weights else None,
            ),
        )

    def step(
        self, place: int, kernel: Callable[..., Any], old: Paused, reply: Reply | None
    ) -> Paused:
        """For the kind at `place`. `reply` is to its last step, and is `None` if it has no rows.

        `kernel` wraps the work on one trial, which only reads. So XLA writes its changes in place.
        """
        kind, request = self.stepper.shapes.kinds[place], old.request
        old = old._replace(request=request._replace(wanted=jnp.zeros_like(request.wanted)))
        if self._at_once:
            members = self._members.unpack(old.members)
            shared = jax.tree.map(lambda leaf: leaf[0], members.problem)

            def advance(member: _Member, *own: Any) -> Any:
                return self._advance(place, member._replace(problem=shared), *own)

            members, header, asked = jax.vmap(advance)(members, request.points, reply)
            return Paused(self._members.pack(members), header, _with_asked(old.request, asked, 0))

        def changes(which: Array, members: Packed, points: Array, reply: Reply | None) -> Any:
            member = self._members.one(members, which)
            own = jax.tree.map(lambda table: row_of(table, which), (points, reply))
            new, *rest = self._advance(place, member, *own)
            return self._members.changes(new, member), *jax.tree.map(lambda row: row[None], rest)

        def after(which: Any) -> Array:
            number = lax.iota(jnp.int32, self.capacity)
            is_due = kind.includes(old.header[:, PHASE]) & (number > which)
            return jnp.min(jnp.where(is_due, number, self.capacity))

        def visit(carry: tuple[Any, Paused]) -> tuple[Array, Paused]:
            which, now = carry
            changed, row, asked = kernel(changes)(which, now.members, now.request.points, reply)
            members = self._members.rewritten(now.members, changed, which)
            request = _with_asked(now.request, asked, which)
            return after(which), Paused(members, written(now.header, row, which), request)

        first = old._replace(header=old.header * (np.arange(4) != ASKED))
        if self.capacity == 1:
            return visit((np.int32(0), first))[1]
        return lax.while_loop(lambda carry: carry[0] < self.capacity, visit, (after(-1), first))[1]

    def finish(self, members: Packed, gradients: Array) -> list[Array]:
        """What `read_results` reads. A stored program returns arrays alone, so `None` is empty."""
        problem = self._members.one(members, 0).problem

        def one(trial: Trial, gradient: Array) -> list[Array]:
            result = finish(self.stepper, trial, gradient, problem)
            fields = [getattr(result, name) for name in _FIELDS.split()]
            fields += jax.tree.leaves(result.history) or [None] * 2
            fields += jax.tree.leaves(result.minima) or [None] * 3
            fields.append(self.stepper.weights(trial, problem, is_final=True))
            return [gradient[:0] if field is None else field for field in fields]

        return jax.vmap(one)(self.trials_of(members), gradients)

    def trials_of(self, members: Packed) -> Trial:
        return self._members.unpack(members).trial

    def with_trials(self, begun: Packed, trials: Trial) -> Packed:
        """In place of the leading ones, on the host. The next step has them ask again."""
        members = self._members.unpack(begun)
        filled = jax.tree.map(lambda *parts: np.concatenate(parts), trials, members.trial)
        filled = jax.tree.map(lambda leaf: leaf[: self.capacity], filled)
        return self._members.pack(members._replace(trial=filled))

    def _advance(
        self, place: int, old: _Member, points: Array, reply: Reply | None
    ) -> tuple[_Member, Array, Request | None]:
        """Tell one trial and have it ask. It returns its rows of the header and of the request."""
        stepper, trial, kind = self.stepper, old.trial, self.stepper.shapes.kinds[place]
        problem = old.problem
        is_due: Any = not self._at_once or kind.includes(trial.phase)
        if reply is None:
            trial = stepper.tell(kind, trial.phase, trial, problem, active=is_due)
            return old._replace(trial=trial), _header_row(trial, jnp.int32(0)), None

        evaluation, costs = jax.tree.map(lambda table: table[: kind.rows], reply)
        told, is_told = Ask(points[: kind.rows], *old.notes[place]), old.is_waiting & is_due
        trial = stepper.tell(kind, trial.phase, trial, problem, told, evaluation, is_told, costs)

        goes_on = once(kind.includes(trial.phase))
        ask = stepper.ask(kind, trial.phase, trial, problem)
        paid = stepper.affordable(kind, ask, trial, problem) if costs is None else ask
        wanted = once(paid.wanted & goes_on)
        # One that is not due may be waiting in another kind.
        is_waiting, points = choose(is_due, (goes_on, ask.points), (old.is_waiting, told.points))
        notes = [*old.notes[:place], (ask.count, ask.memo), *old.notes[place + 1 :]]
        weights = stepper.weights(trial, problem) if stepper.shapes.weights else None
        row = _header_row(trial, jnp.sum(wanted, dtype=jnp.int32))
        return _Member(trial, problem, notes, is_waiting), row, Request(points, wanted, weights)


def read_results(arrays: Sequence[np.ndarray]) -> tuple[Result, np.ndarray]:
    """The results of `Group.finish`, and the weights for the gradient at each answer."""
    given: list[Any] = [array if array.size else None for array in arrays[:-1]]
    *fields, evals, fun, x, values, hits = given
    named: dict[str, Any] = dict(zip(_FIELDS.split(), fields, strict=True))
    named["history"] = None if evals is None else History(evals, fun)
    return Result(**named, minima=None if x is None else Minima(x, values, hits)), arrays[-1]


def _header_row(trial: Trial, asked: Array) -> Array:
    return jnp.stack([trial.phase, asked, trial.status, trial.nit])


def _with_asked(request: Request, asked: Request | None, first: Any) -> Request:
    if asked is None:
        return request
    return jax.tree.map(lambda table, rows: written(table, rows, first), request, asked)
