"""Cells done and the time left, on standard error."""

import sys
import time
from collections.abc import Sequence

from tqdm import tqdm

from esta_jax.studies.job import Job
from esta_jax.studies.table import printable

# The coordinates that a search gets through in about the time of one compilation.
_COMPILATION = 1e9


class Progress:
    """A bar on a terminal or in a notebook, and one line for each cell in a log."""

    def __init__(self, pending: Sequence[Job], stored: int, shown: bool) -> None:
        self._shown, self._done, self._count = shown, stored, stored + len(pending)
        self._work, self._spent = sum(map(_work, pending)), 0.0
        self._began = time.monotonic()
        if stored:
            self.say(f"{stored} of {self._count} cells are stored already.")
        live = shown and bool(pending) and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar = tqdm(
            total=self._work,
            bar_format="{percentage:3.0f}%|{bar:20}| {desc}",
            dynamic_ncols=True,
            disable=not live,
        )

    def begin(self, job: Job) -> None:
        """Show which cell is running."""
        line = f"{self._state()}: {printable(str(job.key))}"
        line += "" if job.problem.jit else ", called from Python"
        if self._bar.disable:
            self.say(line)
        else:
            self._bar.set_description_str(line)

    def end(self, job: Job) -> None:
        """Count a cell, whether or not it failed."""
        self._done += 1
        self._spent += _work(job)
        self._bar.n = min(self._spent, self._work)
        self._bar.set_description_str(self._state())

    def say(self, line: str) -> None:
        """Print a line above the bar."""
        if self._shown:
            tqdm.write(printable(line), file=sys.stderr)

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._bar.close()

    def _state(self) -> str:
        elapsed = time.monotonic() - self._began
        state = f"{self._done}/{self._count} cells in {tqdm.format_interval(elapsed)}"
        if not self._spent or self._done == self._count:
            return state
        return (
            f"{state}, about {tqdm.format_interval(elapsed * (self._work / self._spent - 1))} left"
        )


def _work(job: Job) -> float:
    """A guess at a cell's time, relative to the others'."""
    evals = job.max_evals or 10_000 * job.key.dim
    return 1 + job.settings["trials"] * evals * job.key.dim / _COMPILATION
