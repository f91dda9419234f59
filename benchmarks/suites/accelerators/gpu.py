"""Whether every solver compiles for a Tesla T4, by XLA's CUDA compiler and without a GPU.

    PYTHONPATH=../cuda JAX_PLATFORMS=cpu python -m benchmarks gpu [esta cma-es]

Each program is 30 trials of Rosenbrock's function at n = 30 inside `jit`: with and without
constraints, in float32 and float64. Nothing runs, so the seconds are the compiler's. Exits with
status 1 if a program fails to compile, and says how to install the compiler if it is missing.
"""

import argparse
import functools
import itertools
import time
import traceback
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness import cuda
from benchmarks.harness.arguments import UsageError
from benchmarks.harness.bars import holds, verdict
from benchmarks.harness.tables import Table
from benchmarks.harness.timing import timed
from esta_jax.xla.placement import alone_on

DIM, TRIALS = 30, 30
# From the package's exports, so that no new solver is left out.
SOLVERS = {
    name.lower(): export
    for name in ej.__all__
    if isinstance(export := getattr(ej, name), type) and ej.Solver in export.__mro__[1:]
}
# An inequality and an equality, which the minimum (2, ..., n + 1) meets.
CONSTRAINTS = (
    ej.Constraint(jnp.mean, -np.inf, DIM),
    ej.Constraint(lambda x: x[1] - x[0], 1, 1),
)


def compile_for(device: Any, solver: ej.Solver, constrained: bool) -> str:
    """The optimized program, as text."""
    problem = ej.problems.get("rosenbrock", DIM)
    options = {
        "solver": solver,
        "trials": TRIALS,
        "constraints": CONSTRAINTS if constrained else (),
    }

    def search(key: jax.Array) -> ej.Result:
        return ej.minimize(problem.fun, problem.lower, problem.upper, key=key, **options)

    placement = alone_on(device)
    # Inside a trace, the library asks the default backend which device to plan for.
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        lowered = jax.jit(search).lower(jax.ShapeDtypeStruct((2,), np.uint32, sharding=placement))
    return lowered.compile().as_text()


def check(table: Table, device: Any, name: str, constrained: bool, precision: str) -> bool:
    """Compile one program, print its row, and say whether it passed."""
    jax.config.update("jax_enable_x64", precision == "float64")
    label = name, "yes" if constrained else "no", precision
    compiling = functools.partial(compile_for, device, SOLVERS[name](), constrained)
    try:
        hlo, elapsed = timed(compiling, time.process_time)
    except Exception:  # Whatever it is, the other programs are still to be tried.
        traceback.print_exc()
        table.row(*label, verdict(False), None, None, None)
        return False
    launches = ", ".join(map(str, cuda.launches_per_turn(hlo)))
    table.row(*label, verdict(True), elapsed, hlo.count(" conditional("), launches)
    return True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "solvers",
        nargs="*",
        type=lambda name: name.lower().replace("-", ""),
        help=f"some of {', '.join(SOLVERS)} (default: all)",
    )


def run(options: argparse.Namespace) -> bool:
    if unknown := [name for name in options.solvers if name not in SOLVERS]:
        raise UsageError(f"{unknown[0]!r} is none of {', '.join(SOLVERS)}")
    device = cuda.absent_t4()
    jax.config.update("jax_enable_compilation_cache", False)
    table = Table(
        {"solver": "<", "constraints": "<", "precision": "<", "compiles": "<"}
        | {"CPU s": ".1f", "branches": "", "launches in a turn of each loop": "<"}
    )
    programs = itertools.product(options.solvers or SOLVERS, (False, True), ("float32", "float64"))
    outcomes = [check(table, device, *program) for program in programs]
    return holds(f"\n{sum(outcomes)} of {len(outcomes)} programs compile for a T4", all(outcomes))
