"""A table of ringing curves in groups of different lengths, and SciPy's fits of it."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import esta_jax as ej

LOWER, UPPER = np.zeros(3), np.array([10.0, 2, 9])
TRUTHS = {"b": [3, 0.2, 4], "007": [5, 0.4, 4], "a": [2, 0.1, 4], "short": [4, 0.3, 4]}
LENGTHS = [40, 31, 24, 15]


def ringing(x, p, xp=jnp):
    return p[0] * xp.exp(-p[1] * x) * xp.cos(p[2] * x)


def in_numpy(x, p):
    return ringing(x, p, np)


def _table():
    """The groups begin in the order of `TRUTHS`, and their other rows are shuffled."""
    rng, labels = np.random.default_rng(0), np.repeat(list(TRUTHS), np.subtract(LENGTHS, 1))
    labels = np.append(list(TRUTHS), rng.permutation(labels))
    x, sigma = rng.uniform(0, 5, len(labels)), rng.uniform(0.05, 0.2, len(labels))
    clean = in_numpy(x, np.array([TRUTHS[label] for label in labels]).T)
    return x, clean + sigma * rng.normal(size=len(x)), sigma, labels


X, Y, SIGMA, LABELS = _table()


def fit(x=X, y=Y, groups=LABELS, model=ringing, lower=LOWER, upper=UPPER, **options):
    return jax.device_get(ej.curve_fit(model, x, y, lower, upper, groups=groups, **options))


def by_scipy(model, x, y, start, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    return scipy.optimize.curve_fit(lambda x, *p: model(x, p), x, y, start, **tight, **options)
