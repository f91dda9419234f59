"""Many searches under the user's own `vmap`: launches in a row, and 1,000 fits of a peak.

    python -m benchmarks many_fits

The peer is Optimistix's Levenberg-Marquardt from 8 uniform starts. Times are of a later call.
"""

import argparse
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import esta_jax as ej
from benchmarks.harness.arguments import add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds, timed
from benchmarks.problems.applied import PEAK_BOX, PEAK_TIMES, peak, peaks

_STARTS = 8


def launches_in_a_row(runs: int) -> int:
    """How often the objective is started for a `vmap` of runs on F2 at n = 30."""
    problem, launches = ej.problems.get("F2", 30), itertools.count()

    def counted(x: Array) -> Array:
        jax.debug.callback(lambda: next(launches))  # It has no argument, so a batch calls it once.
        return problem.fun(x)

    def solve(seed: Array) -> Array:
        return ej.minimize(counted, problem.lower, problem.upper, key=seed).fun

    jax.block_until_ready(jax.jit(jax.vmap(solve))(jnp.arange(runs)))
    jax.effects_barrier()
    return next(launches)


def _misfit(p: Array, y: Array) -> Array:
    return peak(PEAK_TIMES, p) - y


def by_minimize(y: Array, key: Array) -> Array:
    return ej.minimize(lambda p, y: jnp.sum(_misfit(p, y) ** 2), *PEAK_BOX, args=(y,), key=key).fun


def by_curve_fit(y: Array, key: Array) -> Array:
    return ej.curve_fit(peak, PEAK_TIMES, y, *PEAK_BOX, key=key).fun


def by_optimistix(y: Array, key: Array) -> Array:
    import optimistix

    def from_start(start: Array) -> Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        found = optimistix.least_squares(_misfit, solver, start, y, throw=False).value
        return jnp.sum(_misfit(found, y) ** 2)

    starts = jax.random.uniform(key, (_STARTS, 4), minval=PEAK_BOX[0], maxval=PEAK_BOX[1])
    return jnp.nanmin(jax.vmap(from_start)(starts))


FITS: dict[str, Callable[[Array, Array], Array]] = {
    "Optimistix": by_optimistix,
    "minimize": by_minimize,
    "curve_fit": by_curve_fit,
}
# The most of the peer's time that each may take.
BARS = {"minimize": 2, "curve_fit": 0.5}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--peaks", type=int, default=1000)
    add_subset(parser, "--fits", BARS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    (data, goals), keys = peaks(options.peaks), jax.random.split(jax.random.key(0), options.peaks)
    table = Table({"fit": "<10", "right": "", "first call, s": ".1f", "later call, s": ".2f"})
    times, wrong = {}, {}
    for name in ("Optimistix", *options.fits):
        program = jax.jit(jax.vmap(FITS[name]))
        found, first = timed(lambda program=program: np.asarray(program(data, keys)))
        times[name] = seconds(lambda program=program: program(data, keys))
        wrong[name] = int(np.sum(~(found <= goals)))
        table.row(name, len(goals) - wrong[name], first, times[name])
    verdicts = []
    for name in options.fits:
        ratio, is_right = times[name] / times["Optimistix"], wrong[name] <= len(goals) // 1000
        claim = f"{name} takes {ratio:.2f} times the peer's time, with {wrong[name]} wrong"
        verdicts.append(holds(claim, ratio <= BARS[name] and is_right))
    if "minimize" in options.fits:
        count = launches_in_a_row(8)
        verdicts.append(holds(f"8 runs on F2 launch the objective {count:,} times", count <= 2000))
    return all(verdicts)
