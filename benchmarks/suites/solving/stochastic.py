"""`stochastic=True`: a pendulum's policy beside evosax's CMA-ES, and the honesty of `fun`.

    python -m benchmarks stochastic pendulum bowl

Both get 20,000 evaluations and start at 0. The peer has a population of 32, a fresh key for each
evaluation, and answers with its mean. A policy is judged on 2,000 new episodes.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.problems.applied import pendulum

_SEEDS, _BUDGET, _POPULATION, _START = 10, 20_000, 32, np.zeros(20)


def by_evosax(key: Array) -> Array:
    from evosax.algorithms import CMA_ES

    method = CMA_ES(_POPULATION, jnp.asarray(_START))
    settings = method.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, trying = jax.random.split(key)
        points, state = method.ask(asking, state, settings)
        costs = jax.vmap(pendulum)(points.clip(-5, 5), jax.random.split(trying, _POPULATION))
        return method.tell(asking, points, costs, state, settings)[0], None

    state = method.init(key, jnp.asarray(_START), settings)
    keys = jax.random.split(key, _BUDGET // _POPULATION)
    return jax.lax.scan(generation, state, keys)[0].mean.clip(-5, 5)


def on_pendulum() -> bool:
    options = {"x0": _START, "trials": _SEEDS, "max_evals": _BUDGET}
    ours = ej.minimize(pendulum, -5, 5, stochastic=True, **options).x
    theirs = jax.jit(functools.partial(jax.lax.map, by_evosax))(
        jax.random.split(jax.random.key(0), _SEEDS)
    )
    judge = jax.jit(jax.vmap(lambda weights: pendulum(weights, jax.random.key(1), 2000)))
    own, other = (np.sort(judge(policies)) for policies in (ours, theirs))
    print(f"ours: {own.round(2)}\nCMA-ES: {other.round(2)}")
    claim = f"A median cost of {np.median(own):.2f}, against {np.median(other):.2f}"
    return holds(claim, np.median(own) <= np.median(other))


def on_bowl() -> bool:
    def bowl(x: Array, key: Array) -> Array:
        return jnp.sum((x - 1 + jax.random.normal(key, x.shape)) ** 2)

    result = ej.minimize(bowl, np.full(5, -5.0), 5, stochastic=True, trials=100)
    means = np.sum((result.x - 1) ** 2, axis=1) + 5
    count, spent = np.sum(abs(result.fun - means) <= 2 * result.fun_stderr), np.median(result.nfev)
    print(f"{spent:,.0f} values, to end {np.median(means) - 5:.1e} above the minimum")
    return holds(f"fun is within two standard errors in {count} of 100 trials", count >= 90)


PARTS = {"pendulum": on_pendulum, "bowl": on_bowl}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts = [PARTS[name]() for name in options.parts]
    return all(verdicts)
