"""Seeded fits of a stretched exponential, against errors and profiles that SciPy finds by itself.

Only the data are drawn, and never a shape, so that the draws share their programs.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

import esta_jax as ej

ROWS, PLANE, GRID = 40, np.array([1.0, 5, 20]), np.array([0, 0.7, 4.0])
KINDS = ("scatter", "known noise", "poisson", "likelihood")
OBSTACLES = ("none", "bound", "wall", "equality")


def curve(x, p, xp=np):
    return p[0] * xp.exp(-((x / p[1]) ** p[2]))


def walled(xp):
    def model(x, p, wall):
        return xp.where(p[2] > wall, np.nan, curve(x, p, xp))

    def loglike(p, wall, x, y, sigma):
        with np.errstate(all="ignore"):
            return -xp.sum(((model(x, p, wall) - y) / sigma) ** 2) / 2

    return model, loglike


FUNCTIONS = {True: walled(jnp), False: walled(np)}


def on_plane(p, *_args):
    return (p * PLANE.astype(p.dtype)).sum()


class Draw(NamedTuple):
    """`sigma` is infinite on the masked rows. `cap` is the exponent's bound or wall."""

    kind: str
    obstacle: str
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cap: float
    level: float

    def residuals(self, p):
        """Their sum of squares is twice the negative log-likelihood, but for a constant."""
        kept = np.isfinite(self.sigma)
        mean, y = curve(self.x, p)[kept], self.y[kept]
        if self.kind != "poisson":
            return (mean - y) / self.sigma[kept]
        return np.sign(mean - y) * np.sqrt(2 * np.abs(scipy.special.kl_div(y, mean + 1e-300)))

    def squares(self, p):
        return np.sum(self.residuals(p) ** 2)

    def lowest(self, start, held=None):
        """With the parameter `held` as it is in `start`."""
        free = np.arange(3) != held
        lower, upper = self.lower[free], np.minimum(self.upper, [np.inf, np.inf, self.cap])[free]

        def whole(rest):
            p = np.array(start, float)
            p[free] = rest
            if self.obstacle == "equality":
                p[0] = self.level - PLANE[1:] @ p[1:]
            return p

        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        first = np.clip(np.array(start)[free], lower, upper)
        found = scipy.optimize.least_squares(
            lambda rest: self.residuals(whole(rest)), first, "3-point", (lower, upper), **tight
        )
        return whole(found.x)


def drawn(seed, kind, obstacle, dtype):
    """The draw, and its minimum. An obstacle always holds that."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([30, 1, 0.5], [90, 3, 1.8])
    x = np.sort(rng.uniform(0, 5, ROWS)) * (np.arange(ROWS) >= rng.integers(1, 3))
    sigma = rng.uniform(1, 4, ROWS)
    y = curve(x, truth) + sigma * rng.normal(size=ROWS)
    y = rng.poisson(curve(x, truth)).astype(float) if kind == "poisson" else y
    sigma[1:][rng.random(ROWS - 1) < rng.choice([0, 0.3, 0.6])] = np.inf
    x, y, sigma = (a.astype(dtype).astype(float) for a in (x, y, sigma))
    lower, upper = np.array([0, 0.01, 0.1]), np.array([200.0, 10, 4])
    upper[:2] *= rng.choice([1, 1e3])
    draw = Draw(kind, "none", x, y, sigma, lower, upper, np.inf, np.nan)
    free = draw.lowest(truth)
    push = 10 ** rng.uniform(-4 if obstacle == "bound" and dtype == np.float64 else -2, -1)
    cap = float(dtype(free[2] * (1 - push))) if obstacle in ("bound", "wall") else np.inf
    draw = draw._replace(obstacle=obstacle, cap=cap, level=PLANE @ truth)
    return draw, draw.lowest(free)


def fitted(draw, key, dtype, route):
    model, loglike = FUNCTIONS[route != "python"]
    upper = np.minimum(draw.upper, [np.inf, np.inf, draw.cap if draw.obstacle == "bound" else 9])
    box = draw.lower.astype(dtype), upper.astype(dtype)
    options = {"key": key, "jit": route != "python", "intervals": 0.95}
    if draw.obstacle == "equality":
        options |= {"intervals": None, "constraints": ej.Constraint(on_plane, *[draw.level] * 2)}

    def solve(wall, x, y, sigma):
        if draw.kind == "likelihood":
            return ej.max_likelihood(loglike, *box, args=(wall, x, y, sigma), **options)
        if draw.kind == "poisson":
            y = (jnp if route == "inside jit" else np).where(sigma < np.inf, y, np.nan)
            noise = {"loss": "poisson", "nan_policy": "omit"}
        else:
            noise = {"sigma": sigma, "absolute_sigma": draw.kind == "known noise"}
        return ej.curve_fit(model, x, y, *box, args=(wall,), **noise, **options)

    wall = draw.cap if draw.obstacle == "wall" else np.inf
    arrays = [np.asarray(a, dtype) for a in (wall, draw.x, draw.y, draw.sigma)]
    return jax.device_get((jax.jit(solve) if route == "inside jit" else solve)(*arrays))


def slopes(fun, p, share=1e-5):
    return np.array([(fun(p + h) - fun(p - h)) / (2 * h.sum()) for h in np.diag(share * p)]).T


def check(seed, kind, obstacle, dtype, route):
    draw, best = drawn(seed, kind, obstacle, dtype)
    result, tol = fitted(draw, seed, dtype, route), 2e-3 if dtype == np.float64 else 0.03
    is_capped = obstacle in ("bound", "wall")

    normal = {"none": np.zeros(3), "equality": PLANE}.get(obstacle, np.eye(3)[2])
    basis = scipy.linalg.null_space(normal[None])
    dof = np.isfinite(draw.sigma).sum() - basis.shape[1]
    variance = draw.squares(best) / dof if kind == "scatter" else 1
    curvature = slopes(draw.residuals, best).T @ slopes(draw.residuals, best)
    if kind in ("poisson", "likelihood"):
        curvature = slopes(lambda p: slopes(draw.squares, p), best, 1e-4) / 2
    covariance = variance * basis @ np.linalg.inv(basis.T @ curvature @ basis) @ basis.T
    stderr = np.where(is_capped & (np.arange(3) == 2), np.nan, np.sqrt(np.diag(covariance)))
    assert result.x.dtype == dtype and result.dof == (None if kind == "likelihood" else dof)
    np.testing.assert_allclose(result.stderr, stderr, tol)
    assert not is_capped or {"bound": "on its bound", "wall": "at a wall"}[obstacle] in str(result)

    gradients = slopes(lambda p: curve(GRID, p), best)
    xp = np if route == "python" else jnp
    band = result.propagate(lambda p: curve(GRID, p, xp))[1]
    np.testing.assert_allclose(band, np.sqrt(np.diag(gradients @ covariance @ gradients.T)), tol)
    if obstacle == "equality":
        assert result.propagate(on_plane)[1] < 1e-4 * stderr[0]
        return

    f_or_chi2 = scipy.stats.f(1, dof) if kind == "scatter" else scipy.stats.chi2(1)
    threshold = variance * f_or_chi2.ppf(0.95)
    for axis, way in itertools.product(range(3), (-1, 1)):

        def excess(place, axis=axis):
            point = draw.lowest(np.where(np.arange(3) == axis, place, best), axis)
            return draw.squares(point) - draw.squares(best) - threshold

        last = draw.lower[axis] if way < 0 else [*draw.upper[:2], min(draw.cap, 4)][axis]
        places = np.clip(best[axis] * 1.3 ** (way * np.arange(1, 40)), *sorted([best[axis], last]))
        beyond = next((place for place in places if excess(place) > 0), None)
        end = (
            last if beyond is None else scipy.optimize.brentq(excess, best[axis], beyond, xtol=1e-6)
        )
        found = (result.interval.lower if way < 0 else result.interval.upper)[axis]
        assert found == pytest.approx(end, abs=tol * abs(end - best[axis]) + tol / 100)


@pytest.mark.parametrize(
    ("seed", "kind", "obstacle", "route"),
    [
        (0, "scatter", "bound", "plain"),
        (1, "scatter", "wall", "plain"),
        (3, "likelihood", "wall", "plain"),
        (4, "known noise", "bound", "python"),
    ],
)
def test_some_draws(seed, kind, obstacle, route):
    check(seed, kind, obstacle, np.float64, route)


@pytest.mark.thorough
@pytest.mark.parametrize("obstacle", OBSTACLES[:3])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "route"), [(np.float64, "plain"), (np.float32, "plain"), (np.float64, "python")]
)
def test_every_kind_of_fit_and_obstacle(dtype, route, kind, obstacle):
    seed = 10 + 4 * KINDS.index(kind) + OBSTACLES.index(obstacle)
    check(
        seed + 100 * (route == "python") + 200 * (dtype == np.float32), kind, obstacle, dtype, route
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("route", "kind"), [("plain", "scatter"), ("plain", "poisson"), ("python", "known noise")]
)
def test_an_equality(route, kind):
    check(50 + KINDS.index(kind), kind, "equality", np.float64, route)


@pytest.mark.thorough
def test_inside_jit_and_without_float64(float32):
    check(60, "poisson", "bound", np.float32, "inside jit")
