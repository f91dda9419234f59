"""Constrained and mixed problems with known answers: the CEC 2006 set, and engineering designs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.formulas import rastrigin

INF = np.inf


class Design(NamedTuple):
    """Minimize `fun` with `floor <= levels(x) <= ceiling`."""

    fun: Callable[[Any], Any]
    levels: Callable[[Any], Any]
    floor: Any
    ceiling: Any
    lower: list[float]
    upper: list[float]
    best: float
    whole: list[bool] | None = None
    x0: list[float] | None = None


def _g01(x: Any) -> Any:
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    caps = [x[9 + i] - 8 * x[i] for i in range(3)]
    return [*pairs, *caps, *(x[9 + i] - 2 * x[2 * i + 3] - x[2 * i + 4] for i in range(3))]


def _g02_value(x: Any) -> Any:
    squares = jnp.cos(x) ** 2
    bumps = jnp.sum(squares**2) - 2 * jnp.prod(squares)
    return -jnp.abs(bumps) / jnp.sqrt(np.arange(1, len(x) + 1) @ x**2)


def _g04(x: Any) -> Any:
    a, b, c, d, e = x
    return [
        85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e,
        80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2,
        9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d,
    ]


def _g05(x: Any) -> Any:
    a, b, c, d = x
    return [
        d - c,
        1000 * (jnp.sin(-c - 0.25) + jnp.sin(-d - 0.25)) + 894.8 - a,
        1000 * (jnp.sin(c - 0.25) + jnp.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (jnp.sin(d - 0.25) + jnp.sin(d - c - 0.25)) + 1294.8,
    ]


def _g09_value(x: Any) -> Any:
    a, b, c, d, e, f, g = x
    bowl = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return bowl + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _g09(x: Any) -> Any:
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _g10(x: Any) -> Any:
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * d - b * g,
        1250000 + c * e - c * h - 2500 * e,
    ]


def _vessel_cost(x: Any) -> Any:
    s, h, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    shell = 0.6224 * s * radius * length + 3.1661 * s**2 * length
    return shell + 1.7781 * h * radius**2 + 19.84 * s**2 * radius


def _vessel(x: Any) -> Any:
    s, h, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 * radius / 3)
    return [s - 0.0193 * radius, h - 0.00954 * radius, volume - 1_296_000]


def _spring(x: Any) -> Any:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


# fmt: off
# The costs, and the sizes in two equalities. All were drawn at random.
_KNAPSACK = np.array([[438.0, 170, 135, 445, 108, 316, 132, 219, 292, 269],
                      [610, 482, 406, 261, 284, 124, 145, 109, 205, 587],
                      [489, 647, 402, 463, 682, 537, 479, 426, 435, 661]])
DESIGNS = {
    "g01": Design(lambda x: 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), _g01, -INF, 0,
                  [0] * 13, [1] * 9 + [100] * 3 + [1], -15),
    "g06": Design(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
                  lambda x: [(x[0] - c) ** 2 + (x[1] - 5) ** 2 for c in (5, 6)],
                  [100, -INF], [INF, 82.81], [13, 0], [100, 100], -6961.8139),
    "g09": Design(_g09_value, _g09, -INF, 0, [-10] * 7, [10] * 7, 680.63006),
    "g11": Design(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, lambda x: [x[1] - x[0] ** 2], 0, 0,
                  [-1, -1], [1, 1], 0.75),
    "vessel": Design(_vessel_cost, _vessel, 0, INF, [1, 1, 10, 10], [99, 99, 200, 200], 6059.7143,
                     [True, True, False, False]),
    "g03": Design(lambda x: -1e5 * jnp.prod(x), lambda x: [x @ x], 1, 1, [0] * 10, [1] * 10, -1),
    "g04": Design(lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0]
                  - 40792.141, _g04, [0, 90, 20], [92, 110, 25],
                  [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.539),
    "g05": Design(lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3, _g05,
                  [-0.55, 0, 0, 0], [0.55, 0, 0, 0],
                  [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.4981),
    "g08": Design(lambda x: -jnp.sin(2 * np.pi * x[0]) ** 3 * jnp.sin(2 * np.pi * x[1])
                  / (x[0] ** 3 * (x[0] + x[1])),
                  lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2], -INF, 0,
                  [0, 0], [10, 10], -0.09582504),
    "g10": Design(lambda x: jnp.sum(x[:3]), _g10, -INF, 0,
                  [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.248),
    "g13": Design(lambda x: jnp.exp(jnp.prod(x)),
                  lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
                  0, 0, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.05394985),
    "spring": Design(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, _spring, -INF, 0,
                     [0.05, 0.25, 2], [2, 1.3, 15], 0.01266523),
    # These two are solved by enumeration.
    "knapsack": Design(lambda x: x @ np.array([188.0, 268, 362, 487]),
                       lambda x: [x @ np.array([215.0, 335, 479, 655])], 20001, 20001,
                       [0] * 4, [30] * 4, 15069, [True] * 4),
    "knapsack10": Design(lambda x: x @ _KNAPSACK[0], lambda x: [x @ row for row in _KNAPSACK[1:]],
                         [51885, 83389], [51885, 83389], [0] * 10, [30] * 10, 25221, [True] * 10),
    # The last two have very many local minima.
    "g02": Design(_g02_value, lambda x: [jnp.prod(x), jnp.sum(x)], [0.75, -INF], [INF, 150],
                  [0] * 20, [10] * 20, -0.8036191),
    "rastrigin": Design(lambda x: 1 + rastrigin(jnp, x), lambda x: [jnp.sum(x)], 0, 0,
                        [-4] * 10, [6] * 10, 1),
}
# fmt: on
