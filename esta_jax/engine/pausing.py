"""A group of trials that pause at every batch, for values that come from outside their programs.

There is a `step` for each kind of batch. It tells each trial of that kind what it waited for, and
has it ask again. Three arrays pass between the steps and whoever answers:

- the *queue* has a row for each trial: its points, which of them it waits for, and the prices;
- a *table* answers it, with each point's value, its constraints' levels and any gradient,
  and for values from Python with its cost;
- the *header* has a row for each trial, and a last row that says what is to happen next.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.lanes import choose
from esta_jax.core.protocol import Ask, Minima
from esta_jax.engine.finish import finish
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Answer, Kind, Setting, Trial
from esta_jax.inputs.call import Inputs
from esta_jax.inputs.layout import Layout
from esta_jax.results.history import History
from esta_jax.results.result import Result
from esta_jax.xla.fusion import once
from esta_jax.xla.packing import Packed, Shelves

# A trial's row of the header: its phase, its rows up to the last that it waits for, and its
# progress. The last row has the kind to step next, the most such rows, and the trials up to the
# last that asked.
WANTS, ROWS, STATUS, NIT = range(4)
TRIALS = STATUS
# What is wanted once there is nothing more to do.
NOTHING = 2**20

# A group's programs take this many trials, so that they serve a call of any number.
_MOST_TRIALS, _MOST_BYTES = 16, 2**22
_FIELDS = "x fun grad_norm status success nit nfev ngev hits violation feasible fun_stderr"


class Outline(NamedTuple):
    """What a driver must know of a group. It is plain data, and can be stored.

    Attributes:
        capacity: The trials in the group.
        slopes: The derivatives that answer one point.
        state_bytes: The size of one's state.
        shelves: How many arrays hold the trials.
        has_costs: Whether whoever answers keeps to the budget, and says what each point cost.
    """

    kinds: Sequence[Kind]
    capacity: int
    size: int
    slopes: int
    levels: int
    prices: int
    state_bytes: int
    shelves: int
    has_costs: bool

    @property
    def rows(self) -> int:
        return max(kind.rows for kind in self.kinds)

    @property
    def queue_shape(self) -> tuple[int, int]:
        return self.capacity, self.rows * (self.size + 1) + self.prices

    def table_shape(self, gradient: bool) -> tuple[int, int, int]:
        rows = max((kind.rows for kind in self.kinds if kind.gradient == gradient), default=1)
        return self.capacity, rows, 1 + self.levels + gradient * self.slopes + self.has_costs


class _Paused(NamedTuple):
    """A trial, and for each kind the `count` and the `memo` of its last `Ask`."""

    trial: Trial
    notes: dict[int, Any]
    is_waiting: Array


class Grouping(NamedTuple):
    """How many trials a group takes, and whether a step takes them all under one `vmap`.

    Otherwise it visits in turn those that are due, and `most` is only an upper limit.
    """

    most: int = _MOST_TRIALS
    at_once: bool = False


class Group:
    """The pure functions of such a group. It is `shelves`, and `fixed` is its setting."""

    def __init__(self, stepper: Stepper, setting: Setting, grouping: Grouping) -> None:
        """Only the shapes of `setting` are read."""
        like: Any = jax.ShapeDtypeStruct
        self.stepper, trial = stepper, stepper.blank_trial
        self._blank, self._at_once = (
            _Paused(trial, stepper.blank_notes, like((), bool)),
            grouping.at_once,
        )
        self._shelves: Shelves[_Paused] = Shelves(self._blank)
        self._fixed: Shelves[tuple[Setting, Array]] = Shelves((setting, trial.steps))
        prices = jax.eval_shape(stepper.prices, trial, setting).size
        room = grouping.most if grouping.at_once else _MOST_BYTES // stepper.load().size
        self.outline = Outline(
            kinds=stepper.kinds,
            capacity=int(np.clip(room, 1, grouping.most)),
            size=trial.x.size,
            slopes=stepper.slopes,
            levels=setting.limits.lower.size if setting.limits else 0,
            prices=prices,
            state_bytes=stepper.state_bytes,
            shelves=len(self._shelves),
            has_costs=stepper.has_costs,
        )

    def begin(self, inputs: Inputs, span: Array) -> tuple[Packed, Packed, Array, Array]:
        """The shelves, the setting, the header and the queue.

        `span` has the first trial's number, the number from which they have ended, the reserve, and
        the count of steps at which a trial halts.
        """
        first, stop, reserve, last_step = span
        setting, outline = Setting.of(inputs), self.outline
        setting = setting.replace(reserve=reserve.astype(setting.max_evals.dtype))

        def create(number: Array) -> _Paused:
            trial = self.stepper.create(inputs, setting, number, number < stop)
            return jax.tree.map(jnp.zeros_like, self._blank)._replace(trial=trial)

        group = jax.vmap(create)(first + lax.iota(jnp.int32, outline.capacity))
        # Rows that nobody asked for may be evaluated with the others, so they lie in the box too.
        spare = jnp.tile(setting.box.sample(group.trial.key[0]), outline.rows)
        spare = jnp.pad(spare, (0, outline.rows + outline.prices))
        header = jnp.zeros((outline.capacity + 1, 4), jnp.int32)  # The first step visits them all.
        queue = jnp.broadcast_to(spare, outline.queue_shape)
        fixed = jax.tree.map(lambda leaf: leaf[None], (setting, last_step))
        return self._shelves.pack(group), self._fixed.pack(fixed), header, queue

    def step(
        self,
        place: int,
        kernel: Any,
        shelves: Packed,
        fixed: Packed,
        header: Array,
        *exchange: Array,
    ) -> tuple[Any, ...]:
        """The shelves, the header and any queue. `exchange` is the queue and a table, or empty.

        `kernel` wraps the turn of one trial, so that XLA keeps it apart from the moving of rows.
        """
        kind, capacity, count = self.outline.kinds[place], self.outline.capacity, len(shelves)
        if self._at_once:
            turn = functools.partial(self._turn, place, fixed)
            new, rows, parts = jax.vmap(turn)(self._shelves.unpack(shelves), *exchange)
            queue = [self._queued(queue, parts) for queue in exchange[:1]]
            return self._shelves.pack(new), self._summed_up(rows), *queue

        def changes(fixed: Packed, rows: Packed, exchange: Packed) -> tuple[Any, ...]:
            old = self._shelves.one(rows)
            new, *rest = self._turn(place, fixed, old, *(row[0] for row in exchange))
            return self._shelves.changes(new, old), *jax.tree.map(lambda row: row[None], rest)

        def turned(rows: Packed, exchange: Packed) -> Packed:
            changed, header, parts = kernel(changes)(fixed, rows, exchange)
            queue = [self._queued(queue, parts) for queue in exchange[:1]]
            return [*self._shelves.rewritten(rows, changed), header, *queue]

        def after(which: Array) -> Array:
            number = lax.iota(jnp.int32, capacity)
            is_due = kind.includes(header[:-1, WANTS]) & (number > which)
            return jnp.min(jnp.where(is_due, number, capacity))

        def visit(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
            which, tables = carry
            rows = [_row(table, which) for table in (*tables, *exchange[1:])]
            triples = zip(tables, turned(rows[:count], rows[count + 1 :]), rows, strict=False)
            return after(which), [
                a if new is old else _with_row(a, new, which) for a, new, old in triples
            ]

        if capacity == 1:
            tables = turned(shelves, list(exchange))
        else:
            tables = [*shelves, header[:-1] * (np.arange(4) != ROWS), *exchange[:1]]
            start = after(jnp.int32(-1)), tables
            tables = lax.while_loop(lambda carry: carry[0] < capacity, visit, start)[1]
        return tables[:count], self._summed_up(tables[count]), *tables[count + 1 :]

    def finish(self, shelves: Packed, fixed: Packed, gradients: Array) -> list[Array]:
        """What `read_results` reads, and the prices for the last gradient."""
        setting, solver = self._fixed.one(fixed)[0], self.stepper.solver
        flat = Layout(jax.tree.structure(0), ((setting.box.size,),), setting.box.dtype)

        def one(trial: Trial, gradient: Array) -> list[Array]:
            result = finish(solver, trial, gradient, setting, flat)
            fields = [getattr(result, name) for name in _FIELDS.split()]
            fields += jax.tree.leaves(result.history) or [None] * 2
            fields += jax.tree.leaves(result.minima) or [None] * 3
            fields.append(self.stepper.prices(trial, setting, is_final=True))
            return [gradient[:0] if field is None else field for field in fields]

        return jax.vmap(one)(self._shelves.unpack(shelves).trial, gradients)

    def trials_of(self, shelves: Packed) -> Trial:
        """What they wait for follows from the trials themselves."""
        return self._shelves.unpack(shelves).trial

    def shelves_of(self, trials: Trial) -> Packed:
        count = len(trials.steps)
        blank = jax.tree.map(lambda like: np.zeros((count, *like.shape), like.dtype), self._blank)
        return self._shelves.pack(blank._replace(trial=trials))

    def _turn(self, place: int, fixed: Packed, now: _Paused, *exchange: Array) -> tuple[Any, ...]:
        """One trial's step: the trial, its row of the header, and the parts of its queue."""
        stepper, outline, trial = self.stepper, self.outline, now.trial
        setting, last_step = self._fixed.one(fixed)
        kind, size, levels = outline.kinds[place], outline.size, outline.levels
        is_due: Any = not self._at_once or kind.includes(_wants(trial, last_step))
        if not exchange:
            trial = stepper.tell(kind, trial.phase, trial, setting, None, active=is_due)
            return now._replace(trial=trial), _header_row(trial, last_step, jnp.int32(0)), None

        queue, table = exchange[0], exchange[1][: kind.rows]
        told = Ask(queue[: kind.rows * size].reshape(kind.rows, size), *now.notes[place])
        gradients = table[:, 1 + levels :][:, : outline.slopes] if kind.gradient else None
        answer = Answer(table[:, 0], table[:, 1 : 1 + levels] if levels else None, gradients)
        if outline.has_costs:
            answer = answer._replace(costs=table[:, -1].astype(trial.nfev.dtype))
        trial = stepper.tell(
            kind, trial.phase, trial, setting, told, answer, now.is_waiting & is_due
        )

        goes_on = once(kind.includes(_wants(trial, last_step)))
        ask = stepper.ask(kind, trial.phase, trial, setting)
        paid = ask if outline.has_costs else stepper.affordable(kind, ask, trial, setting)
        wanted = once(paid.wanted & goes_on)
        # One that is not due may be waiting in another kind.
        is_waiting, points = choose(is_due, (goes_on, ask.points), (now.is_waiting, told.points))
        rows = jnp.max(wanted * (lax.iota(jnp.int32, kind.rows) + 1))
        parts = points, wanted.astype(queue.dtype), stepper.prices(trial, setting)
        new = _Paused(trial, now.notes | {place: ask[1:]}, is_waiting)
        return new, _header_row(trial, last_step, rows), parts

    def _queued(self, queue: Array, parts: Sequence[Array]) -> Array:
        rows, size = self.outline.rows, self.outline.size
        for part, first in zip(parts, (0, rows * size, rows * (size + 1)), strict=True):
            flat = part.reshape(len(queue), part.size // len(queue))
            queue = lax.dynamic_update_slice_in_dim(queue, flat, first, 1) if part.size else queue
        return queue

    def _summed_up(self, header: Array) -> Array:
        """The lowest phase goes first, as under `vmap`, which keeps the trials together."""
        phase, rows, kinds = jnp.min(header[:, WANTS]), header[:, ROWS], self.outline.kinds
        place = sum(place * kind.includes(phase) for place, kind in enumerate(kinds))
        trials = jnp.max(jnp.where(rows > 0, lax.iota(jnp.int32, len(rows)) + 1, 0))
        last = [jnp.where(phase == NOTHING, NOTHING, place), jnp.max(rows), trials, trials]
        return jnp.concatenate([header, jnp.stack(last).astype(jnp.int32)[None]])


def read_results(arrays: Sequence[np.ndarray]) -> tuple[Result, np.ndarray]:
    """The results of `Group.finish`, whose `x` is flat, and the prices."""
    given: list[Any] = [array if array.size else None for array in arrays[:-1]]
    *fields, evals, fun, x, values, hits = given
    named: dict[str, Any] = dict(zip(_FIELDS.split(), fields, strict=True))
    named["history"] = None if evals is None else History(evals, fun)
    return Result(**named, minima=None if x is None else Minima(x, values, hits)), arrays[-1]


def laid_out(flat: Result, layout: Layout) -> Result:
    """With its points in the user's structure."""
    minima = flat.minima and flat.minima.replace(x=layout.unflatten(flat.minima.x))
    return flat.replace(x=layout.unflatten(flat.x), minima=minima)


def _wants(trial: Trial, last_step: Array) -> Array:
    return jnp.where(trial.running & (trial.steps < last_step), trial.phase, NOTHING)


def _header_row(trial: Trial, last_step: Array, rows: Array) -> Array:
    return jnp.stack([_wants(trial, last_step), rows, trial.status, trial.nit])


def _row(table: Array, which: Array) -> Array:
    return lax.dynamic_slice_in_dim(table, which, 1, allow_negative_indices=False)


def _with_row(table: Array, row: Array, which: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, row, which, 0, allow_negative_indices=False)
