"""How wide the rounds are. Cheap points are spent freely, and costly ones are not."""

import math
from typing import NamedTuple

import numpy as np

from esta_jax.core.protocol import Task
from esta_jax.solvers.auto.samplers.cma_es import usual_population

# The rounds in a block. A sweep takes exactly one block.
BLOCK = 12
# A part of a cheap round holds about this many numbers. Fewer would take no less time.
_NUMBERS = 256
# A sweep takes this many axes at a time, and a lane this many differences.
MOST_AXES = 128
# The evaluations of the shortest run of differential evolution, for each coordinate.
EVOLUTION_LENGTH = 1000
# A step of all lanes holds no more numbers than this, unless there are only two.
_MOST_NUMBERS = 2048


class Sizes(NamedTuple):
    """The static shape of the search.

    Attributes:
        lanes: The descents that run side by side.
        starts: How many lanes there would be without `width`. Patience is measured in them.
        descent_rounds: The rounds of the descents in one epoch.
        copies: The line searches of a sweep along each axis.
        population: The samples of CMA-ES in one round.
        trials: The trial points of differential evolution in one round, or 0 if it is left out.
        redraws: The points of one round that seek a way off a plateau.
    """

    lanes: int
    starts: int
    descent_rounds: int
    copies: int
    population: int
    trials: int
    redraws: int
    width: int

    @classmethod
    def of(cls, task: Task, width: int | None) -> "Sizes":
        n, width = task.box.size, width or 1
        population = 2 * usual_population(n)
        starts, copies = min(max(n, 2), 4 if task.has_gradient else 3), 1
        if not task.is_costly:
            starts = filled(min(4 * n, max(_NUMBERS // n, 1)), 8)
            copies = math.ceil(_NUMBERS / 5 / max(n, 6))
            population = filled(min(max(_NUMBERS // n, usual_population(n)), 48), 8)
        starts = max(2, min(starts, _MOST_NUMBERS // n))
        # By differences, a lane asks for one value and for n in turn.
        lanes = filled(starts, width) if task.has_gradient else max(starts, 2 * width // (n + 1))
        axes = min(n, MOST_AXES)
        return cls(
            lanes=lanes,
            starts=starts,
            descent_rounds=BLOCK * (1 if task.is_costly else 2),
            copies=max(copies, width // axes),
            population=filled(population, width),
            trials=0 if task.has_gradient else filled(min(max(n, 8), 32), width),
            redraws=max(1, min(_NUMBERS // 2 // n, 32)),
            width=width,
        )

    def tries(self, task: Task) -> np.ndarray:
        """What one block of each search counts as. A wider block counts for more."""
        usual, n = Sizes.of(task, None), task.box.size
        evolution = self.trials / max(usual.trials, 1)
        sweep = self.copies * min(n, MOST_AXES) / n
        return np.array([0, sweep, self.population / usual.population, evolution], task.box.dtype)


def filled(count: int, width: int) -> int:
    """The least multiple of `width` that holds `count`."""
    return width * math.ceil(count / width)
