"""The points that a checkpoint's ask and tell still waits for, from a solver that is no more."""

from typing import Any, NamedTuple

import numpy as np

from esta_jax.core import random
from esta_jax.core.status import RUNNING
from esta_jax.engine import start
from esta_jax.inputs.call import Call
from esta_jax.solvers.auto import format_1
from esta_jax.storage.checkpoint import Saved
from esta_jax.xla.settings import library_settings

# Another release's random numbers differ in the last digits of float32.
_ROUNDING = 1e-6


class Owed(NamedTuple):
    """One batch, and which of its points have no value yet."""

    points: np.ndarray
    waiting: np.ndarray

    def find(self, points: np.ndarray) -> list[int | None]:
        """For each point, the nearest row, if that still waits."""
        rounding = _ROUNDING * np.max(np.abs(self.points), initial=0)
        free, rows = self.waiting.copy(), list[int | None]()
        for point in points:
            gaps = np.max(np.abs(self.points - point), 1)
            nearest = np.flatnonzero(free & (gaps <= np.min(gaps, initial=rounding)))[:1]
            free[nearest] = False
            rows.append(int(nearest[0]) if nearest.size else None)
        return rows

    def without(self, rows: list[int | None]) -> "Owed":
        told = np.isin(np.arange(len(self.points)), [row for row in rows if row is not None])
        return Owed(self.points, self.waiting & ~told)

    @property
    def notes(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        return {"owed": self.points, "owed_waiting": self.waiting} if self.waiting.any() else {}


@library_settings()
def read_owed(saved: Saved | None, call: Call[Any]) -> Owed:
    layout, inputs = call.blueprint.layout, call.inputs
    if saved and "owed" in saved.notes:
        return Owed(saved.notes["owed"], saved.notes["owed_waiting"])
    if not (saved and saved.retired and saved.retired["trial.status"][0] == RUNNING):
        return Owed(np.empty((0, layout.size), layout.dtype), np.empty(0, bool))
    old = {name: a[0] for name, a in saved.retired.items() if name.startswith("trial.")}
    box, spent = inputs.space.box(), old["trial.nfev"]
    key = random.nth(old["trial.key"], 2 * old["trial.steps"])
    if old["trial.fun"] < np.inf:
        points = format_1.waiting_points(key, old, box)[: inputs.max_evals - spent]
    else:
        points = np.asarray(start.point(key, spent, box, inputs.space.x0))[None]
    asked = Owed(points, np.ones(len(points), bool))
    return asked.without(asked.find(saved.notes["journal"][:, : layout.size]))
