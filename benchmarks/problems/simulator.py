"""A stand-in for a simulator that takes seconds a call. Its minimum is 0.

It has a rate that spans six decades, three shares and two whole numbers.
"""

from typing import NamedTuple

import numpy as np

LOWER, UPPER = [1e-6, 0, 0, 0, 1, 0], [1, 1, 1, 1, 16, 3]
LOG, WHOLE = [True] + 5 * [False], 4 * [False] + 2 * [True]


class Simulator(NamedTuple):
    """`centre` is the minimizer, with the rate's logarithm. Deep `ripples` make local minima.

    The first whole number's best value moves by `coupling` for each decade of the rate. Where the
    first two shares together exceed theirs at the centre by `margin`, the simulator fails.
    """

    centre: tuple[float, ...] = (-3.5, 0.6, 0.6, 0.35, 7, 2)
    ripples: float = 0.1
    coupling: float = 0.0
    margin: float = np.inf

    def __call__(self, x: np.ndarray) -> float:
        rate, *u, k, m = np.array([np.log10(x[0]), *x[1:]]) - self.centre
        if u[0] + u[1] > self.margin:
            return np.nan
        shares = 4 * (u[0] + u[1]) ** 2 + 2 * (u[0] - u[1]) ** 2 + 3 * u[2] ** 2
        shares += self.ripples * np.sum(1 - np.cos(12 * np.array(u)))
        return 0.15 * rate**2 + shares + 0.02 * (k - self.coupling * rate) ** 2 + 0.1 * m**2


def moved(seed: int) -> Simulator:
    rng = np.random.default_rng(seed)
    whole = rng.integers(1, 17), rng.integers(0, 4)
    return Simulator((rng.uniform(-5.5, -0.5), *rng.uniform(0.1, 0.9, 3), *whole), coupling=2)


VARIANTS = {
    "plain": lambda _seed: Simulator(),
    "moved": moved,
    "rough": lambda seed: moved(seed)._replace(ripples=0.6),
    "failing": lambda seed: moved(seed)._replace(margin=0.1),
}
