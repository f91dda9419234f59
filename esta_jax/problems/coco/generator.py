"""The random numbers that define COCO's instances. No other generator gives the same problems."""

import math

import numpy as np

_MODULUS = 2**31 - 1


def uniform(seed: int, count: int) -> np.ndarray:
    """Park and Miller's generator, shuffled through a table of 32 by Bays and Durham's method."""

    def following(state: int) -> int:
        # Schrage's form of 16807 * state % modulus. The two differ for seeds above the modulus.
        high, low = divmod(state, 127773)
        state = 16807 * low - 2836 * high
        return state + _MODULUS * (state < 0)

    state, table, drawn = seed, [], []
    for _ in range(40):
        table.append(state := following(state))
    table = table[:7:-1]
    last = table[0]
    for _ in range(count):
        slot, state = last // 67108865, following(state)
        last, table[slot] = table[slot], state
        drawn.append(last / _MODULUS or 1e-99)
    return np.array(drawn)


def normal(seed: int, count: int) -> np.ndarray:
    """By Box and Muller's transform."""
    radii, angles = uniform(seed, 2 * count).reshape(2, count)
    pairs = zip(radii, angles, strict=True)
    return np.array([math.sqrt(-2 * math.log(r)) * math.cos(2 * math.pi * a) for r, a in pairs])


def rotation(seed: int, n: int) -> np.ndarray:
    """Normal columns after Gram-Schmidt. QR would round otherwise, which f19 magnifies."""
    columns = normal(seed, n * n).reshape(n, n)
    for i, column in enumerate(columns):
        column /= math.sqrt(np.cumsum(column**2)[-1])
        columns[i + 1 :] -= np.cumsum(columns[i + 1 :] * column, axis=1)[:, -1:] * column
    return columns.T
