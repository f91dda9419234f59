"""Runners of the race that call the compiled objective from Python."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.peers.race import Job, Tally


class Stop(Exception):
    """The target, the budget or the time has been reached."""


@functools.cache
def _compiled(fun: Callable[..., jax.Array]) -> tuple[Any, Any, Any]:
    return jax.jit(fun), jax.jit(jax.vmap(fun, (0, None))), jax.jit(jax.grad(fun))


class Meter:
    """The compiled objective for a peer in Python. It ends the peer's run by raising `Stop`."""

    def __init__(self, job: Job, deadline: float) -> None:
        self.job, self.deadline, self.spent, self.lowest = job, deadline, 0, np.inf
        self._value, self._values, self._gradient = _compiled(job.fun)
        self._which = jnp.asarray(job.which)

    def value(self, x: np.ndarray) -> float:
        value = float(np.asarray(self._value(x, self._which)))
        self._count(value, 1)
        return value

    def values(self, points: Any) -> np.ndarray:
        # Padded to a power of two, or a shrinking population would compile again and again.
        padded = np.resize(points, (1 << (len(points) - 1).bit_length(), len(self.job.lower)))
        values = np.asarray(self._values(padded, self._which))[: len(points)]
        self._count(values.min(), len(points))
        return values

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.spent += 1
        return np.asarray(self._gradient(x, self._which))

    def _count(self, lowest: float, evaluations: int) -> None:
        self.spent, self.lowest = self.spent + evaluations, min(self.lowest, lowest)
        out_of_time = time.perf_counter() > self.deadline
        if self.lowest <= self.job.goal or self.spent >= self.job.budget or out_of_time:
            raise Stop


@functools.cache
def _compile_all(fun: Callable[..., jax.Array], n: int) -> None:
    value, values, gradient = _compiled(fun)
    x, which = np.ones(n), jnp.int32(0)
    batches = [values(np.ones((2**power, n)), which) for power in range(2, 12)]
    jax.block_until_ready([value(x, which), gradient(x, which), batches])


def warm_up(job: Job) -> None:
    """Compile every form of the objective that a peer in Python may come to call."""
    _compile_all(job.fun, len(job.lower))


def in_turn(attempt: Callable[[Meter, np.random.Generator], Any]) -> Callable[[Job], Tally]:
    """One trial after another. A peer that gives up early is started again within its budget."""

    def run(job: Job) -> Tally:
        deadline, solved, tried = time.perf_counter() + job.cap, 0, 0
        while tried < job.trials and (not tried or time.perf_counter() < deadline):
            meter, rng = Meter(job, deadline), np.random.default_rng(tried)
            with contextlib.suppress(Stop), np.errstate(all="ignore"):
                while True:
                    attempt(meter, rng)
            solved, tried = solved + int(meter.lowest <= job.goal), tried + 1
        return Tally(solved, tried, int(meter.lowest > job.goal and meter.spent < job.budget))

    return run


def dual_annealing(meter: Meter, rng: np.random.Generator) -> None:
    bounds = scipy.optimize.Bounds(meter.job.lower, meter.job.upper)
    local = {"method": "L-BFGS-B", "jac": meter.gradient, "bounds": bounds}
    # SciPy's default tolerances would end each descent short of the target.
    local["options"] = {"ftol": 1e-15, "gtol": 1e-9}
    scipy.optimize.dual_annealing(meter.value, bounds, minimizer_kwargs=local, rng=rng)


def differential_evolution(meter: Meter, rng: np.random.Generator) -> None:
    bounds = scipy.optimize.Bounds(meter.job.lower, meter.job.upper)
    options = {"vectorized": True, "updating": "deferred", "maxiter": 10**6, "polish": False}
    found = scipy.optimize.differential_evolution(
        lambda x: meter.values(x.T), bounds, rng=rng, **options
    )
    polish = {"jac": meter.gradient, "method": "L-BFGS-B", "tol": 0}
    scipy.optimize.minimize(meter.value, found.x, bounds=bounds, **polish)


def pycma(meter: Meter, rng: np.random.Generator) -> None:
    import cma

    lower, upper = meter.job.lower, meter.job.upper
    options = {"verbose": -9, "seed": int(rng.integers(1, 2**31)), "bounds": [lower[0], upper[0]]}
    cma.fmin2(
        None,
        lambda: rng.uniform(lower, upper),
        (upper[0] - lower[0]) / 4,
        options,
        restarts=9,
        parallel_objective=lambda points: meter.values(np.array(points)).tolist(),
    )


def lshade(meter: Meter, rng: np.random.Generator) -> None:
    import minionpy

    bounds = list(zip(meter.job.lower, meter.job.upper, strict=True))
    settings = {"maxevals": meter.job.budget, "seed": int(rng.integers(1, 2**31))}

    def values(points: list[list[float]]) -> list[float]:
        return meter.values(np.array(points)).tolist()

    try:
        minionpy.LSHADE(values, bounds, **settings, options={"x_tol": 0.0}).optimize()
    except RuntimeError as error:  # How `Stop` comes back through C++.
        raise Stop if str(error).startswith("Stop") else error from None


PEERS: dict[str, Callable[[Job], Tally]] = {
    "dual_annealing": in_turn(dual_annealing),
    "scipy-de": in_turn(differential_evolution),
    "pycma": in_turn(pycma),
    "minionpy": in_turn(lshade),
}
