"""Localization and Lennard-Jones against their plain formulas, in CPU microseconds a point."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import seconds

BATCH = 30


def plain_formula(problem: Any) -> tuple[Callable[[jax.Array], jax.Array], int]:
    """The objective written the obvious way, and its number of pairs."""
    is_network = isinstance(problem, ej.problems.Localization)
    first, second = problem.edges.T if is_network else np.triu_indices(problem.lower.size // 3, 1)

    def misfit(x: jax.Array) -> jax.Array:
        points = jnp.concatenate([problem.positions(x), problem.anchors])
        squared = jnp.sum((points[first] - points[second]) ** 2, axis=1)
        return jnp.sum((squared - problem.distances**2) ** 2)

    def energy(x: jax.Array) -> jax.Array:
        points = x.reshape(-1, 3)
        attraction = jnp.sum((points[first] - points[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return misfit if is_network else energy, len(first)


def microseconds(fun: Callable[..., Any], x: np.ndarray, calls: int) -> float:
    """For one call inside a compiled loop. Each depends on the last, so none can be left out."""

    def call(_: int, x: jax.Array) -> jax.Array:
        return x * (1 - 1e-9) + 1e-300 * sum(map(jnp.sum, jax.tree.leaves(fun(x))))

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, calls, call, x)).lower(x).compile()
    return 1e6 * min(seconds(lambda: loop(x), time.process_time) for _ in range(5)) / calls


def run(_options: argparse.Namespace) -> None:
    use_float64()
    problems = {
        "100 sensors": ej.problems.Localization.random(),
        "1,000 sensors": ej.problems.Localization.random(1000, 50, radio_range=0.1),
        "38 atoms": ej.problems.lennard_jones(38),
    }
    titles = ("value, batch of 30", "plain value", "value and gradient", "plain value and gradient")
    table = Table({"problem": "<13", "pairs": "6"} | dict.fromkeys(titles, ".3g"))
    for name, problem in problems.items():
        plain, pairs = plain_formula(problem)
        shape, calls = (BATCH, problem.lower.size), 200_000 // pairs
        x = np.random.default_rng(0).uniform(problem.lower, problem.upper, shape)
        forms = problem.fun, plain
        values = [microseconds(jax.vmap(fun), x, calls) / BATCH for fun in forms]
        gradients = [microseconds(jax.value_and_grad(fun), x[0], 10 * calls) for fun in forms]
        table.row(name, pairs, *values, *gradients)
