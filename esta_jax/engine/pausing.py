"""A group of trials that pause at every batch, for values that come from outside their programs.

There is a `step` for each kind of batch. It tells each trial of that kind what it waited for, and
has it ask again. Three arrays pass between the steps and whoever answers:

- the *queue* has a row for each trial: the points that it waits for, and then the solver's prices;
- a *table* answers it, with each point's value, its constraints' levels and any gradient;
- the *header* has a row for each trial, and a last row that says what is to happen next.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esta_jax.core.protocol import Ask, Minima
from esta_jax.engine.finish import finish
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Answer, Kind, Setting, Trial
from esta_jax.inputs.call import Inputs
from esta_jax.inputs.layout import Layout
from esta_jax.results.history import History
from esta_jax.results.result import Result
from esta_jax.xla.packing import Flattener, Packed, Shelves

# A trial's row of the header: its phase, the points that it has just asked for, and its progress.
# The last row has the kind to step next, the most points asked for, and the trials up to the last
# that asked.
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
    """

    kinds: Sequence[Kind]
    capacity: int
    size: int
    slopes: int
    levels: int
    prices: int
    state_bytes: int

    @property
    def queue_shape(self) -> tuple[int, int]:
        return self.capacity, max(kind.rows for kind in self.kinds) * self.size + self.prices

    def table_shape(self, gradient: bool) -> tuple[int, int, int]:
        rows = max((kind.rows for kind in self.kinds if kind.gradient == gradient), default=1)
        return self.capacity, rows, 1 + self.levels + gradient * self.slopes


class _Paused(NamedTuple):
    """A trial, and its last `Ask` but for the points. `memos` has that of each kind."""

    trial: Trial
    memos: dict[int, Any]
    wanted: Array
    is_waiting: Array


class Group:
    """The pure functions of such a group. It is `shelves`, and `fixed` is its setting."""

    def __init__(self, stepper: Stepper, setting: Setting, is_alone: bool) -> None:
        """Only the shapes of `setting` are read."""
        like: Any = jax.ShapeDtypeStruct
        self.stepper, trial = stepper, stepper.blank_trial
        self._blank = _Paused(trial, stepper.blank_memos, like((), np.int32), like((), bool))
        self._shelves: Shelves[_Paused] = Shelves(self._blank)
        self._fixed: Flattener[tuple[Setting, Array]] = Flattener((setting, self._blank.wanted))
        prices = jax.eval_shape(stepper.prices, trial, setting).size
        room = _MOST_BYTES // stepper.load(trial.x.size).size
        self.outline = Outline(
            kinds=stepper.kinds,
            capacity=1 if is_alone else int(np.clip(room, 1, _MOST_TRIALS)),
            size=trial.x.size,
            slopes=stepper.slopes,
            levels=setting.limits.lower.size if setting.limits else 0,
            prices=prices,
            state_bytes=stepper.state_bytes,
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
        rows = max(kind.rows for kind in outline.kinds)
        spare = jnp.pad(jnp.tile(setting.box.sample(group.trial.key[0]), rows), (0, outline.prices))
        header = jnp.zeros((outline.capacity + 1, 4), jnp.int32)  # The first step visits them all.
        queue = jnp.broadcast_to(spare, outline.queue_shape)
        return self._shelves.pack(group), self._fixed.pack((setting, last_step)), header, queue

    def step(
        self, place: int, shelves: Packed, fixed: Packed, header: Array, *exchange: Array
    ) -> tuple[Any, ...]:
        """The shelves, the header and any queue. `exchange` is the queue and a table, or empty."""
        kind, (setting, last_step) = self.outline.kinds[place], self._fixed.unpack(fixed)
        capacity, packer = self.outline.capacity, self._shelves.packer
        number, is_due = lax.iota(jnp.int32, capacity), kind.includes(header[:-1, WANTS])
        touched: set[int] = set()

        def row_of(now: _Paused, rows: Array) -> Array:
            trial = now.trial
            wants = jnp.where(trial.running & (trial.steps < last_step), trial.phase, NOTHING)
            return jnp.stack([wants, rows.astype(jnp.int32), trial.status, trial.nit])

        def turn(which: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            stacks, _, *queue = carry
            old = packer.unpack(stacks)
            if queue:
                told = self._told(place, stacks, setting, which, queue[0], exchange[1], touched)
                now = packer.unpack(told)
                goes_on = kind.includes(row_of(now, now.wanted)[WANTS])
                new, rows, queue[0] = self._asked(place, now, setting, which, queue[0])
                new, rows = new._replace(is_waiting=goes_on), rows * goes_on
                old, stacks = now, told
            else:
                trial = self.stepper.tell(
                    kind, old.trial.phase, old.trial, setting, None, is_alone=True
                )
                new, rows = old._replace(trial=trial), jnp.int32(0)
            return _repacked(packer, new, old, stacks, touched), row_of(new, rows), *queue

        def visit(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            which, shelves, header, *queue = carry
            stacks = self._shelves.take(shelves, which)
            visited: tuple[Any, ...] = lax.while_loop(
                lambda carry: kind.includes(carry[1][WANTS]) & (carry[1][ROWS] == 0),
                functools.partial(turn, which),
                (stacks, row_of(packer.unpack(stacks), jnp.int32(0)), *queue),
            )
            stacks, row, *queue = visited
            shelves = self._shelves.put(shelves, which, stacks, touched, row[ROWS] >= 0)
            return after(which), shelves, _with_row(header, row, which), *queue

        def after(which: Array) -> Array:
            return jnp.min(jnp.where(is_due & (number > which), number, capacity))

        start: tuple[Any, ...] = (
            after(jnp.int32(-1)),
            shelves,
            header * (np.arange(4) != ROWS),
            *exchange[:1],
        )
        _, shelves, header, *queue = lax.while_loop(lambda c: c[0] < capacity, visit, start)
        return shelves, self._summed_up(header), *queue

    def finish(self, shelves: Packed, fixed: Packed, gradients: Array) -> list[Array]:
        """What `read_results` reads, and the prices for the last gradient."""
        setting, solver = self._fixed.unpack(fixed)[0], self.stepper.solver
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

    def _told(
        self,
        place: int,
        stacks: Packed,
        setting: Setting,
        which: Array,
        queue: Array,
        table: Array,
        touched: set[int],
    ) -> Packed:
        kind, packer = self.outline.kinds[place], self._shelves.packer
        size, levels = self.outline.size, self.outline.levels
        points = _row(queue, which, (kind.rows * size,)).reshape(kind.rows, size)
        rows = _row(table, which, (kind.rows, table.shape[2]))
        gradients = rows[:, 1 + levels :] if kind.gradient else None
        answer = Answer(rows[:, 0], rows[:, 1 : 1 + levels] if levels else None, gradients)

        def tell(stacks: Packed) -> Packed:
            old = packer.unpack(stacks)
            ask = Ask(points, old.wanted, old.memos[place])
            trial = self.stepper.tell(kind, old.trial.phase, old.trial, setting, ask, answer, True)
            new = old._replace(trial=trial, is_waiting=jnp.asarray(False))
            return _repacked(packer, new, old, stacks, touched)

        # A loop that runs at most once, not a branch: it updates the state in place.
        return lax.while_loop(lambda stacks: packer.unpack(stacks).is_waiting, tell, stacks)

    def _asked(
        self, place: int, now: _Paused, setting: Setting, which: Array, queue: Array
    ) -> tuple[_Paused, Array, Array]:
        kind, trial = self.outline.kinds[place], now.trial
        ask = self.stepper.ask(kind, trial.phase, trial, setting)
        queue = _with_row(queue, ask.points.ravel(), which)
        if kind.gradient and self.outline.prices:
            prices = self.stepper.prices(trial, setting)
            queue = _with_row(queue, prices, which, queue.shape[1] - prices.size)
        now = now._replace(memos=now.memos | {place: ask.memo}, wanted=jnp.asarray(ask.count))
        return now, self.stepper.affordable(kind, ask, trial, setting), queue

    def _summed_up(self, header: Array) -> Array:
        """The lowest phase goes first, as under `vmap`, which keeps the trials together."""
        phase, rows, kinds = jnp.min(header[:-1, WANTS]), header[:-1, ROWS], self.outline.kinds
        place = sum(place * kind.includes(phase) for place, kind in enumerate(kinds))
        trials = jnp.max(jnp.where(rows > 0, lax.iota(jnp.int32, len(rows)) + 1, 0))
        last = [jnp.where(phase == NOTHING, NOTHING, place), jnp.max(rows), trials, trials]
        return jnp.concatenate([header[:-1], jnp.stack(last).astype(jnp.int32)[None]])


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


def _repacked(packer: Any, new: _Paused, old: _Paused, stacks: Packed, touched: set[int]) -> Packed:
    changed = packer.repack(new, old, stacks)
    touched.update(i for i, stack in enumerate(changed) if stack is not stacks[i])
    return changed


def _row(array: Array, which: Array, shape: tuple[int, ...]) -> Array:
    corner = (which, *[jnp.int32(0)] * len(shape))
    return lax.dynamic_slice(array, corner, (1, *shape), allow_negative_indices=False)[0]


def _with_row(array: Array, row: Array, which: Array, first: int = 0) -> Array:
    corner = which, jnp.int32(first)
    return lax.dynamic_update_slice(array, row[None], corner, allow_negative_indices=False)
