"""Many small problems under the user's own `jit(vmap(...))`: peaks, and the poses of an arm.

    python -m benchmarks many_fits [--problems gaussians lorentzians arm] [--rounds]

The peer is Optimistix's Levenberg-Marquardt from 8 uniform starts, or 16 for the arm. A first call
includes its compilation. `--rounds` counts the rounds of 30 trials of F3 under one `vmap`.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import esta_jax as ej
from benchmarks.harness.arguments import add_subset
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.processes import afresh
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds, timed
from benchmarks.problems.applied import PEAK_BOX, PEAK_TIMES, lorentzian, peak, peaks, pose
from esta_jax.xla import plan

_REACH = np.full(6, 2.5, np.float32)


class Many(NamedTuple):
    """A fit of `model(p)` to a row of `data` is right if its sum of squares is within `goals`."""

    model: Callable[[Array], Array]
    box: tuple[np.ndarray, np.ndarray]
    data: np.ndarray
    goals: np.ndarray
    starts: int


def of_peaks(shape: Callable[..., Array]) -> Many:
    return Many(functools.partial(shape, PEAK_TIMES), PEAK_BOX, *peaks(1000, shape), starts=8)


def of_the_arm() -> Many:
    angles = np.random.default_rng(0).uniform(-_REACH, _REACH, (256, 6)).astype(np.float32)
    return Many(pose, (-_REACH, _REACH), np.asarray(jax.vmap(pose)(angles)), np.full(256, 1e-8), 16)


PROBLEMS = {
    "gaussians": functools.partial(of_peaks, peak),
    "lorentzians": functools.partial(of_peaks, lorentzian),
    "arm": of_the_arm,
}


def ours(many: Many, y: Array, key: Array) -> Array:
    return ej.least_squares(lambda p: many.model(p) - y, *many.box, key=key).fun


def by_optimistix(many: Many, y: Array, key: Array) -> Array:
    """It knows no bounds. The arm's angles count if they are within the limits once wrapped."""
    import optimistix

    lower, upper = many.box
    tol = 1e-8 if y.dtype == np.float64 else 1e-5

    def from_start(start: Array) -> Array:
        solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
        x = optimistix.least_squares(
            lambda p, y: many.model(p) - y, solver, start, y, throw=False
        ).value
        is_inside = many.model is not pose or jnp.all(jnp.cos(x) >= jnp.cos(upper))
        return jnp.where(is_inside, jnp.sum((many.model(x) - y) ** 2), jnp.inf)

    starts = jax.random.uniform(key, (many.starts, len(lower)), y.dtype, lower, upper)
    return jnp.nanmin(jax.vmap(from_start)(starts))


def rounds_in_a_row() -> int:
    """How often the objective is started, with all trials under one `vmap` as on a GPU."""
    problem, launches = ej.problems.get("F3", 30), itertools.count()

    def counted(x: Array) -> Array:
        jax.debug.callback(lambda: next(launches))  # It has no argument, so a batch calls it once.
        return problem.fun(x)

    def solve(seed: Array) -> Array:
        return ej.minimize(counted, problem.lower, problem.upper, key=seed).fun

    with mock.patch.object(plan, "_NARROW_VMAP", 30):
        jax.block_until_ready(jax.jit(jax.vmap(solve))(jnp.arange(30)))
    jax.effects_barrier()
    return next(launches)


def measured(problem: str, solve: Callable[..., Array]) -> tuple[int, int, float, float]:
    """The right fits, all fits, and the seconds of the first call and of a later one."""
    jax.config.update("jax_enable_x64", problem != "arm")
    many = PROBLEMS[problem]()
    keys = jax.random.split(jax.random.key(0), len(many.data))
    program = jax.jit(jax.vmap(functools.partial(solve, many)))
    found, first = timed(lambda: np.asarray(program(many.data, keys)))
    return (
        int(np.sum(found <= many.goals)),
        len(found),
        first,
        seconds(lambda: program(many.data, keys)),
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_subset(parser, "--problems", PROBLEMS)
    parser.add_argument("--rounds", action="store_true")


def run(options: argparse.Namespace) -> bool:
    if options.rounds:
        use_float64()
        count = rounds_in_a_row()
        return holds(f"30 trials of F3 take {count:,} rounds in a row", count <= 5000)
    columns = {"problem": "<11", "solver": "<10", "right": "", "of": ""}
    table, claims = Table(columns | {"first call, s": ".1f", "later call, s": ".2f"}), {}
    for problem in options.problems:
        own, peer = (afresh(measured, problem, solve) for solve in (ours, by_optimistix))
        table.row(problem, "esta-jax", *own)
        table.row(problem, "Optimistix", *peer)
        first, later = own[2] / peer[2], own[3] / peer[3]
        claim = (
            f"{problem}: the first call takes {first:.2f} times as long, a later one {later:.2f}"
        )
        claims[claim] = (
            own[0] >= 0.999 * own[1] and first <= 2 and (later <= 0.5 or problem == "arm")
        )
    verdicts = [holds(*pair) for pair in claims.items()]
    return all(verdicts)
