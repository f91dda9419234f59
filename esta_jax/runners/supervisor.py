"""What the runners in Python share: watching a run, saving it, stopping it and ending it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

from esta_jax.engine.stepper import Stepper
from esta_jax.inputs.call import Call
from esta_jax.inputs.python_objective import PythonObjective
from esta_jax.results.result import Result
from esta_jax.runners import interrupts
from esta_jax.runners.gathering import presented
from esta_jax.runners.progress import ProgressBar
from esta_jax.runners.team import Team
from esta_jax.storage.checkpoint import Checkpoint, Saved
from esta_jax.storage.identity import identify

# Compiled code cannot be interrupted, so it returns to Python about this often.
SLICE_SECONDS = 0.1
# The least time between two looks at the results, and between two saves.
LOOK_SECONDS, SAVE_SECONDS = 0.2, 1.0


class Run(Protocol):
    """A runner's trials."""

    def search(self) -> None:
        """Go on until all have ended, or the supervisor says stop."""

    def snapshot(self) -> Saved:
        """What a checkpoint is to hold."""

    def result(self, is_final: bool) -> Result:
        """All of them, as NumPy arrays. Only a final result may cost further calls."""


class Pace:
    """When a chore is next due: every `seconds`, but never for more than a `share` of the time.

    Attributes:
        interval: The present time between two of them.
    """

    def __init__(self, seconds: float, share: float = 0.01) -> None:
        self._seconds, self._share, self._next = seconds, share, -math.inf
        self.interval = seconds

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def doing(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        # The first time pays for imports and the like, and says nothing of the next.
        cost = 0 if self._next == -math.inf else time.monotonic() - began
        self.interval = max(self._seconds, cost / self._share)
        self._next = time.monotonic() + self.interval


class Supervisor:
    """A context for one run, in which it has its checkpoint to itself.

    Attributes:
        interrupted: Whether Ctrl-C was pressed.
    """

    def __init__(self, call: Call[Any], source: str) -> None:
        """`source` names where the values come from, for the checkpoint."""
        self._call, self._controls, path = call, call.controls, call.controls.checkpoint
        self.team = Team.of(call.controls.devices)
        self.checkpoint = None if path is None else Checkpoint(path, call, source)
        if self.team.size > 1:
            self.team.agree(
                repr((identify(call), int(call.inputs.max_evals), not path)), "the call"
            )
        # A Python function's calls may cost more than their time, so their saves get more of it.
        share = 0.2 if isinstance(call.objective, PythonObjective) else 0.01
        self.looking, self.saving = Pace(LOOK_SECONDS), Pace(SAVE_SECONDS, share)
        self.interrupted = self._has_refused = self._has_file = False
        self._deadline, self._exits = math.inf, contextlib.ExitStack()
        self._bar: ProgressBar | None = None

    def __enter__(self) -> Self:
        if self.checkpoint and self.team.leads:
            self._exits.enter_context(self.checkpoint.held())
        if self._controls.progress and self.team.leads:
            self._bar = ProgressBar(self._call.static.trials)
            self._exits.callback(self._bar.close)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exits.close()

    def load(self, stepper: Callable[[], Stepper]) -> Saved | None:
        """What the checkpoint holds, if there is one."""
        if self.checkpoint is None:
            return None
        saved = self.checkpoint.load(stepper())
        self.team.agree(str(saved and saved.trials.steps.tolist()), "the checkpoint")
        self._has_file = saved is not None
        return saved

    def complete(self, run: Run) -> Result:
        """Search, save and return the result. However the search ends, what it found is kept."""
        if self.checkpoint and not self._has_file:
            first = run.snapshot()
            if self.team.leads:  # A path that takes no file is to fail now.
                self.checkpoint.save(first)
        self._deadline = time.monotonic() + (self._controls.max_time or math.inf)
        try:
            run.search()
        except BaseException as error:
            if self.team.size > 1:  # The others are not at this point, and cannot gather.
                raise
            if not isinstance(error, KeyboardInterrupt):
                self._rescue(run, error)
                raise
            self.interrupt()
        with interrupts.deferred(self.interrupt):
            self.save(run)
        result = run.result(is_final=not self.interrupted)
        result = self.checkpoint.as_recorded(result) if self.checkpoint else result
        self.see(result)
        if self.interrupted:
            raise interrupts.Interrupted(presented(result, self._call))
        return result

    @property
    def wants_results(self) -> bool:
        return self._controls.progress or self._controls.callback is not None

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def says_stop(self) -> bool:
        return self.interrupted or self._has_refused or self.seconds_left <= 0

    def interrupt(self) -> None:
        self.interrupted = True

    def see(self, result: Result) -> None:
        """Show all trials so far. Of several processes, only the leader draws the bar."""
        if self._bar:
            self._bar.draw(result)
        if self._controls.callback is not None and not self.says_stop:
            try:
                so_far = presented(result, self._call, on_host=True)
                self._has_refused = bool(self._controls.callback(so_far))
            except StopIteration:
                self._has_refused = True

    def save(self, run: Run) -> None:
        """Every process gathers, and the leader writes."""
        if self.checkpoint is not None:
            with self.saving.doing():
                saved = run.snapshot()
                if self.team.leads:
                    self.checkpoint.try_to_save(saved)

    def _rescue(self, run: Run, error: Any) -> None:
        with interrupts.deferred(self.interrupt):
            self.save(run)
        with contextlib.suppress(Exception):  # The error itself matters more.
            if not hasattr(error, "result"):
                error.result = presented(run.result(is_final=False), self._call)
