"""The stepped runner: Python calls the solver's programs and the objective's in turn."""

import concurrent.futures
import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from esta_jax.engine.finish import laid_out
from esta_jax.engine.group import ASKED, Paused, Request
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.runners.gathering import joined
from esta_jax.runners.objective_programs import objective_programs
from esta_jax.runners.solver_programs import solver_programs
from esta_jax.runners.supervisor import SLICE_SECONDS
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import make_plan


@dataclasses.dataclass
class _Group:
    """Trials that share their programs' calls.

    Attributes:
        groups: That of a table which each of them fits, if the call has several.
        kind: The number of the kind to step next, unless all have ended.
        replies: To each kind's last step.
        unanswered: A kind that lacks its reply.
        unread_steps: Those since the header was read.
    """

    now: Paused
    groups: Array | None
    kind: int | None = 0
    replies: dict[int, list[Array]] = dataclasses.field(default_factory=dict)
    unanswered: int | None = None
    unread_steps: int = 0


class SteppedRunner:
    """A `Runner` on one device."""

    def __init__(self, call: Call[Objective], placement: Placement, most: int) -> None:
        """A chunk has at `most` so many trials."""
        static, inputs, on_cpu = call.static, call.inputs, placement.platform == "cpu"
        capacity = None if on_cpu and static.trials > 1 else static.trials
        solver = solver_programs(static, inputs, capacity, placement)
        self.size = make_plan(
            solver.shapes.load(call.objective), static.trials, placement, most
        ).size
        if not on_cpu:
            solver = solver_programs(static, inputs, self.size, placement)
        self._call, self._solver = call, solver
        # The device works through a block of rounds before the host waits for the header.
        self._rounds = 1 if on_cpu and static.features.is_costly else static.traits.block

        started = solver.compiling.values()
        self.objective = objective_programs(call, solver.shapes, solver.capacity, placement)
        # Here Ctrl-C loses nothing and is heard at once, and `max_time` does not count yet.
        concurrent.futures.wait([*started, *self.objective.compiling.values()])
        self.memory = self.objective.memory + self.size * solver.shapes.load().peak

    @property
    def stepper(self) -> Stepper:
        return self._solver.stepper

    def begin(self, first: int, stop: int, reserve: int, trials: Any = None) -> list[_Group]:
        stop, groups = min(stop, first + self.size), []
        period = self._call.static.trials // (self._call.groups or 1)
        for row in range(0, self.size, self._solver.capacity):
            own = jax.tree.map(lambda leaf, row=row: leaf[row:], trials)
            now = self._solver.begin(self._call.inputs, (first + row, stop, reserve, period), own)
            numbers = np.minimum(first + row + np.arange(self._solver.capacity), stop - 1) // period
            fitted = self._solver.feed(numbers.astype(np.int32)) if self._call.groups else None
            groups.append(_Group(now, fitted))
        return groups

    def advance(self, groups: list[_Group]) -> bool:
        running = [group for group in groups if group.kind is not None]
        for group in running:
            self._turn(group, time.perf_counter() + SLICE_SECONDS / len(running))
        return all(group.kind is None for group in running)

    def finish(self, groups: list[_Group]) -> Result:
        flat = joined([self._finished(group) for group in groups], self.size)
        return laid_out(flat, self._call.static.layout)

    def fetch(self, groups: list[_Group]) -> Trial:
        return joined([self._solver.fetch(group.now) for group in groups], self.size)

    def _turn(self, group: _Group, deadline: float) -> None:
        solver, data, kinds = self._solver, self._call.inputs.data, self._solver.shapes.kinds
        while group.kind is not None and time.perf_counter() < deadline:
            if (asked := group.unanswered) is not None:
                request = group.now.request._replace(groups=group.groups)
                found = self.objective.evaluate(kinds[asked].gradient, request, data)
                group.replies[asked], group.unanswered = jax.tree.leaves(found), None
            kind = group.kind
            group.now = solver.step(kind, group.now, group.replies.get(kind))
            group.unread_steps += 1
            if group.unread_steps < self._rounds and kind and kinds[kind].rows:
                group.unanswered = kind
                continue
            header = np.asarray(group.now.header)
            group.kind = solver.due(header)
            group.unread_steps = -(group.kind != kind)  # The first step of a phase only asks.
            group.unanswered = kind if header[:, ASKED].any() else None

    def _finished(self, group: _Group) -> Result:
        result, weights = self._solver.finish(group.now)
        wanted = np.isfinite(result.fun)
        if self._call.objective.mode is None or not wanted.any():
            return result
        answers = Request(result.x, wanted, weights if weights.size else None, group.groups)
        gradients = self.objective.gradients_at(answers, self._call.inputs.data)
        return self._solver.finish(group.now, gradients)[0]
