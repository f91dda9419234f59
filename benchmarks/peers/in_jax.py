"""Runners of the race that are compiled together with the objective."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.peers.race import Job, Tally


class Steps(NamedTuple):
    """A JAX peer: `begin(key, box)` gives a state, and `step(key, state, f, box)` the next.

    `step` also returns its lowest value and its count of evaluations.
    """

    begin: Callable[..., Any]
    step: Callable[..., tuple[Any, jax.Array, Any]]


def evosax(name: str, n: int) -> Steps:
    from evosax import algorithms

    is_population = name == "DifferentialEvolution"
    size = max(50, n) if is_population else 4 + int(3 * np.log(n))
    method = getattr(algorithms, name)(size, jnp.zeros(n))
    settings = method.default_params
    settings = settings if is_population else settings.replace(std_init=0.25)

    # It takes no bounds, so it searches the unit cube. A distribution's points are mirrored into
    # it: clipped, its mean would drift out onto a plateau and stay there.
    def begin(key: jax.Array, _box: Any) -> Any:
        if is_population:
            return method.init(
                key, jax.random.uniform(key, (size, n)), jnp.full(size, jnp.inf), settings
            )
        return method.init(key, jax.random.uniform(key, (n,)), settings)

    def step(key: jax.Array, state: Any, fun: Any, box: Any) -> tuple[Any, jax.Array, int]:
        points, state = method.ask(key, state, settings)
        inside = jnp.clip(points, 0, 1) if is_population else 1 - jnp.abs(1 - points % 2)
        values = jax.vmap(fun)(box[0] + inside * (box[1] - box[0]))
        told = inside if is_population else points
        return method.tell(key, told, values, state, settings)[0], values.min(), size

    return Steps(begin, step)


def lbfgs(_n: int) -> Steps:
    import optax

    method = optax.lbfgs()

    def begin(key: jax.Array, box: Any) -> Any:
        x = jax.random.uniform(key, box[0].shape, minval=box[0], maxval=box[1])
        return x, method.init(x)

    def step(_key: jax.Array, state: Any, fun: Any, box: Any) -> tuple[Any, jax.Array, Any]:
        x, memory = state
        value, gradient = optax.value_and_grad_from_state(fun)(x, state=memory)
        move, memory = method.update(gradient, memory, x, value=value, grad=gradient, value_fn=fun)
        reached = optax.tree.get(memory, "value")
        # It knows no box, and one that has stopped must not hold up the others.
        inside = jnp.all((x + move >= box[0] - 1e-3) & (x + move <= box[1] + 1e-3))
        spent = jnp.where(
            reached < value, 2 * optax.tree.get(memory, "num_linesearch_steps"), 2**30
        )
        return (x + move, memory), jnp.where(inside, reached, jnp.inf), spent

    return Steps(begin, step)


def vmapped(build: Callable[[int], Steps]) -> Callable[[Job], Tally]:
    """All trials in one compiled, vmapped loop, which returns now and then to check the time."""

    @functools.cache
    def programs(fun: Any, n: int) -> tuple[Any, Any]:
        steps = build(n)

        def begin(key: jax.Array, box: Any) -> Any:
            # Weak types would change on the way through `advance`, and compile it again.
            state = jax.tree.map(
                lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), steps.begin(key, box)
            )
            return key, state, jnp.float64(jnp.inf), jnp.int64(0)

        def advance(trial: Any, which: Any, box: Any, goal: Any, budget: Any, limit: Any) -> Any:
            def going_on(carry: Any) -> jax.Array:
                count, (_, _, lowest, spent) = carry
                return (count < limit) & ~(lowest <= goal) & (spent < budget)

            def step(carry: Any) -> Any:
                count, (key, state, lowest, spent) = carry
                key, now = jax.random.split(key)
                state, value, cost = steps.step(now, state, lambda x: fun(x, which), box)
                return count + 1, (key, state, jnp.fmin(lowest, value), spent + cost)

            return lax.while_loop(going_on, step, (0, trial))[1]

        return jax.jit(jax.vmap(begin, (0, None))), jax.jit(jax.vmap(advance, (0, *[None] * 5)))

    def run(job: Job) -> Tally:
        deadline, box = time.perf_counter() + job.cap, (job.lower, job.upper)
        begin, advance = programs(job.fun, len(job.lower))
        trials = begin(
            np.stack([np.zeros(job.trials), np.arange(job.trials)], 1).astype(np.uint32), box
        )
        while True:
            trials = advance(trials, job.which, box, job.goal, job.budget, 25)
            solved, spent = np.asarray(trials[2]) <= job.goal, np.asarray(trials[3])
            if np.all(solved | (spent >= job.budget)) or time.perf_counter() > deadline:
                return Tally(
                    int(solved.sum()), job.trials, int(np.sum(~solved & (spent < job.budget)))
                )

    return run


@functools.cache
def _mutax_program(fun: Any) -> Any:
    import mutax

    def trial(key: jax.Array, which: Any, bounds: Any, generations: Any) -> jax.Array:
        options = {"key": key, "maxiter": generations, "updating": "deferred"}
        return mutax.differential_evolution(lambda x: fun(x, which), bounds, **options).fun

    return jax.jit(jax.vmap(trial, (0, None, None, None)))


def mutax_de(job: Job) -> Tally:
    """It has no target and cannot be paused, so it gets more and more generations, from one."""
    keys, bounds = (
        jax.random.split(jax.random.key(0), job.trials),
        np.stack([job.lower, job.upper], 1),
    )
    deadline, generations = time.perf_counter() + job.cap, 1
    while True:
        values = np.asarray(_mutax_program(job.fun)(keys, job.which, bounds, generations))
        generations *= 4
        solved = int(np.sum(values <= job.goal))
        if solved or generations * 15 * len(job.lower) > job.budget:
            return Tally(solved, job.trials)
        if time.perf_counter() > deadline:
            return Tally(0, job.trials, job.trials)


GLOBAL_PEERS: dict[str, Callable[[Job], Tally]] = {
    "evosax-cma": vmapped(functools.partial(evosax, "CMA_ES")),
    "evosax-sep": vmapped(functools.partial(evosax, "Sep_CMA_ES")),
    "evosax-de": vmapped(functools.partial(evosax, "DifferentialEvolution")),
    "mutax": mutax_de,
}
LOCAL_PEERS: dict[str, Callable[[Job], Tally]] = {"optax-lbfgs": vmapped(lbfgs)}
