"""`curve_fit` with `groups` and `shared`: one fit of all groups."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import esta_jax as ej
from tests.fitting.tables import LABELS, SIGMA, TRUTHS, X, Y, by_scipy, fit, in_numpy, ringing

NAMES, PLACES = ("height", "rate", "pitch"), np.array([list(TRUTHS).index(v) for v in LABELS])
START = [*np.array(list(TRUTHS.values()))[:, :2].T.ravel(), 4]
BY_NAME = {"lower": 0, "upper": dict(zip(NAMES, [10, 2, 9], strict=True))}
BY_NAME |= {"model": lambda x, p: ringing(x, [p[n] for n in NAMES]), "shared": {"pitch": True}}


def of_all(x, p):
    """The heights, the rates, and then the one pitch."""
    return in_numpy(x, (np.take(p, PLACES), np.take(p, 4 + PLACES), p[8]))


def flat(tree):
    return np.hstack([tree[name] for name in NAMES])


@pytest.fixture(scope="module")
def named():
    return fit(**BY_NAME, sigma=SIGMA, intervals=0.95)


@pytest.mark.quick
def test_it_is_one_fit_whose_shared_leaves_have_no_axis_of_groups(named):
    x, covariance = by_scipy(of_all, X, Y, START, sigma=SIGMA)
    assert named.success and named.fun.shape == named.x["pitch"].shape == ()
    assert named.dof == len(X) - 9 and named.groups.tolist() == list(TRUTHS)
    np.testing.assert_allclose(flat(named.x), x, rtol=1e-6)
    np.testing.assert_allclose(flat(named.stderr), np.diag(covariance) ** 0.5, rtol=1e-4)
    order = np.r_[:4, 8, 4:8]  # JAX sorts the names.
    np.testing.assert_allclose(named.covariance, covariance[np.ix_(order, order)], 1e-3, 1e-10)
    np.testing.assert_allclose(named.r_squared, 1 - np.mean((of_all(X, x) - Y) ** 2) / Y.var())


@pytest.mark.parametrize("place", [2, 8])
def test_at_an_end_of_an_interval_the_refitted_loss_has_risen_by_the_threshold(named, place):
    def held(x, p):
        return of_all(x, np.insert(p, place, flat(named.interval.upper)[place]))

    others, _ = by_scipy(held, X, Y, np.delete(START, place), sigma=SIGMA)
    rise = np.sum(((held(X, others) - Y) / SIGMA) ** 2) - named.fun
    threshold = named.reduced_chi2 * scipy.stats.f.ppf(0.95, 1, named.dof)
    np.testing.assert_allclose(rise, threshold, rtol=1e-3)


def test_one_group_has_its_own_parameters_and_the_shared_ones(named):
    own = named.group("a")
    ratio, errors = named.propagate(lambda p: p["pitch"] / p["rate"])
    np.testing.assert_allclose(
        own.propagate(lambda p: p["pitch"] / p["rate"]), (ratio[2], errors[2])
    )
    assert own.interval.lower["rate"] == named.interval.lower["rate"][2] and own.groups is None


@pytest.mark.parametrize("route", [{}, {"model": in_numpy, "jit": False}], ids=["jax", "numpy"])
def test_an_array_that_is_partly_shared_repeats_those_entries(named, route):
    result = fit(shared=[False, False, True], sigma=SIGMA, **route)
    for own, expected in ((result.x, named.x), (result.stderr, named.stderr)):
        columns = np.broadcast_arrays(*(expected[name] for name in NAMES))
        np.testing.assert_allclose(own, np.column_stack(columns), rtol=1e-5)
    np.testing.assert_allclose(result.propagate(lambda p: p[0, 2] - p[1, 2]), 0, atol=1e-12)


def test_a_saved_fit_keeps_its_groups_and_its_order(named, tmp_path):
    backwards = collections.namedtuple("Backwards", ["rate", "pitch", "height"])
    settings = {"lower": 0, "upper": backwards(2, 9, 10), "shared": backwards(False, True, False)}
    model = lambda x, p: ringing(x, (p.height, p.rate, p.pitch))  # noqa: E731
    fit(model=model, sigma=SIGMA, **settings).save(tmp_path / "fit.npz")
    loaded = ej.Result.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(loaded.covariance, named.covariance, 1e-4, 1e-12)
    np.testing.assert_allclose(flat(loaded.group("a").x), flat(named.group("a").x), rtol=1e-6)


def test_with_everything_shared_it_is_the_fit_without_groups():
    pooled, result = fit(groups=None), fit(shared=True)
    for name in ("x", "stderr", "dof", "aic"):
        np.testing.assert_allclose(getattr(result, name), getattr(pooled, name), rtol=1e-5)


@pytest.mark.thorough
def test_the_axis_of_trials_comes_before_that_of_groups(named):
    result = fit(**BY_NAME, sigma=SIGMA, trials=2)
    assert result.x["rate"].shape == (2, 4) and result.x["pitch"].shape == result.fun.shape == (2,)
    np.testing.assert_allclose(flat(result.best().x), flat(named.x), rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["poisson", "cauchy"])
def test_other_losses_agree_with_the_fit_written_out(loss):
    counts = np.random.default_rng(0).poisson(20 * np.exp(-X / 3) * (1 + PLACES) + 2)
    settings = {"y": counts, "loss": loss, "f_scale": 10, "lower": 0}
    upper = {"height": 200, "rate": 2, "floor": 30}

    def decay(x, p):
        return p["height"] * jnp.exp(-p["rate"] * x) + p["floor"]

    result = fit(model=decay, upper=upper, shared={"rate": True, "floor": True}, **settings)
    upper["height"] = np.full(4, 200)
    model = lambda x, p: decay(x, p | {"height": p["height"][PLACES]})  # noqa: E731
    expected = fit(groups=None, model=model, upper=upper, **settings)
    for name in ("fun", "dof", "aic", "r_squared", "covariance"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-4)


@pytest.mark.thorough
def test_a_frequency_is_found_that_no_group_could_fix_alone():
    """Four rows for three parameters leave each group dozens of nearly exact fits."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    x, heights = rng.uniform(0, 10, 120), rng.normal(size=(2, 30))[:, labels]

    def wave(x, p, xp=jnp):
        return p[0] * xp.cos(p[2] * x) + p[1] * xp.sin(p[2] * x)

    y = wave(x, [*heights, 7.3], np) + 0.1 * rng.normal(size=120)
    result = fit(x, y, labels, wave, [-9, -9, 1], [9, 9, 20], shared=[False, False, True])
    assert abs(result.x[0, 2] - 7.3) < 4 * result.stderr[0, 2] < 0.1 and result.success


@pytest.mark.thorough
def test_every_group_of_many_ends_in_its_own_basin():
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    x, truths = rng.uniform(0, 5, 1000), rng.uniform([2, 0.3, 1], [6, 0.3, 8.5], (40, 3))
    y = in_numpy(x, truths[labels].T) + 0.1 * rng.normal(size=1000)
    result = fit(x, y, labels, shared=[False, True, False])
    assert np.all(np.abs(result.x - truths) < 5 * result.stderr) and result.success


@pytest.mark.thorough
def test_it_works_inside_jit(named):
    settings = BY_NAME | {"xdata": X, "groups": LABELS, "sigma": SIGMA}
    result = jax.jit(lambda y: ej.curve_fit(ydata=y, **settings))(Y)
    np.testing.assert_allclose(flat(result.x), flat(named.x), rtol=1e-6)
    np.testing.assert_allclose(flat(result.stderr), flat(named.stderr), rtol=1e-5)


def test_the_budget_is_that_of_the_whole_fit():
    calls = []

    def counted(x, p):
        calls.append(1)
        return in_numpy(x, p)

    result = fit(model=counted, jit=False, shared=[False, False, True], max_evals=300)
    assert result.status == ej.Status.MAX_EVALS and len(calls) / 4 <= result.nfev <= 300


def test_too_many_parameters_are_refused_at_once():
    x = np.arange(6000.0)
    with pytest.raises(ValueError, match="the limits are 2,000 parameters"):
        fit(x, x, x // 4, shared=[False, False, True])


def test_the_descents_of_a_jax_model_count_and_keep_to_the_budget():
    result = fit(shared=[False, False, True], max_evals=30)
    assert result.status == ej.Status.MAX_EVALS and not result.is_local_minimum
    assert result.nfev + result.ngev <= 30


@pytest.mark.parametrize("pitch", [2.3, 4, 5.1])
def test_exact_data_converge(pitch):
    truths = np.array([[*truth[:2], pitch] for truth in TRUTHS.values()])
    result = fit(y=in_numpy(X, truths[PLACES].T), shared=[False, False, True])
    np.testing.assert_allclose(result.x, truths, rtol=1e-10)
    assert result.success


@pytest.mark.thorough
def test_a_group_whose_rows_are_all_left_out_costs_no_search():
    rows, settings = LABELS != "007", {"shared": [False, False, True]}
    result = fit(y=np.where(rows, Y, np.nan), nan_policy="omit", **settings)
    without = fit(X[rows], Y[rows], LABELS[rows], **settings)
    np.testing.assert_allclose(result.stderr[[0, 2, 3]], without.stderr, rtol=1e-5)
    assert np.isinf(result.stderr[1, :2]).all() and result.nfev < 2 * without.nfev


@pytest.mark.thorough
def test_a_shared_integer_is_the_best_for_all_groups_and_not_for_the_pilot():
    """The 15 steep groups, which the pilot takes, have the level 4. The mean of all is 7."""
    labels, x = np.repeat(np.arange(30), 3), np.tile([-1.0, 0, 1], 30)
    y = np.where(labels < 15, 4 + 5 * x, 10 + x)
    marks = {"shared": [True, False], "integrality": [True, False]}
    result = fit(x, y, labels, lambda x, p: p[0] + p[1] * x, [0, 0], [20, 9], **marks)
    assert np.all(result.x[:, 0] == 7) and result.success
