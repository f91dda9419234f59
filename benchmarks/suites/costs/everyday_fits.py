"""Everyday fits beside SciPy: a yield curve, a volatility surface, a drug's kinetics and plates.

    python -m benchmarks everyday_fits yields surface kinetics growth sharing [--against PATH]

Times are CPU seconds. A first call is one in a new process, with the solver's programs in the
cache, and with the model's compilation but no imports.
A fit is right if its misfit is within 0.1% of the lowest
that any method here has found. `--against` also times a Python loop with another checkout.
"""

import argparse
import functools
import importlib
import inspect
import itertools
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

import esta_jax as ej
from benchmarks.harness.arguments import add_shared
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.processes import THIS_CHECKOUT, afresh, printed_in
from benchmarks.harness.timing import timed
from benchmarks.problems import everyday
from benchmarks.problems.in_numpy import on_numpy

RIGHT, DAYS, IN_LOOP = 1.001, 250, 25


def cpu(call: Callable[[], Any]) -> tuple[Any, float]:
    return timed(lambda: jax.device_get(call()), time.process_time)


def after_imports(measure: Callable[..., Any], *args: Any) -> Any:
    importlib.import_module(ej.curve_fit.__module__)
    return measure(*args)


def with_filled_cache(measure: Callable[..., Any], *args: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        afresh(measure, *args, cache=folder)
        return afresh(after_imports, measure, *args, cache=folder)


def all_days(seed: int, patience: float = 1) -> tuple[np.ndarray, float]:
    (x, y, days), solver = everyday.yields(DAYS, seed), ej.Auto(patience=patience)
    model, box = everyday.svensson, everyday.YIELD_BOX
    return cpu(lambda: ej.curve_fit(model, x, y, *box, groups=days, solver=solver, key=seed).fun)


def days_by_grid(seed: int, shares_grid: bool = True) -> np.ndarray:
    """A linear solve on a grid of the two times, and then a local fit from the best three.

    Days that have the same maturities can share the factorizations of the grid.
    """
    curve, (lower, upper), t = on_numpy(everyday.svensson), everyday.YIELD_BOX, everyday.MATURITIES
    taus = np.array(list(itertools.permutations(np.geomspace(lower[4], upper[4], 30), 2)))

    def factored() -> tuple[np.ndarray, np.ndarray]:
        units = np.eye(4)[..., None, None]
        columns = np.stack([curve(t, [*unit, *taus.T[..., None]]) for unit in units], -1)
        return columns, np.linalg.pinv(columns)

    grid = functools.cache(factored) if shares_grid else factored

    def of_day(y: np.ndarray) -> float:
        columns, inverses = grid()
        betas = np.clip(inverses @ y, lower[:4], upper[:4])
        misfits = np.sum((np.einsum("gij,gj->gi", columns, betas) - y) ** 2, 1)
        starts = np.hstack([betas, taus])[np.argsort(misfits)[:3]].clip(lower, upper)
        ends = [least_squares(lambda p: curve(t, p) - y, p, bounds=(lower, upper)) for p in starts]
        return 2 * min(end.cost for end in ends)

    return np.array(list(map(of_day, everyday.yields(DAYS, seed).y.reshape(DAYS, -1))))


def seconds_in_loop(checkout: Path, seed: int) -> float:
    """For one day, once compiled. The other checkout may lack the problem."""
    days = everyday.yields(DAYS, seed).y.reshape(DAYS, -1)[:: DAYS // IN_LOOP].tolist()
    box = np.array(everyday.YIELD_BOX).tolist()
    program = f"""
from __future__ import annotations
import time, jax, jax.numpy as jnp, esta_jax as ej
jax.config.update("jax_enable_x64", True)
{inspect.getsource(everyday.loadings)}
{inspect.getsource(everyday.svensson)}
def fit(y): return float(ej.curve_fit(svensson, {everyday.MATURITIES.tolist()}, y, *{box}).fun)
fit({days[0]})
began = time.process_time()
for y in {days}: fit(y)
print((time.process_time() - began) / {len(days)})
"""
    return printed_in(checkout, program)[0]


def on_yields(options: argparse.Namespace) -> bool:
    own, seconds = with_filled_cache(all_days, options.seed)
    peers, peer_seconds = cpu(lambda: days_by_grid(options.seed, shares_grid=False))
    _, with_one_grid = cpu(lambda: days_by_grid(options.seed))
    lowest = np.min([own, peers, all_days(options.seed, patience=5)[0]], 0)
    right, peer_right = (np.sum(found <= RIGHT * lowest) for found in (own, peers))
    claim = f"{DAYS} days: {right} right in {seconds:.1f} s; the peer {peer_right} in "
    passed = holds(f"{claim}{peer_seconds:.1f} s", right >= DAYS - 2 and seconds <= peer_seconds)
    passed &= holds(
        f"With one grid for all it takes {with_one_grid:.1f} s", seconds <= with_one_grid
    )
    in_loop = seconds_in_loop(THIS_CHECKOUT, options.seed)
    print(f"A Python loop takes {1000 * in_loop:.0f} ms for a day.")
    if options.against:
        share = in_loop / seconds_in_loop(options.against, options.seed)
        passed &= holds(f"That is {share:.2f} of the other checkout's time", share <= 1 / 3)
    return passed


def two_surfaces(seed: int) -> list[tuple[float, float]]:
    def fit(x: np.ndarray, y: np.ndarray, vega: np.ndarray) -> Any:
        return ej.curve_fit(everyday.heston, x, y, *everyday.SURFACE_BOX, sigma=vega).fun

    return [cpu(lambda one=one: fit(*everyday.surface(one))) for one in (seed, seed + 1)]


def plain_compilation(seed: int) -> float:
    """Of the residuals and their Jacobian, as one program."""
    x, y, vega = everyday.surface(seed)

    def residuals(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return ((everyday.heston(x, p) - y) / vega,) * 2

    program = jax.jit(jax.jacfwd(residuals, has_aux=True))
    return timed(lambda: program.lower(everyday.SURFACE_BOX[1]).compile(), time.process_time)[1]


def surface_by_starts(seed: int) -> float:
    (x, y, vega), prices = everyday.surface(seed), on_numpy(everyday.heston)
    starts = np.random.default_rng(seed).uniform(*everyday.SURFACE_BOX, (10, 5))
    settings = {"bounds": everyday.SURFACE_BOX}
    ends = [least_squares(lambda p: (prices(x, p) - y) / vega, p, **settings) for p in starts]
    return 2 * min(end.cost for end in ends)


def on_surface(options: argparse.Namespace) -> bool:
    (_, first), (found, later) = with_filled_cache(two_surfaces, options.seed)
    plain = afresh(plain_compilation, options.seed)
    peer, peer_seconds = cpu(lambda: surface_by_starts(options.seed + 1))
    claim = f"The first surface takes {first:.2f} s, and a plain compilation {plain:.2f} s"
    return holds(claim, first <= 1.5 * plain) & holds(
        f"A later one takes {later:.2f} s, and the peer {peer_seconds:.2f} s",
        later <= peer_seconds and found <= RIGHT * peer,
    )


def on_kinetics(options: argparse.Namespace) -> bool:
    model, t, y = everyday.two_compartments, everyday.HOURS, everyday.concentrations(options.seed)
    goal = RIGHT * 2 * least_squares(lambda z: model(t, np.exp(z)) - y, np.log(everyday.DRUG)).cost

    def calls(log: bool) -> np.ndarray:
        settings = {"jit": False, "trials": 20, "key": options.seed, "max_evals": 6000, "log": log}
        curve = ej.curve_fit(model, t, y, *everyday.DRUG_BOX, target=goal, **settings).history
        return np.min(np.where(curve.fun <= goal, curve.evals, np.inf), 1)

    raw, in_logs = calls(False), calls(True)
    claim = f"The minimum takes a median of {np.median(raw):.0f} calls and at most {raw.max():.0f}"
    passed = np.median(raw) <= 2 * np.median(in_logs) and raw.max() < np.inf
    return holds(f"{claim}; with log=, a median of {np.median(in_logs):.0f}", passed)


def of_plate(compounds: int, seed: int, **options: Any) -> ej.Result:
    x, y, labels = everyday.plate(compounds, seed)
    return ej.curve_fit(everyday.response, x, y, *everyday.PLATE_BOX, groups=labels, **options)


def with_one_slope(seed: int) -> tuple[float, float, float, float]:
    """Its misfit, the lowest of separate fits near its slope, its seconds and its gigabytes."""
    fit, seconds = cpu(lambda: of_plate(100, seed, shared={"slope": True}))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # The groups alone, with the slope fixed at that of the fit and at either side of it.
    x, y, labels = everyday.plate(100, seed)
    slopes = fit.x["slope"] + fit.stderr["slope"] * np.array([-1, 0, 1])
    boxes = [[side | {"slope": slope} for side in everyday.PLATE_BOX] for slope in slopes]
    apart = [ej.curve_fit(everyday.response, x, y, *box, groups=labels, key=1) for box in boxes]
    return fit.fun, min(float(np.sum(one.fun)) for one in apart), seconds, peak


def on_growth(options: argparse.Namespace) -> bool:
    times = []
    for compounds in (1000, 10_000):
        of_plate(compounds, options.seed, max_evals=1)
        times.append(cpu(lambda count=compounds: of_plate(count, options.seed))[1])
    claim = f"1,000 and 10,000 compounds take {times[0]:.0f} and {times[1]:.0f} s"
    return holds(claim, times[1] <= 11 * times[0])


def on_sharing(options: argparse.Namespace) -> bool:
    found, lowest, seconds, peak = afresh(with_one_slope, options.seed)
    claim = f"100 compounds with one slope: {found:.7g} against {lowest:.7g}, with no cache in"
    passed = found <= RIGHT * lowest and seconds <= 60 and peak <= 2
    return holds(f"{claim} {seconds:.0f} s and {peak:.1f} GB", passed)


PARTS = {
    "yields": on_yields,
    "surface": on_surface,
    "kinetics": on_kinetics,
    "growth": on_growth,
    "sharing": on_sharing,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--against", type=Path, metavar="PATH", help="another checkout")
    add_shared(parser, seed=0)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts = [PARTS[name](options) for name in options.parts]
    return all(verdicts)
