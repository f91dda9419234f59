"""Errors and profile intervals beside iminuit's and lmfit's, and how often they cover the truth.

    python -m benchmarks intervals peers coverage

The peers start at our answer, so that both describe the same minimum. A gap in an end of an
interval is a share of that end's distance from the answer, and one in a value a share of its error.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import esta_jax as ej
from benchmarks.harness.bars import holds
from benchmarks.harness.machine import use_float64
from benchmarks.harness.tables import Table

LEVEL, TIMES = 0.95, np.linspace(0, 10, 40)
TRUTH, BOX = np.array([12, 0.6, 1.0]), (np.zeros(3), np.array([1e3, 10, 100]))


def decay(t: Any, p: Any) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def gaps(ours: ej.Result, x: Any, errors: Any, ends: Any) -> list[float]:
    own = np.column_stack([ours.interval.lower, ours.interval.upper]) - ours.x[:, None]
    shares = (x - ours.x) / errors, ours.stderr / errors - 1, own / ends - 1
    return [float(np.max(np.abs(share))) for share in shares]


def beside_iminuit(ours: ej.Result, loglike: Any, box: Any) -> list[float]:
    import iminuit

    minuit = iminuit.Minuit(jax.jit(lambda p: -loglike(p)), np.array(ours.x))
    minuit.errordef, minuit.strategy, minuit.tol = 0.5, 2, 1e-4
    minuit.limits = list(zip(*box, strict=True))
    minuit.migrad().hesse().minos(cl=LEVEL)
    ends = [(one.lower, one.upper) for one in minuit.merrors.values()]
    return gaps(ours, np.array(minuit.values), np.array(minuit.errors), np.array(ends))


def of_counts(rng: np.random.Generator) -> list[float]:
    counts = rng.poisson(2 * decay(TIMES, TRUTH))
    ours = ej.curve_fit(decay, TIMES, counts, *BOX, loss="poisson", intervals=LEVEL)
    return beside_iminuit(
        ours, lambda p: jax.scipy.stats.poisson.logpmf(counts, decay(TIMES, p)).sum(), BOX
    )


def _mixture(p: Any, events: Any) -> jax.Array:
    return jnp.log(p[0] * jax.scipy.stats.norm.pdf(events, p[1], p[2]) + (1 - p[0]) / 10).sum()


def of_events(rng: np.random.Generator) -> list[float]:
    events, box = (
        np.append(rng.normal(4, 0.5, 60), rng.uniform(0, 10, 90)),
        ([0, 0, 0.1], [1, 10, 3]),
    )
    ours = ej.max_likelihood(_mixture, *box, args=(events,), intervals=LEVEL)
    return beside_iminuit(ours, lambda p: _mixture(p, events), box)


def of_squares(rng: np.random.Generator) -> list[float]:
    import lmfit

    y = np.asarray(decay(TIMES, TRUTH)) + rng.normal(size=TIMES.size)
    ours = ej.curve_fit(decay, TIMES, y, -BOX[1] * [0, 0, 1], BOX[1], intervals=LEVEL)
    start = lmfit.create_params(**dict(zip("abc", ours.x.tolist(), strict=True)))
    minimizer = lmfit.Minimizer(lambda p: p["a"] * np.exp(-p["b"] * TIMES) + p["c"] - y, start)
    theirs = minimizer.minimize()
    x, errors = np.array([(one.value, one.stderr) for one in theirs.params.values()]).T
    rows = lmfit.conf_interval(minimizer, theirs, sigmas=[LEVEL]).values()
    return gaps(ours, x, errors, np.array([(row[0][1], row[2][1]) for row in rows]) - x[:, None])


def on_peers() -> bool:
    table = Table({"fit, and peer": "<32", "values": ".2%", "errors": ".2%", "intervals": ".2%"})
    named = {"Poisson decay, iminuit": of_counts, "unbinned peak, iminuit": of_events}
    worst = 0.0
    for name, compare in (named | {"least squares, lmfit": of_squares}).items():
        largest = np.max([compare(np.random.default_rng(seed)) for seed in range(5)], 0)
        table.row(name, *largest)
        worst = max(worst, *largest)
    return holds(f"The largest gap over 5 data sets each is {worst:.2%}", worst <= 0.01)


def on_coverage() -> bool:
    """The data sets share one compilation, so they need no `vmap`."""
    counts = np.random.default_rng(0).poisson(decay(TIMES, TRUTH), (1000, TIMES.size))
    by_profile, by_error = [], []
    for y in counts:
        fit = jax.device_get(ej.curve_fit(decay, TIMES, y, *BOX, loss="poisson", intervals=LEVEL))
        by_profile.append((fit.interval.lower <= TRUTH) & (fit.interval.upper >= TRUTH))
        by_error.append(np.abs(fit.x - TRUTH) <= scipy.stats.norm.ppf(0.975) * fit.stderr)
    shares = np.mean(by_profile, 0)
    claim = f"95% intervals cover the truth in {shares}, and 1.96 errors in {np.mean(by_error, 0)}"
    return holds(claim, np.all(np.abs(shares - LEVEL) <= 0.02))


PARTS = {"peers": on_peers, "coverage": on_coverage}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="+", choices=PARTS)


def run(options: argparse.Namespace) -> bool:
    use_float64()
    verdicts = [PARTS[name]() for name in options.parts]
    return all(verdicts)
