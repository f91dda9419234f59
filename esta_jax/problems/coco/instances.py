"""Which formula, minimum and matrices COCO gives to each instance, by its own random numbers."""

import math

import numpy as np

from esta_jax.problems.coco import formulas
from esta_jax.problems.coco.formulas import Formula, Parameters

_MOST_PEAKS = 101
_PENALTIES = {4: 100, 7: 1, 17: 10, 18: 10, 21: 1, 22: 1, 23: 1, 24: 1e4}


def create(function: int, n: int, instance: int) -> tuple[Formula, Parameters]:
    # f4 and f18 are variants of f3 and f17, and share their random numbers.
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * instance
    r, q = rotation(seed + 1_000_000, n), rotation(seed, n)
    x_opt = _minimizer(function, seed, q)
    formula, inner, outer = _transformations(function, r, q, np.diag(np.sign(x_opt)))
    ratio = 1e4 * normal(seed, 1)[0] / normal(seed + 1, 1)[0]
    f_opt = np.clip(math.floor(ratio + 0.5) / 100, -1000, 1000)
    penalty = 10 / n if function == 16 else _PENALTIES.get(function, 0)
    peaks = np.zeros((_MOST_PEAKS, n)), np.zeros((_MOST_PEAKS, n)), np.full(_MOST_PEAKS, -np.inf)
    if formula is formulas.gallagher:
        for padded, own in zip(peaks, _peaks(function, seed, q), strict=True):
            padded[: len(own)] = own
    arrays = x_opt, f_opt, inner, outer, penalty, *peaks
    return formula, Parameters(*(np.array(array, float, order="C") for array in arrays))


def _transformations(
    function: int, r: np.ndarray, q: np.ndarray, signs: np.ndarray
) -> tuple[Formula, np.ndarray, np.ndarray]:
    """The formula with its inner and outer matrix, from the rotations R and Q."""
    n = len(r)
    eye, is_first, stretch = np.eye(n), np.arange(n) == 0, _stretch(n)

    def scale(condition: float) -> np.ndarray:
        """Λ."""
        return np.diag(condition ** np.linspace(0, 0.5, n))

    return {
        1: (formulas.sphere, eye, eye),
        2: (formulas.ellipsoid, eye, scale(1e6)),
        3: (formulas.rastrigin, eye, scale(10)),
        4: (formulas.bueche_rastrigin, eye, scale(10)),
        5: (formulas.linear_slope, -scale(100) @ signs, eye),
        6: (formulas.attractive_sector, r @ scale(10) @ q, eye),
        7: (formulas.step_ellipsoid, scale(10) @ q, scale(100) @ r),
        8: (formulas.rosenbrock, stretch * eye, eye),
        9: (formulas.rosenbrock, stretch * q, eye),
        10: (formulas.ellipsoid, r, scale(1e6)),
        11: (formulas.ellipsoid, r, np.diag(np.where(is_first, 1e3, 1))),
        12: (formulas.bent_cigar, r, np.diag(np.where(is_first, 1, 1e3)) @ r),
        13: (formulas.sharp_ridge, r @ scale(10) @ q, eye),
        14: (formulas.different_powers, r, eye),
        15: (formulas.rastrigin, r, r @ scale(10) @ q),
        16: (formulas.weierstrass, r, r @ scale(0.01) @ q),
        17: (formulas.schaffer, r, scale(10) @ q),
        18: (formulas.schaffer, r, scale(1000) @ q),
        19: (formulas.griewank_rosenbrock, stretch * q, eye),
        20: (formulas.schwefel, 200 * scale(10) @ (eye + np.eye(n, k=-1) / 4) @ signs, eye),
        21: (formulas.gallagher, q, eye),
        22: (formulas.gallagher, q, eye),
        23: (formulas.katsuura, r @ scale(100) @ q, eye),
        24: (formulas.lunacek, 2 * signs, r @ scale(100) @ q),
    }[function]


def _stretch(n: int) -> float:
    """Of Rosenbrock's valley."""
    return max(1, math.sqrt(n) / 8)


def _minimizer(function: int, seed: int, q: np.ndarray) -> np.ndarray:
    n = len(q)
    shares = uniform(seed + 1_000_000 * (function == 12), n)
    usual = 8 * np.floor(1e4 * shares) / 1e4 - 4
    usual[usual == 0] = -1e-5
    match function:
        case 4:
            return np.where(np.arange(n) % 2 == 0, np.abs(usual), usual)
        case 5:
            return np.copysign(5, usual)
        case 8:
            return 0.75 * usual
        case 9 | 19:
            return q.sum(axis=0) / (2 * _stretch(n))
        case 20:
            return np.copysign(formulas.SCHWEFEL_OPT, shares - 0.5)
        case 21 | 22:
            return _summits(function, seed, n)[0]
        case 24:
            return np.copysign(formulas.LUNACEK_OPT, normal(seed, n))
    return usual


def _summits(function: int, seed: int, n: int) -> np.ndarray:
    """Where Gallagher's peaks are. The first is the highest."""
    count, reach = (_MOST_PEAKS, 5) if function == 21 else (21, 4.9)
    summits = 2 * reach * uniform(seed, count * n).reshape(count, n) - reach
    summits[0] *= 0.8
    return summits


def _peaks(function: int, seed: int, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def shuffled_ramp(seed: int, count: int) -> np.ndarray:
        return np.argsort(uniform(seed, count)) / (count - 1)

    summits = _summits(function, seed, len(q))
    others = len(summits) - 1
    conditions = 1000 ** np.append(0.5 if function == 21 else 1, shuffled_ramp(seed, others))
    curvatures = [
        c ** (shuffled_ramp(seed + 1000 * i, len(q)) - 0.5) for i, c in enumerate(conditions)
    ]
    heights = np.append(10, np.linspace(1.1, 9.1, others))
    return (summits - summits[0]) @ q.T, np.array(curvatures), np.log(heights / 10)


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
