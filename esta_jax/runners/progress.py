"""The progress bar of a run."""

import math
import sys
import time

import numpy as np

from esta_jax.core.status import Status
from esta_jax.results.result import Result

# Between two lines, where the bar goes to a file.
_LOG_SECONDS = 10.0


class ProgressBar:
    """It appears at once, and says that the run is compiling until there is a result to draw."""

    def __init__(self, trials: int) -> None:
        from tqdm.auto import tqdm

        is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            total=trials,
            postfix="compiling",
            bar_format="{n}/{total} trials |{bar}| {elapsed}{postfix}",
            mininterval=0 if is_live else _LOG_SECONDS,
            maxinterval=math.inf,
            miniters=0,
        )
        self._first: tuple[float, float] | None = None

    def close(self) -> None:
        self._bar.close()

    def draw(self, result: Result) -> None:
        spent, now = float(np.sum(result.nfev + result.ngev, dtype=float)), time.monotonic()
        is_first = self._first is None
        self._first = self._first or (spent, now)  # A resumed run has spent much already.
        best = result.best()
        text = f"best {best.fun:.8g}"
        if best.feasible is not None and not best.feasible:
            text += " (infeasible)"
        if now > self._first[1]:
            rate = (spent - self._first[0]) / (now - self._first[1])
            text += f", {self._bar.format_sizeof(rate)} evaluations/s"
        self._bar.set_postfix_str(text, refresh=is_first)
        self._bar.update(int(np.sum(result.status != Status.INTERRUPTED)) - self._bar.n)
