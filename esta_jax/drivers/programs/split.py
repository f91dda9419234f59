"""The solver's programs and the objective's, called in turn: a new objective compiles only itself.

The calls cost more than a cheap objective does. So a trial that has taken about as long as the
fused loop takes to compile changes over to that loop. It does so at a fixed count of steps, and
never by the clock, so that its bits are the same in every run.
"""

import concurrent.futures
import dataclasses
import threading
import time
from concurrent.futures import Future

import jax
import numpy as np
from jax import Array

from esta_jax.core.status import RUNNING
from esta_jax.drivers.gathering import joined
from esta_jax.drivers.programs import fused
from esta_jax.drivers.programs.answers import answers_for
from esta_jax.drivers.programs.steps import NEVER, Paused, steps_for
from esta_jax.engine.pausing import NOTHING, STATUS, Grouping, laid_out
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, make_plan
from esta_jax.xla.settings import inherited
from esta_jax.xla.threads import in_background

_SLICE_SECONDS = 0.1
# The steps before a lone trial changes over. Trials in a group share the calls, and wait longer.
_STEPS_APART, _MOST_SHARING = 2**18, 8


@dataclasses.dataclass
class _Group:
    """Trials that share their programs' calls.

    Attributes:
        tables: The answers to each kind's last step.
        unanswered: A kind that lacks its table.
        unseen: The steps since the header was read.
    """

    now: Paused
    place: int = 0
    tables: dict[int, Array] = dataclasses.field(default_factory=dict)
    unanswered: int | None = None
    unseen: int = 0


@dataclasses.dataclass
class Block:
    """Trials in their groups, or in the fused loop once all have ended or halted."""

    span: tuple[int, int, int]
    groups: list[_Group]
    in_loop: fused.Block | None = None


class SplitPrograms:
    """Begin, advance and finish a block of `size` trials of one call. It takes `memory` bytes."""

    def __init__(self, call: Call[Objective], placement: Placement, most: int) -> None:
        """A block has at `most` so many trials."""
        objective, blueprint, inputs = call.objective, call.blueprint, call.inputs
        self._call, self.placement, self._inherit = call, placement, inherited()
        at_once, has_gradient = placement.platform != "cpu", objective.mode is not None
        grouping = (
            Grouping(blueprint.trials, at_once) if at_once or blueprint.trials == 1 else Grouping()
        )
        steps = steps_for(blueprint, inputs, has_gradient, grouping, placement.device)
        check_memory(steps.load().peak, placement)
        self.size = make_plan(steps.load(objective), blueprint.trials, placement, most).size
        if at_once:
            grouping = Grouping(self.size, True)
            steps = steps_for(blueprint, inputs, has_gradient, grouping, placement.device)
        self._steps, outline = steps, steps.outline
        # The device works through a block of rounds before the host waits for the header.
        self._rounds = blueprint.solver._block if at_once or not blueprint.is_costly else 1

        started = steps.prefetch(waits_for_all=True)
        self._answers = answers_for(call, outline, placement)
        # Here Ctrl-C loses nothing and is heard at once, and `max_time` does not count yet.
        concurrent.futures.wait([*started, *self._answers.programs])
        self.memory = self._answers.memory + self.size * steps.load().peak
        sharing = min(blueprint.trials, _MOST_SHARING)
        self._last_step = _STEPS_APART * sharing if self._answers.is_cheap else NEVER
        self._fusing: Future[fused.FusedPrograms] | None = None
        self._lock = threading.Lock()

    @property
    def stepper(self) -> Stepper:
        return self._steps.stepper

    @property
    def is_compiling(self) -> bool:
        return self._fusing is not None and not self._fusing.done()

    def begin(self, first: int, stop: int, reserve: int, trials: Trial | None = None) -> Block:
        """The trials from `first` on, or these. They pause with less than `reserve` to spend."""
        steps, capacity, groups = self._steps, self._steps.outline.capacity, []
        stop = min(stop, first + self.size)
        for row in range(0, self.size, capacity):
            now = steps.begin(self._call.inputs, (first + row, stop, reserve, self._last_step))
            if trials is not None:
                own = jax.tree.map(lambda leaf, row=row: leaf[row:], trials)
                now = steps.restore(now, joined([own, steps.fetch(now)], capacity))
            groups.append(_Group(now))
        return Block((first, stop, reserve), groups)

    def advance(self, block: Block) -> bool:
        """One slice, and whether no trial is running after it. A failure loses no state."""
        if block.in_loop is not None:
            return self._fused().result().advance(block.in_loop)
        running = [group for group in block.groups if group.place != NOTHING]
        for group in running:
            self._turn(group, time.perf_counter() + _SLICE_SECONDS / len(running))
        if any(group.place != NOTHING for group in running):
            return False
        statuses = [np.asarray(group.now.header)[:-1, STATUS] for group in block.groups]
        if not np.any(np.concatenate(statuses) == RUNNING):
            return True
        if concurrent.futures.wait([self._fused()], _SLICE_SECONDS).done:  # It may be stopped.
            block.in_loop = self._fused().result().begin(*block.span, self.fetch(block))
            block.groups.clear()
        return False

    def finish(self, block: Block) -> Result:
        if block.in_loop is not None:
            return self._fused().result().finish(block.in_loop)
        flat = joined([self._finished(group.now) for group in block.groups], self.size)
        return laid_out(flat, self._call.blueprint.layout)

    def fetch(self, block: Block) -> Trial:
        """A copy on the host, with a row for each trial."""
        if block.in_loop is not None:
            return self._fused().result().fetch(block.in_loop)
        return joined([self._steps.fetch(group.now) for group in block.groups], self.size)

    def _turn(self, group: _Group, deadline: float) -> None:
        steps, data, kinds = self._steps, self._call.inputs.data, self._steps.outline.kinds
        while group.place != NOTHING and time.perf_counter() < deadline:
            if group.unanswered is not None:
                answering = self._answers.programs[kinds[group.unanswered].gradient]
                table = self._answers.table(
                    answering.result(), group.now.header, group.now.queue, data
                )
                group.tables[group.unanswered], group.unanswered = table, None
            place = group.place
            group.now = steps.step(place, group.now, group.tables.get(place))
            group.unseen += 1
            if group.unseen < self._rounds and place and kinds[place].rows:
                group.unanswered = place
                continue
            group.place, rows = np.asarray(group.now.header)[-1, :2].tolist()
            group.unseen = -(group.place != place)  # The first step of a phase only asks.
            group.unanswered = place if rows else None

    def _finished(self, now: Paused) -> Result:
        result, prices = self._steps.finish(now)
        wanted = np.isfinite(result.fun)
        if self._call.objective.mode is None or not wanted.any():
            return result
        gradients = self._answers.gradients_at(
            result.x, prices, wanted, self._call.inputs.data, self._inherit
        )
        return self._steps.finish(now, gradients)[0]

    def _fused(self) -> Future[fused.FusedPrograms]:
        with self._lock:
            if self._fusing is None:
                build = self._inherit(fused.FusedPrograms)
                trials = self._call.blueprint.trials
                self._fusing = in_background(build, self._call, trials, self.placement, self.size)
            return self._fusing
