"""`stochastic=True`: policies beside evosax's, and the honesty of `fun`.

    python -m benchmarks stochastic pendulum acrobot bowl

Each solver gets 20,000 evaluations. The peer is CMA-ES on the pendulum, and SNES on the acrobot. It
starts at 0, has a population of 32 and a fresh key for each evaluation, and answers with its mean.
We start at 0 on the pendulum, and at random on the acrobot. Policies face 2,000 new episodes.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.problems.acrobot import BOUND, WEIGHTS, acrobot
from benchmarks.problems.applied import pendulum

_BUDGET, _POPULATION, _EPISODES, _GOOD_STEPS = 20_000, 32, 2000, 110


def by_evosax(
    name: str, cost: Callable[[Array, Array], Array], size: int, bound: float, seeds: int
) -> Array:
    from evosax import algorithms

    start = jnp.zeros(size)
    method = getattr(algorithms, name)(_POPULATION, start)
    settings = method.default_params

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, trying = jax.random.split(key)
        points, state = method.ask(asking, state, settings)
        costs = jax.vmap(cost)(points.clip(-bound, bound), jax.random.split(trying, _POPULATION))
        return method.tell(asking, points, costs, state, settings)[0], None

    def trial(key: Array) -> Array:
        keys = jax.random.split(key, _BUDGET // _POPULATION)
        state = jax.lax.scan(generation, method.init(key, start, settings), keys)[0]
        return state.mean.clip(-bound, bound)

    return jax.lax.map(trial, jax.random.split(jax.random.key(0), seeds))


def on_pendulum() -> bool:
    options = {"x0": np.zeros(20), "trials": 10, "max_evals": _BUDGET}
    ours = ej.minimize(pendulum, -5, 5, stochastic=True, **options).x
    theirs = by_evosax("CMA_ES", pendulum, 20, 5, len(ours))
    judge = jax.jit(jax.vmap(lambda weights: pendulum(weights, jax.random.key(1), _EPISODES)))
    own, other = (np.sort(judge(policies)) for policies in (ours, theirs))
    print(f"ours: {own.round(2)}\nCMA-ES: {other.round(2)}")
    claim = f"A median cost of {np.median(own):.2f}, against {np.median(other):.2f}"
    return holds(claim, np.median(own) <= np.median(other))


def on_acrobot() -> bool:
    box = np.full(WEIGHTS, -BOUND), BOUND
    ours = ej.minimize(acrobot, *box, stochastic=True, trials=5, max_evals=_BUDGET).x
    theirs = by_evosax("SNES", acrobot, WEIGHTS, BOUND, len(ours))
    keys = jax.random.split(jax.random.key(1), _EPISODES)
    judge = jax.jit(lambda weights: jax.vmap(acrobot, (None, 0))(weights, keys).mean())
    own, other = (np.sort([*map(judge, policies)]) for policies in (ours, theirs))
    print(f"ours: {own.round(1)}\nSNES: {other.round(1)}")
    count = np.sum(own <= _GOOD_STEPS)
    return holds(f"{count} of 5 policies take at most {_GOOD_STEPS} steps", count >= 4)


def on_bowl() -> bool:
    def bowl(x: Array, key: Array) -> Array:
        return jnp.sum((x - 1 + jax.random.normal(key, x.shape)) ** 2)

    result = ej.minimize(bowl, np.full(5, -5.0), 5, stochastic=True, trials=100)
    means = np.sum((result.x - 1) ** 2, axis=1) + 5
    count, spent = np.sum(abs(result.fun - means) <= 2 * result.fun_stderr), np.median(result.nfev)
    print(f"{spent:,.0f} values, to end {np.median(means) - 5:.1e} above the minimum")
    return holds(f"fun is within two standard errors in {count} of 100 trials", count >= 90)


PARTS = {"pendulum": on_pendulum, "acrobot": on_acrobot, "bowl": on_bowl}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts = [PARTS[name]() for name in options.parts]
    return all(verdicts)
