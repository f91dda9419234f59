"""Points that ask and tell had handed out, in a checkpoint whose search has been started anew.

Their values may have cost days. So they are asked for first, and can still be told.
"""

from typing import NamedTuple

import numpy as np

from esta_jax.inputs.layout import Layout
from esta_jax.inputs.space import Space
from esta_jax.storage.checkpoint import Saved

# The points that an older file waits for were drawn again, and differ by this share.
_ROUNDING = 1e-6


class Owed(NamedTuple):
    """`takes_any` says that an earlier solver may have asked for any point of the space."""

    points: np.ndarray
    takes_any: bool

    @classmethod
    def of(cls, saved: Saved | None, layout: Layout) -> "Owed":
        points = np.empty((0, layout.size), layout.dtype)
        if saved is None:
            return cls(points, False)
        if saved.is_restarted or saved.notes.get("is_owed"):
            points = saved.notes.get("waiting", points)
        return cls(points, bool(saved.is_restarted or saved.notes.get("takes_any")))

    def notes(self, waiting: np.ndarray) -> dict[str, np.ndarray]:
        """What a checkpoint is to hold, where `ask` now gives the points `waiting`."""
        flags = {"is_owed": len(self.points) > 0, "takes_any": self.takes_any}
        return {"waiting": waiting} | {name: np.array(flag) for name, flag in flags.items()}

    def admits(self, points: np.ndarray, space: Space) -> np.ndarray:
        """For each, whether it may be told though today's solver has not asked for it."""
        is_inside = (points >= space.lower) & (points <= space.upper)
        if space.integer is not None:
            is_inside &= ~space.integer | (points == np.round(points))
        return self.takes_any & is_inside.all(1)

    def without(self, point: np.ndarray) -> "Owed":
        gaps = np.max(np.abs(self.points - point), 1)
        rounding = _ROUNDING * np.max(np.abs(self.points), initial=0)
        nearest = np.flatnonzero(gaps <= np.min(gaps, initial=rounding))[:1]
        return self._replace(points=np.delete(self.points, nearest, 0))
