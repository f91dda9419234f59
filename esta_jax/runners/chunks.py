"""A plain call of a JAX function: chunks of trials on threads, in short slices.

The threads only compute, and leave a copy of their chunk now and then. The caller's thread reads
those copies, so watching and saving never hold the search up.
"""

import concurrent.futures
import dataclasses
import math
import threading
from typing import Any, Protocol

import jax
import numpy as np

from esta_jax.core import precision
from esta_jax.core.status import PAUSED, RUNNING, Status
from esta_jax.engine.stepper import Stepper
from esta_jax.engine.trial import Trial
from esta_jax.inputs.call import Call
from esta_jax.inputs.objective import Objective
from esta_jax.results.result import Result
from esta_jax.runners import interrupts
from esta_jax.runners.compiled import CompiledRunner
from esta_jax.runners.gathering import joined
from esta_jax.runners.stepped import SteppedRunner
from esta_jax.runners.supervisor import LOOK_SECONDS, SAVE_SECONDS, Pace, Supervisor
from esta_jax.storage.checkpoint import Saved
from esta_jax.storage.probes import is_same_problem, probe
from esta_jax.xla import callbacks
from esta_jax.xla.placement import Placement
from esta_jax.xla.plan import check_memory, count_threads, memory_for_trials
from esta_jax.xla.threads import on_threads

_TICK_SECONDS = 0.05


class Runner(Protocol):
    """It runs chunks of `size` trials of one call. A chunk takes `memory` bytes."""

    size: int
    memory: int

    @property
    def stepper(self) -> Stepper: ...

    def begin(self, first: int, stop: int, reserve: int, trials: Any = None) -> Any:
        """The chunk of the trials from `first` on, or of these `trials`.

        Those from `stop` on have ended. The others pause with less than `reserve` to spend.
        """

    def advance(self, chunk: Any) -> bool:
        """One slice, and whether no trial is running after it. A failure leaves the chunk whole."""

    def finish(self, chunk: Any) -> Result:
        """The results so far."""

    def fetch(self, chunk: Any) -> Trial:
        """A copy on the host, with a row for each trial."""


def run(call: Call[Objective]) -> Result:
    """All trials of all processes, as NumPy arrays."""
    most = call.static.trials
    while True:
        with Supervisor(call, "a JAX function") as supervisor:
            team = supervisor.team
            placement = Placement.of(team.devices, call.inputs.data)
            placed, share = in_place(call, placement), math.ceil(call.static.trials / team.size)
            runner = _runner_that_fits(placed, share, placement, most)
            fitting = memory_for_trials(placement) // max(runner.memory, 1)
            threads = max(1, min(fitting, count_threads(placement)))
            try:
                return _search(placed, _Run(placed, share, runner, threads, supervisor), supervisor)
            except callbacks.RUNTIME_ERRORS as error:
                # Other programs may hold a part of the device. A checkpoint keeps what was found.
                most = runner.size // placement.shares // 2
                if not ("RESOURCE_EXHAUSTED" in str(error) and most and team.size == 1):
                    raise


def in_place(call: Call[Objective], placement: Placement) -> Call[Objective]:
    inputs = jax.device_get(call.inputs._replace(data=[]))
    data = [placement.admit(array) for array in call.inputs.data]
    return dataclasses.replace(call, inputs=inputs._replace(data=data))


def _runner_that_fits(
    call: Call[Objective], trials: int, placement: Placement, most: int
) -> Runner:
    """In memory, by the compiler's figure. A chunk has at `most` so many trials on each device."""
    # An array that cannot fit even for one point is not worth compiling for.
    check_memory(call.objective.footprint * call.static.layout.dtype.itemsize, placement)
    runner: Runner
    if placement.is_one_device and call.static.traits.is_stepped:
        runner = SteppedRunner(call, placement, most)
    else:
        runner = CompiledRunner(call, trials, placement, most)
    size, room = runner.size // placement.shares, memory_for_trials(placement)
    if size > 1 and runner.memory > room:
        return _runner_that_fits(call, trials, placement, max(1, size * room // runner.memory))
    check_memory(runner.memory, placement)
    return runner


def _search(call: Call[Objective], chunks: "_Run", supervisor: Supervisor) -> Result:
    if supervisor.checkpoint is not None:
        probes, saved = probe(call), supervisor.load(lambda: chunks.runner.stepper)
        if saved is not None and not is_same_problem(call, saved, probes):
            raise supervisor.checkpoint.refuse_problem()
        chunks.go_on_from(saved, {"probes": probes})
    return supervisor.complete(chunks)


@dataclasses.dataclass
class _Chunk:
    """The trials from `first` on, as last seen."""

    first: int
    result: Any = None
    trials: Any = None


class _Run:
    """This process's share of the trials."""

    def __init__(
        self,
        call: Call[Objective],
        share: int,
        runner: Runner,
        threads: int,
        supervisor: Supervisor,
    ) -> None:
        self.runner, self._threads = runner, threads
        self._supervisor, self._team = supervisor, supervisor.team
        self._x64, self._budget = call.static.x64, int(call.inputs.max_evals)
        self._count, self._share = call.static.trials, share
        first = self._team.rank * self._share
        self._last = min(first + self._share, self._count)
        self._chunks = [_Chunk(first + i) for i in range(0, self._share, runner.size)]
        self._stop, self._keeps = threading.Event(), supervisor.checkpoint is not None
        self._looks, self._reserve = False, runner.stepper.shapes.reserve if self._keeps else 0
        self._notes: dict[str, np.ndarray] = {}

    def go_on_from(self, saved: Saved | None, notes: dict[str, Any]) -> None:
        """Take up the saved trials, if any. Every snapshot is to hold `notes`."""
        self._notes = notes
        for chunk in self._chunks:
            chunk.trials = self.runner.fetch(self._resume(chunk))
            if saved is not None:
                rows = slice(chunk.first, min(chunk.first + self.runner.size, self._last))

                def fill(fresh: np.ndarray, stored: np.ndarray, rows: slice = rows) -> np.ndarray:
                    return np.concatenate([stored[rows], fresh[len(stored[rows]) :]])

                stored = jax.tree.map(fill, chunk.trials, saved.trials)
                chunk.trials = _revived(stored, self._budget, self._reserve)

    def snapshot(self) -> Saved:
        return Saved(self._gather([chunk.trials for chunk in self._chunks]), self._notes)

    def result(self, is_final: bool = False) -> Result:
        for chunk in self._chunks:
            if chunk.result is None:
                chunk.result = self.runner.finish(self._resume(chunk))
        return self._gather([chunk.result for chunk in self._chunks])

    def search(self) -> None:
        (self._looks,) = self._team.anyone(self._supervisor.wants_results)
        if self._looks:
            self.result()
        jobs: list[concurrent.futures.Future[None]] = []
        with interrupts.deferred(self._supervisor.interrupt):
            try:
                jobs = on_threads(self._threads, self._complete, self._chunks)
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

    def _complete(self, chunk: _Chunk) -> None:
        with precision.mode(self._x64):
            self._advance(chunk, self._resume(chunk), self._keeps)
            if self._keeps and np.any(chunk.trials.status == PAUSED):
                revived = _revived(chunk.trials, self._budget, reserve=0)
                self._advance(chunk, self.runner.begin(chunk.first, self._last, 0, revived), False)

    def _advance(self, chunk: _Chunk, live: Any, keeps: bool) -> None:
        runner, looking, keeping = self.runner, Pace(LOOK_SECONDS), Pace(SAVE_SECONDS / 2)
        failure, ended = None, False
        while not (ended or self._stop.is_set()):
            try:
                ended = runner.advance(live)
            except callbacks.ObjectiveError as error:
                failure = error
                self._stop.set()
            if self._looks and looking.due and not ended:
                with looking.doing():
                    chunk.result = runner.finish(live)
            if keeps and keeping.due and not ended:
                with keeping.doing():
                    chunk.trials = runner.fetch(live)
        if keeps:
            chunk.trials = runner.fetch(live)
        chunk.result = runner.finish(live)
        if failure:
            raise failure

    def _resume(self, chunk: _Chunk) -> Any:
        return self.runner.begin(chunk.first, self._last, self._reserve, chunk.trials)

    def _gather(self, parts: list[Any]) -> Any:
        own = joined(parts, self._share)
        return own if self._team.size == 1 else joined([self._team.gather(own)], self._count)


def _revived(trials: Trial, budget: int, reserve: int) -> Trial:
    """Trials that their budget stopped run on, or pause if less than `reserve` of it is left."""
    stopped = (trials.status == PAUSED) | (trials.status == Status.MAX_EVALS)
    status = np.where(trials.spent > budget - reserve, PAUSED, RUNNING).astype(np.int32)
    return trials.replace(status=np.where(stopped & (trials.spent < budget), status, trials.status))
