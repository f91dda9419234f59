"""How long the default solver takes to compile, and how long its first call on a machine takes.

    python -m benchmarks compilation [--against PATH]

Each figure is the seconds of a new process with no cache, without its imports. `--against` names a
checkout of another commit, which is measured in turn with this one.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.harness.arguments import add_subset
from benchmarks.harness.processes import THIS_CHECKOUT, printed_in
from benchmarks.harness.tables import Table

_SETUP = """
import time, jax, jax.numpy as jnp, numpy as np, esta_jax as ej, esta_jax.scipy, scipy.optimize
jax.config.update("jax_enable_x64", True)
box, t = np.full(30, 5.0), np.linspace(0, 4, 50)
curves = 3 * np.exp(-np.linspace(0.5, 2, 64)[:, None] * t) + 1
valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
search = lambda key, **options: ej.minimize(valley, -box, box, key=key, **options)
decay = lambda t, p: p[0] * jnp.exp(-p[1] * t) + p[2]
fit = lambda y: ej.curve_fit(decay, t, y, 0, np.full(3, 10.0))
key, limit = jax.random.key(0), ej.Constraint(jnp.mean, upper=0.5)
descents = lambda key: search(key, trials=30, solver=ej.Auto(searches=["descents"]))
began = time.perf_counter(), time.process_time()
"""
CALLS = {
    "jit": "jax.jit(lambda key: search(key, trials=30)).lower(key).compile()",
    "jit-descents": "jax.jit(descents).lower(key).compile()",
    "jit-fits": "jax.jit(jax.vmap(fit)).lower(curves).compile()",
    "jit-1": "jax.jit(search).lower(key).compile()",
    "jit-constraints": "jax.jit(lambda key: search(key, constraints=limit)).lower(key).compile()",
    "minimize": "search(0).fun.block_until_ready()",
    "minimize-30": "search(0, trials=30).fun.block_until_ready()",
    "constraints": "search(0, constraints=limit).fun.block_until_ready()",
    "curve_fit": "fit(curves[0]).fun.block_until_ready()",
    "scipy": "ej.scipy.state_transition(scipy.optimize.rosen, [(-5, 5)] * 4)",
}


def seconds(call: str, checkout: Path) -> list[float]:
    """By the clock, and of all cores together."""
    elapsed = "print(time.perf_counter() - began[0], time.process_time() - began[1])"
    return printed_in(checkout, f"{_SETUP}{CALLS[call]}\n{elapsed}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_subset(parser, "--calls", CALLS)
    parser.add_argument("--against", type=Path, help="a checkout of another commit")


def run(options: argparse.Namespace) -> None:
    ratios = {"ratio": ".2f", "CPU ratio": ".2f"}
    table = Table({"call": "<15", "seconds": ".1f", "CPU seconds": ".1f"} | ratios)
    for call in options.calls:
        own = seconds(call, THIS_CHECKOUT)
        # The other need not know `searches`, so descents alone are held against its default.
        other = options.against and seconds(call.removesuffix("-descents"), options.against)
        table.row(call, *own, *(np.divide(own, other) if other else (None, None)))
