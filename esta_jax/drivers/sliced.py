"""The driver for a JAX function called from Python: blocks of trials on threads, in short slices.

The threads only compute, and leave a copy of their block now and then. The caller's thread reads
those copies, so watching and saving never hold the search up.
"""

import concurrent.futures
import dataclasses
import math
import threading
from typing import Any

import jax
import numpy as np

from esta_jax.core import precision
from esta_jax.core.status import PAUSED, RUNNING, Status
from esta_jax.drivers import interrupts
from esta_jax.drivers.gathering import joined
from esta_jax.drivers.programs.sizing import Programs, programs_that_fit, threads_that_fit
from esta_jax.drivers.supervisor import LOOK_SECONDS, SAVE_SECONDS, Pace, Supervisor
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.storage.checkpoint import Saved
from esta_jax.storage.probes import is_same_problem, probe
from esta_jax.xla import callbacks
from esta_jax.xla.placement import Placement
from esta_jax.xla.threads import on_threads

_TICK_SECONDS = 0.05


def run(call: Call[Objective]) -> Result:
    """All trials of all processes, as NumPy arrays."""
    most = call.blueprint.trials
    while True:
        with Supervisor(call, "a JAX function") as supervisor:
            team = supervisor.team
            placement = Placement.of(team.devices, call.inputs.data)
            placed, share = _in_place(call, placement), math.ceil(call.blueprint.trials / team.size)
            programs = programs_that_fit(placed, share, placement, most)
            try:
                return _search(placed, _Run(placed, share, programs, supervisor), supervisor)
            except callbacks.RUNTIME_ERRORS as error:
                # Other programs may hold a part of the device. A checkpoint keeps what was found.
                most = programs.size // placement.shares // 2
                if not ("RESOURCE_EXHAUSTED" in str(error) and most and team.size == 1):
                    raise


def _in_place(call: Call[Objective], placement: Placement) -> Call[Objective]:
    inputs = jax.device_get(call.inputs._replace(data=[]))
    data = [placement.admit(array) for array in call.inputs.data]
    return dataclasses.replace(call, inputs=inputs._replace(data=data))


def _search(call: Call[Objective], blocks: "_Run", supervisor: Supervisor) -> Result:
    if supervisor.checkpoint is not None:
        probes, saved = probe(call), supervisor.load(lambda: blocks.programs.stepper)
        if saved is not None and not is_same_problem(call, saved, probes):
            raise supervisor.checkpoint.refuse_problem()
        blocks.go_on_from(saved, {"probes": probes})
    return supervisor.complete(blocks)


@dataclasses.dataclass
class _Block:
    """The trials from `first` on, as last seen."""

    first: int
    result: Any = None
    trials: Any = None


class _Run:
    """This process's share of the trials."""

    def __init__(
        self, call: Call[Objective], share: int, programs: Programs, supervisor: Supervisor
    ) -> None:
        self.programs: Any = programs
        self._supervisor, self._team = supervisor, supervisor.team
        self._is_wide, self._budget = call.blueprint.is_wide, int(call.inputs.max_evals)
        self._count, self._share = call.blueprint.trials, share
        first = self._team.rank * self._share
        self._last = min(first + self._share, self._count)
        self._blocks = [_Block(first + i) for i in range(0, self._share, programs.size)]
        self._stop, self._keeps = threading.Event(), supervisor.checkpoint is not None
        self._looks, self._reserve = False, programs.stepper.reserve if self._keeps else 0
        self._notes: dict[str, np.ndarray] = {}

    def go_on_from(self, saved: Saved | None, notes: dict[str, Any]) -> None:
        """Take up the saved trials, if any. Every snapshot is to hold `notes`."""
        self._notes = notes
        for block in self._blocks:
            block.trials = self.programs.fetch(self._resume(block))
            if saved is not None:
                rows = slice(block.first, min(block.first + self.programs.size, self._last))

                def fill(fresh: np.ndarray, stored: np.ndarray, rows: slice = rows) -> np.ndarray:
                    return np.concatenate([stored[rows], fresh[len(stored[rows]) :]])

                stored = jax.tree.map(fill, block.trials, saved.trials)
                block.trials = _revived(stored, self._budget, self._reserve)

    def snapshot(self) -> Saved:
        return Saved(self._gather([block.trials for block in self._blocks]), self._notes)

    def result(self, is_final: bool = False) -> Result:
        for block in self._blocks:
            if block.result is None:
                block.result = self.programs.finish(self._resume(block))
        return self._gather([block.result for block in self._blocks])

    def search(self) -> None:
        (self._looks,) = self._team.anyone(self._supervisor.wants_results)
        if self._looks:
            self.result()
        jobs: list[concurrent.futures.Future[None]] = []
        with interrupts.deferred(self._supervisor.interrupt):
            try:
                jobs = on_threads(threads_that_fit(self.programs), self._drive, self._blocks)
                self._watch(jobs)
            finally:
                self._stop.set()
                concurrent.futures.wait(jobs)

    def _watch(self, jobs: list[concurrent.futures.Future[None]]) -> None:
        supervisor = self._supervisor
        while True:
            tick = _TICK_SECONDS if self._stop.is_set() else supervisor.seconds_left
            try:
                wait = np.clip(tick, 0, _TICK_SECONDS)
                with supervisor.excusing(self.programs.is_compiling):
                    ended, running = concurrent.futures.wait(jobs, wait, "FIRST_EXCEPTION")
            except KeyboardInterrupt:  # From a signal handler of the user's own.
                if supervisor.interrupted:
                    raise
                supervisor.interrupt()
                continue
            for job in ended:
                job.result()
            goes_on, stops, interrupted, look, save = self._team.anyone(
                bool(running),
                supervisor.says_stop,
                supervisor.interrupted,
                self._looks and supervisor.looking.due,
                supervisor.saving.due,
            )
            if interrupted:
                supervisor.interrupt()
            if not goes_on:
                return
            if stops:
                self._stop.set()
                continue
            if look:
                with supervisor.looking.doing():
                    result = self.result()
                if result.nfev.any():
                    supervisor.see(result)
            if save:
                supervisor.save(self)

    def _drive(self, block: _Block) -> None:
        with precision.mode(self._is_wide):
            self._advance(block, self._resume(block), self._keeps)
            if self._keeps and np.any(block.trials.status == PAUSED):
                revived = _revived(block.trials, self._budget, reserve=0)
                self._advance(
                    block, self.programs.begin(block.first, self._last, 0, revived), False
                )

    def _advance(self, block: _Block, live: Any, keeps: bool) -> None:
        programs, looking, keeping = self.programs, Pace(LOOK_SECONDS), Pace(SAVE_SECONDS / 2)
        failure, ended = None, False
        while not (ended or self._stop.is_set()):
            try:
                ended = programs.advance(live)
            except callbacks.ObjectiveError as error:
                failure = error
                self._stop.set()
            if self._looks and looking.due and not ended:
                with looking.doing():
                    block.result = programs.finish(live)
            if keeps and keeping.due and not ended:
                with keeping.doing():
                    block.trials = programs.fetch(live)
        if keeps:
            block.trials = programs.fetch(live)
        block.result = programs.finish(live)
        if failure:
            raise failure

    def _resume(self, block: _Block) -> Any:
        return self.programs.begin(block.first, self._last, self._reserve, block.trials)

    def _gather(self, parts: list[Any]) -> Any:
        own = joined(parts, self._share)
        return own if self._team.size == 1 else joined([self._team.gather(own)], self._count)


def _revived(trials: Trial, budget: int, reserve: int) -> Trial:
    """Trials that their budget stopped run on, or pause if less than `reserve` of it is left."""
    stopped = (trials.status == PAUSED) | (trials.status == Status.MAX_EVALS)
    status = np.where(trials.spent > budget - reserve, PAUSED, RUNNING).astype(np.int32)
    return trials.replace(status=np.where(stopped & (trials.spent < budget), status, trials.status))
