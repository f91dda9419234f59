"""The first call and a later one on the default device, whether that is a GPU or not.

    python -m benchmarks on_device
    JAX_PLATFORMS=cpu python -m benchmarks on_device

No call has a target. The first compiles its programs, and the later time is the median of three
calls with other keys. Exits with status 1 if a trial of the default solver misses the minimum.
"""

import argparse
import os
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed

DIM, ROWS = 30, 100_000


class Job(NamedTuple):
    name: str
    solve: Callable[[Any], ej.Result]
    must_solve: bool = True


def on_function(name: str, **options: Any) -> Callable[[Any], ej.Result]:
    problem = ej.problems.get(name, DIM)
    return lambda key: ej.minimize(problem.fun, problem.lower, problem.upper, key=key, **options)


def on_data() -> Callable[[Any], ej.Result]:
    """One neuron that is to match another on many rows, so that the objective is the cost."""
    random = np.random.default_rng(0)
    inputs = jnp.asarray(random.normal(size=(ROWS, DIM)) / DIM**0.5)
    outputs = jnp.tanh(inputs @ random.uniform(-1, 1, DIM))

    def loss(weights: jax.Array, inputs: jax.Array, outputs: jax.Array) -> jax.Array:
        return jnp.mean((jnp.tanh(inputs @ weights) - outputs) ** 2)

    box, args = np.full(DIM, 3.0), (inputs, outputs)
    return lambda key: ej.minimize(loss, -box, box, args=args, key=key, trials=4)


def jobs() -> Iterator[Job]:
    yield Job("Rastrigin, 1 trial", on_function("rastrigin"))
    yield Job("Rastrigin, 30 trials", on_function("rastrigin", trials=30))
    yield Job("Rastrigin, 1,000 trials", on_function("rastrigin", trials=1000))
    yield Job("Rastrigin, 30 trials in jit", jax.jit(on_function("rastrigin", trials=30)))
    for trials in (30, 1000):
        solve = on_function("rastrigin", trials=trials, solver="esta")
        yield Job(f"ESTA on Rastrigin, {trials:,} trials", solve, must_solve=False)
    yield Job(f"a neuron on {ROWS:,} rows, 4 trials", on_data())


def run(_options: argparse.Namespace) -> bool:
    use_float64()
    os.environ["ESTA_JAX_CACHE"] = "off"
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    table = Table({"job": "<36", "first, s": ".2f", "later, s": ".2f", "within 1e-8": ">12"})
    is_solved = True
    for job in jobs():
        calls = [
            timed(lambda seed=seed, job=job: np.ravel(job.solve(jax.random.key(seed)).fun))
            for seed in range(4)
        ]
        values, (first, *later) = zip(*calls, strict=True)
        right = np.concatenate(values) < 1e-8
        table.row(job.name, first, statistics.median(later), f"{right.sum()} of {right.size}")
        is_solved &= right.all() or not job.must_solve
    return holds("\nThe default solves every trial", is_solved)
