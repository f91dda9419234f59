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
from benchmarks.problems.in_numpy import on_numpy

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


def beside_lmfit(ours: ej.Result, residuals: Any) -> list[float]:
    import lmfit

    start = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(ours.x.tolist())})
    minimizer = lmfit.Minimizer(lambda p: residuals(np.array(p)), start)
    theirs = minimizer.minimize()
    x, errors = np.array([(one.value, one.stderr) for one in theirs.params.values()]).T
    np.testing.assert_allclose([ours.aic, ours.bic], [theirs.aic, theirs.bic], 1e-6)
    rows = lmfit.conf_interval(minimizer, theirs, sigmas=[LEVEL]).values()
    return gaps(ours, x, errors, np.array([(row[0][1], row[2][1]) for row in rows]) - x[:, None])


def _fit(t: np.ndarray, y: np.ndarray, **options: Any) -> ej.Result:
    box = -BOX[1] * [0, 0, 1], BOX[1]
    return jax.device_get(ej.curve_fit(decay, t, y, *box, intervals=LEVEL, **options))


def of_squares(rng: np.random.Generator) -> list[float]:
    y = on_numpy(decay)(TIMES, TRUTH) + rng.normal(size=TIMES.size)
    return beside_lmfit(_fit(TIMES, y), lambda p: on_numpy(decay)(TIMES, p) - y)


def _three_groups(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    t, groups = np.concatenate([TIMES, TIMES[:30], TIMES[::2]]), np.repeat([0, 1, 2], [40, 30, 20])
    return t, on_numpy(decay)(t, TRUTH) * (1 + groups) + rng.normal(size=t.size), groups


def of_groups(rng: np.random.Generator) -> list[float]:
    t, y, groups = _three_groups(rng)
    ours = _fit(t, y, groups=groups)

    def of_group(label: int) -> list[float]:
        rows = groups == label
        return beside_lmfit(ours.group(label), lambda p: on_numpy(decay)(t[rows], p) - y[rows])

    return np.max(list(map(of_group, ours.groups)), 0)


def of_one_rate(rng: np.random.Generator) -> list[float]:
    t, y, groups = _three_groups(rng)
    ours = _fit(t, y, groups=groups, shared=[False, True, False])

    def distinct(table: np.ndarray) -> np.ndarray:
        return np.hstack([table[:, 0], table[:, 2], table[0, 1]])

    x, stderr, interval = distinct(ours.x), distinct(ours.stderr), ours.interval.mapped(distinct)
    return beside_lmfit(
        ours.replace(x=x, stderr=stderr, interval=interval),
        lambda p: on_numpy(decay)(t, (p[groups], p[6], p[3 + groups])) - y,
    )


def on_peers() -> bool:
    table = Table({"fit, and peer": "<32", "values": ".2%", "errors": ".2%", "intervals": ".2%"})
    named = {"Poisson decay, iminuit": of_counts, "unbinned peak, iminuit": of_events}
    worst = 0.0
    named |= {"least squares, lmfit": of_squares, "three groups, lmfit": of_groups}
    for name, compare in (named | {"with a shared rate, lmfit": of_one_rate}).items():
        largest = np.max([compare(np.random.default_rng(seed)) for seed in range(5)], 0)
        table.row(name, *largest)
        worst = max(worst, *largest)
    return holds(f"The largest gap over 5 data sets each is {worst:.2%}", worst <= 0.003)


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
