"""Real work in JAX with no settings and no target, beside what one would otherwise run.

    python -m benchmarks real_work large rugged planets [--seeds 5] [--seed 100]

`large` has phase retrieval and two networks, which must reach their answers and then stop.
On the `rugged` problems, the peer gets as many evaluations as we took to our own stop. It is
L-BFGS-B from random starts on the jitted value and gradient, and pycma on the antenna.
`planets` fits twelve orbits from a box alone, and then from the peaks of a periodogram.

Seconds include the compilation of the objective, for the first seed.
"""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import esta_jax as ej
from benchmarks.harness.arguments import add_shared, add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from benchmarks.problems import real_work
from benchmarks.problems.real_work import ORBIT_BOX, VELOCITY_NOISE, Star, Work, radial_velocity


class Row(NamedTuple):
    """`answer` is the value to reach, or `None` for within 1% of the peer's best of four starts."""

    make: Callable[[], Work]
    x64: bool
    answer: float | None = None
    most_evaluations: int = 0


LARGE = {
    "phase": Row(real_work.phase_retrieval, False, 1e-8, 10_000),
    "network": Row(real_work.network, False, 1e-5, 60_000),
    "decay": Row(functools.partial(real_work.network, 1e-4), True, None, 60_000),
}
RUGGED = {
    "coating": Row(real_work.coating, True),
    "qaoa": Row(real_work.qaoa, False),
    "mixture": Row(real_work.mixture, True),
    "antenna": Row(real_work.antenna, False),
}


def ours(work: Work, seed: int) -> tuple[ej.Result, float]:
    x0 = work.draw(np.random.default_rng([seed, 1])) if work.lower is None else None
    return timed(lambda: jax.device_get(ej.minimize(work.fun, *work[1:3], x0=x0, key=seed)))


class Multistart:
    """L-BFGS-B with tolerances near the precision: at its defaults it stops far short on these."""

    def __init__(self, work: Work) -> None:
        self._work, unravel = work, ravel_pytree(work.draw(np.random.default_rng(0)))[1]
        self._both = jax.jit(jax.value_and_grad(lambda x: work.fun(unravel(x))))

    def lowest(self, seed: int, evaluations: float = math.inf, starts: float = math.inf) -> float:
        work, rng, values = self._work, np.random.default_rng(seed), []
        bounds = None if work.lower is None else scipy.optimize.Bounds(work.lower, work.upper)

        def measured(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._both(x)
            values.append(float(value))
            return values[-1], np.asarray(gradient, float)

        while starts > 0 and (left := evaluations / 2 - len(values)) > 0:
            options = {"ftol": 1e-11, "gtol": 1e-8, "maxfun": min(left, 15_000)}
            x0, starts = np.asarray(ravel_pytree(work.draw(rng))[0], float), starts - 1
            scipy.optimize.minimize(
                measured, x0, (), "L-BFGS-B", True, bounds=bounds, options=options
            )
        return np.nanmin(values)


class Pycma:
    """With restarts from random points, and a population that doubles."""

    def __init__(self, work: Work) -> None:
        self._work, self._values = work, jax.jit(jax.vmap(work.fun))

    def lowest(self, seed: int, evaluations: float) -> float:
        import cma

        work, rng = self._work, np.random.default_rng(seed)
        options = {"bounds": [work.lower, work.upper], "maxfevals": evaluations, "seed": seed + 1}
        _, search = cma.fmin2(
            None,
            lambda: work.draw(rng),
            0.3 * np.max(work.upper - work.lower),
            options | {"verbose": -9},
            restarts=9,
            parallel_objective=lambda points: self._values(np.array(points)).tolist(),
        )
        return search.best.f


def seeds(options: argparse.Namespace) -> range:
    return range(options.seed, options.seed + options.seeds)


def on_large(options: argparse.Namespace) -> bool:
    columns = {"problem": "<8", "answer": ".4g", "highest value": ".4g", "success": ""}
    table = Table(columns | {"evaluations": "7,.0f", "most": "7,", "seconds": ".1f"})
    passed = []
    for name in (name for name in options.problems if name in LARGE):
        row = LARGE[name]
        with jax.enable_x64(row.x64):
            work = row.make()
            answer = row.answer or 1.01 * Multistart(work).lowest(options.seed, starts=4)
            results, times = zip(*(ours(work, seed) for seed in seeds(options)), strict=True)
        highest, spent = max(r.fun for r in results), [r.nfev + r.ngev for r in results]
        successes = sum(r.success for r in results)
        table.row(name, answer, highest, successes, np.median(spent), max(spent), np.median(times))
        is_right = highest <= answer and successes == len(results)
        passed.append(is_right and max(spent) <= row.most_evaluations)
    return holds(
        f"{sum(passed)} of {len(passed)} reach their answers and stop in time", all(passed)
    )


def on_rugged(options: argparse.Namespace) -> bool:
    columns = {"problem": "<8", "median value": ".6g", "evaluations": "9,.0f", "seconds": ".1f"}
    table = Table(columns | {"the peer's value": ".6g", "its seconds": ".1f", "ours is": "<6"})
    verdicts = []
    for name in (name for name in options.problems if name in RUGGED):
        with jax.enable_x64(RUGGED[name].x64):
            work, figures = RUGGED[name].make(), []
            peer: Any = (Pycma if name == "antenna" else Multistart)(work)
            for seed in seeds(options):
                result, elapsed = ours(work, seed)
                spent = int(result.nfev + result.ngev)
                theirs = timed(functools.partial(peer.lowest, seed, spent))
                figures.append((result.fun, spent, elapsed, *theirs))
        own, *_, other, _ = medians = np.median(figures, 0)
        is_tie = abs(own - other) <= 1e-3 * abs(other)
        verdicts.append("level" if is_tie else "lower" if own < other else "higher")
        table.row(name, *medians, verdicts[-1])
    return holds("Our median is never higher than the peer's", "higher" not in verdicts)


def least_misfit(star: Star) -> float:
    """That of a local fit from the truth."""

    def residuals(orbit: np.ndarray) -> np.ndarray:
        return np.asarray(_velocities(star.times, orbit) - star.velocities) / VELOCITY_NOISE

    return (
        2
        * scipy.optimize.least_squares(residuals, star.truth, bounds=ORBIT_BOX, x_scale="jac").cost
    )


_velocities = jax.jit(radial_velocity)


def on_planets(options: argparse.Namespace) -> bool:
    columns = {
        "period": "6.2f",
        "right": "",
        "evaluations": "9,",
        "unseen": ".2f",
        "seconds": ".1f",
    }
    table = Table(columns | {"from starts: right": "", "nfev": "", "its seconds": ".2f"})
    rows = []
    with jax.enable_x64(True):
        for seed in range(options.seed, options.seed + 12):
            star = real_work.star(seed)
            goal, data = 1.001 * least_misfit(star), (star.times, star.velocities, *ORBIT_BOX)
            fit = functools.partial(ej.curve_fit, radial_velocity, *data, sigma=VELOCITY_NOISE)
            blind, elapsed = timed(functools.partial(fit, key=seed))
            told = {"starts": star.starts(), "solver": ej.Auto(patience=0)}
            led, shorter = timed(functools.partial(fit, **told))
            rows.append((blind.fun <= goal, blind.nfev + blind.ngev, led.fun <= goal, led.nfev))
            is_right, spent, *from_starts = (np.asarray(entry).item() for entry in rows[-1])
            table.row(star.truth[0], is_right, spent, blind.unseen, elapsed, *from_starts, shorter)
    right, spent, led_right, led_spent = np.array(rows).T
    verdicts = [
        holds(f"{right.sum()} of 12 are right from the box", right.sum() >= 10),
        holds("No wrong one stops within 20,000", np.all(spent[right == 0] > 20_000)),
        holds(f"{led_right.sum()} of 12 are right from starts", led_right.all()),
        holds("Each of those takes under 1,000 values", led_spent.max() < 1000),
    ]
    return all(verdicts)


PARTS = {"large": on_large, "rugged": on_rugged, "planets": on_planets}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)
    add_shared(parser, seed=100)
    add_subset(parser, "--problems", LARGE | RUGGED)
    parser.add_argument("--seeds", type=int, default=5, help="how many (default: %(default)s)")


def run(options: argparse.Namespace) -> bool:
    verdicts = [PARTS[name](options) for name in options.parts]
    return all(verdicts)
