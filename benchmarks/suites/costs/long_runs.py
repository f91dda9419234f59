"""What a long run survives, and what watching and saving it cost.

    python -m benchmarks long_runs kills cost memory interrupt

It takes about 20 minutes, and needs Linux.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.timing import seconds

KILLS = 20


def solve(max_evals: float, **options: Any) -> ej.Result:
    """Eight trials that never stop by themselves, and keep improving for long."""
    problem = ej.problems.get("rosenbrock", 300)
    options |= {"solver": ej.ESTA(tol=None), "trials": 8, "max_evals": int(max_evals)}
    with contextlib.redirect_stderr(io.StringIO()):
        return ej.minimize(problem.fun, problem.lower, problem.upper, **options)


def budget_for(duration: float) -> int:
    solve(1)
    return int(2e5 * duration / seconds(lambda: solve(2e5)))


def _to_be_killed(budget: int, folder: Path, ready: Any) -> None:
    use_float64()
    jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    ready.set()
    solve(budget, checkpoint=folder / "run.npz").save(folder / "result.npz")


def kills(folder: Path) -> bool:
    budget, rng, context = (
        budget_for(40),
        np.random.default_rng(0),
        multiprocessing.get_context("spawn"),
    )
    unbroken, killed, progress = solve(budget), 0, set()
    for attempt in range(KILLS + 1):
        ready = context.Event()
        process = context.Process(target=_to_be_killed, args=(budget, folder, ready))
        process.start()
        ready.wait()
        process.join(rng.uniform(0, 6) if attempt < KILLS else None)
        process.kill()
        process.join()
        killed += process.exitcode == -signal.SIGKILL
        with contextlib.suppress(FileNotFoundError), np.load(folder / "run.npz") as saved:
            progress.add(int(saved["trial.nfev"].sum()))
    pairs = zip(
        *map(jax.tree.leaves, (unbroken, ej.Result.load(folder / "result.npz"))), strict=True
    )
    same = all(np.asarray(one).tobytes() == other.tobytes() for one, other in pairs)
    print(f"Killed {killed} times, with {len(progress)} different checkpoints on the way.")
    return holds("The result equals the unbroken run's, bit for bit", same)


def cost(folder: Path) -> None:
    budget = budget_for(60)
    plain = seconds(lambda: solve(budget))
    watched = seconds(lambda: solve(budget, progress=True, checkpoint=folder / "run.npz"))
    print(f"Plain {plain:.1f} s, watched and saved {watched:.1f} s: {watched / plain - 1:+.1%}")


def memory(folder: Path) -> None:
    sizes: list[float] = []

    def note(_result: ej.Result) -> None:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        sizes.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)

    solve(1e15, progress=True, checkpoint=folder / "run.npz", callback=note, max_time=600)
    print("MiB in each minute:", *(f"{part.max():.1f}" for part in np.array_split(sizes, 10)))


def _cheap(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2)


def _costly(x: jax.Array) -> jax.Array:
    return _cheap(x) + 1e-9 * jnp.sum(jax.lax.fori_loop(0, 4000, lambda _, y: jnp.sin(y + x), x))


def _latency(search: Callable[[], Any], delay: float) -> float:
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
    began = time.perf_counter()
    with contextlib.suppress(ej.Interrupted):
        search()
    return time.perf_counter() - began - delay


def interrupt(_folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for solver in (ej.ESTA(tol=None), ej.Auto(tol=None)):
        for fun, trials in ((_cheap, 30), (_costly, 1)):

            def search(max_evals: float = 1e15, fun: Any = fun, **options: Any) -> ej.Result:
                return ej.minimize(fun, np.full(30, -5.0), 5, max_evals=max_evals, **options)

            options = {"solver": solver, "trials": trials, "fun": fun}
            search(1, **options)
            each = 0.5 / int(search(max_time=0.5, **options).nfev.sum())
            worst = max(_latency(lambda o=options: search(**o), delay) for delay in (0.3, 1, 2.2))
            name = type(solver).__name__
            print(
                f"{name}, {trials} trials, {each:.1e} s a value: Ctrl-C takes up to {worst:.2f} s"
            )


PARTS = {part.__name__: part for part in (kills, cost, memory, interrupt)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    outcomes = []
    for name in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            outcomes.append(PARTS[name](Path(scratch)))
    return False not in outcomes
