"""`curve_fit` with `groups` and nothing shared: each group is a fit of its own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import esta_jax as ej
from tests.fitting.tables import (
    LABELS,
    LENGTHS,
    LOWER,
    SIGMA,
    TRUTHS,
    UPPER,
    X,
    Y,
    by_scipy,
    fit,
    in_numpy,
    ringing,
)

NUMPY = {"model": in_numpy, "jit": False}


@pytest.fixture(scope="module")
def plain():
    return fit()


def assert_like_scipy(result, model=in_numpy, y=Y, sigma=None, **options):
    for place, (label, truth) in enumerate(TRUTHS.items()):
        rows = (label == LABELS) & ~np.isnan(y)
        own = None if sigma is None else sigma[np.ix_(*[rows] * sigma.ndim)]
        x, covariance = by_scipy(model, X[rows], y[rows], truth, sigma=own, **options)
        np.testing.assert_allclose(result.x[place], x, rtol=1e-5)
        np.testing.assert_allclose(result.stderr[place], np.diag(covariance) ** 0.5, rtol=1e-4)
        assert result.dof[place] == rows.sum() - 3 and result.success[place]


@pytest.mark.quick
def test_each_group_has_its_own_fit_in_the_order_of_first_rows(plain):
    assert plain.groups.tolist() == list(TRUTHS) and plain.covariance.shape == (4, 3, 3)
    assert_like_scipy(plain)


@pytest.mark.parametrize("route", [{}, NUMPY], ids=["jax", "numpy"])
def test_weights_and_gaps_follow_their_rows(route):
    y, weights = np.where(np.arange(len(Y)) % 9 == 0, np.nan, Y), {"sigma": SIGMA}
    result = fit(y=y, nan_policy="omit", absolute_sigma=True, **weights, **route)
    assert_like_scipy(result, y=y, absolute_sigma=True, **weights)


def test_a_covariance_matrix_may_correlate_the_rows_of_one_group():
    within = np.diag(SIGMA**2) + 0.002 * (LABELS[:, None] == LABELS)
    assert_like_scipy(fit(sigma=within), sigma=within)
    with pytest.raises(ValueError, match="correlates rows of different groups"):
        fit(sigma=within + 0.001)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "soft_l1", "f_scale": 0.2, "intervals": 0.9},
        pytest.param({"solver": "esta"}, marks=pytest.mark.thorough),
        pytest.param({"minima": 2, "trials": 2}, marks=pytest.mark.thorough),
        pytest.param({"constraints": [ej.Constraint(sum, upper=6)]}, marks=pytest.mark.thorough),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_padded_group_is_as_it_would_be_alone(options):
    rows = LABELS == "a"
    alone, own = fit(X[rows], Y[rows], None, **options), fit(**options).group("a")
    for name in ("x", "fun", "stderr", "dof", "r_squared", "aic", "bic"):
        np.testing.assert_allclose(getattr(own, name), getattr(alone, name), rtol=1e-4)
    if own.interval:
        np.testing.assert_allclose(own.interval.upper, alone.interval.upper, rtol=1e-4)


def test_counts_of_a_padded_group_have_their_own_deviance():
    counts = np.random.default_rng(0).poisson(20 * np.exp(-0.3 * X) + 2)
    rows, settings = LABELS == "a", {"loss": "poisson", "upper": [99, 2, 9]}
    settings["model"] = lambda x, p: p[0] * jnp.exp(-p[1] * x) + p[2]
    own, alone = fit(y=counts, **settings).group("a"), fit(X[rows], counts[rows], None, **settings)
    for name in ("x", "fun", "stderr", "aic"):
        np.testing.assert_allclose(getattr(own, name), getattr(alone, name), rtol=1e-5)


@pytest.mark.parametrize(
    "of_rows",
    [
        lambda x, xp: x.mean(),
        pytest.param(lambda x, xp: 1 + len(x) / 30, marks=pytest.mark.thorough),
    ],
    ids=["mean", "len"],
)
def test_a_model_that_joins_its_rows_sees_no_padding(of_rows):
    def model(x, p, xp=jnp):
        return ringing(x, p, xp) * of_rows(x, xp) / 2

    assert_like_scipy(fit(model=model), lambda x, p: model(x, p, np))


def test_groups_of_similar_lengths_share_their_programs(plain, compilations):
    def count(lengths):
        compilations.clear()
        labels = np.repeat(np.arange(len(lengths)), lengths)
        fit(X[: len(labels)], Y[: len(labels)], labels, lambda x, p: ringing(x, p))
        return len(compilations)

    assert count([12, 11, 10, 9, 8, 7, 6]) == count([12, 12]) == 2


def test_the_axis_of_groups_comes_before_that_of_trials(plain):
    result = fit(trials=3)
    assert result.x.shape == (4, 3, 3) and result.fun.shape == (4, 3)
    np.testing.assert_allclose(result.best().x, plain.x, rtol=1e-6)
    assert plain.best() is plain and result.group("007").x.shape == (3, 3)
    with pytest.raises(KeyError, match="no group 7"):
        plain.group(7)


def test_a_group_with_too_few_rows_leaves_the_others_as_they_were(plain):
    result = fit(np.append([1, 2], X), np.append([1, 2], Y), ["few", "few", *LABELS])
    assert result.status[0] == ej.Status.TOO_FEW_ROWS and not result.success[0]
    assert np.isnan(result.x[0]).all() and np.isnan(result.stderr[0]).all()
    np.testing.assert_array_equal(result.x[1:], plain.x)
    with pytest.raises(ValueError, match="No group has the 3 measurements"):
        fit(groups=np.arange(len(X)) // 2)


def test_a_group_without_a_value_leaves_the_others_alone(plain):
    x = {"t": X, "sign": np.where(LABELS == "007", -1, 1)}
    result = fit(x, model=lambda x, p: ringing(x["t"], p) * jnp.sqrt(x["sign"]))
    assert result.status.tolist() == [0, ej.Status.NO_FINITE_VALUE, 0, 0]
    np.testing.assert_allclose(result.x[[0, 2, 3]], plain.x[[0, 2, 3]], rtol=1e-6)


def test_an_error_in_one_group_is_its_status_and_in_all_is_raised(plain):
    def model(x, p):
        return 1 / (len(x) - LENGTHS[1]) * 0 + in_numpy(x, p)

    with pytest.warns(RuntimeWarning, match="In the group 007 it was ZeroDivisionError"):
        result = fit(model=model, jit=False)
    assert result.status.tolist() == [0, ej.Status.RAISED, 0, 0]
    np.testing.assert_allclose(result.x[[0, 2, 3]], plain.x[[0, 2, 3]], rtol=1e-6)
    with pytest.raises(IndexError):
        fit(model=lambda x, p: p[7], jit=False)


@pytest.mark.parametrize(
    "labels",
    [
        [*LABELS[:5], None, *LABELS[6:]],
        [*LABELS[:5], float("nan"), *LABELS[6:]],
        np.where(np.arange(len(X)) == 5, " ", LABELS),
        np.where(np.arange(len(X)) == 5, np.nan, 1),
        np.ma.masked_array(LABELS, np.arange(len(X)) == 5),
        pandas.Series([*LABELS[:5], None, *LABELS[6:]], dtype="string"),
        pandas.Series([*LABELS[:5], None, *LABELS[6:]], dtype="category"),
        pandas.to_datetime(["2026-01-02"] * 5 + [None] * (len(X) - 5)),
    ],
    ids=["none", "nan", "blank", "floats", "masked", "na", "category", "nat"],
)
def test_a_row_without_a_label_is_refused_by_its_number(labels):
    with pytest.raises(ValueError, match="no label in row 5 from 0"):
        fit(groups=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": LABELS[1:]}, "one label for each of the 110 rows"),
        ({"groups": None, "shared": True}, "shared needs groups"),
        ({"checkpoint": "fit.npz"}, "checkpoint cannot be combined with groups"),
        ({"shared": [True, False]}, "shared must have the structure|shared has shape"),
        ({"shared": True, "minima": 2}, "minima cannot be combined with shared"),
    ],
)
def test_what_cannot_go_with_groups_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize(
    "names",
    [
        [3, 1, 2, 0],
        [0.5, 1.0, 2.5, -1.0],
        ["1", 1, "=1+1", "é"],
        np.array(["2026-01-02", "2026-01-01", "2026-01-05", "2025-12-31"], "datetime64[ns]"),
    ],
    ids=["integers", "floats", "mixed", "dates"],
)
def test_labels_stay_what_they_were_also_in_a_file(names, plain, tmp_path):
    labels = [names[list(TRUTHS).index(label)] for label in LABELS]
    result = fit(groups=np.array(labels) if isinstance(names, np.ndarray) else labels)
    result.save(tmp_path / "fit.npz")
    loaded = ej.Result.load(tmp_path / "fit.npz")
    assert list(result.groups) == list(loaded.groups) == list(names)
    chex.assert_trees_all_equal(loaded.group(names[1]), result.group(names[1]))
    np.testing.assert_array_equal(loaded.group(names[1]).x, plain.x[1])


def test_a_derived_quantity_has_a_value_and_an_error_for_each_group(plain):
    lifetime, error = plain.propagate(lambda p: 1 / p[1])
    np.testing.assert_allclose(lifetime, 1 / plain.x[:, 1])
    np.testing.assert_allclose(error, plain.stderr[:, 1] / plain.x[:, 1] ** 2)


@pytest.mark.thorough
def test_groups_work_inside_jit(plain):
    result = jax.jit(lambda y: ej.curve_fit(ringing, X, y, LOWER, UPPER, groups=LABELS))(Y)
    assert result.groups.tolist() == list(TRUTHS)
    for name in ("x", "stderr", "r_squared", "aic"):
        np.testing.assert_allclose(getattr(result, name), getattr(plain, name), rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("route", [{}, NUMPY], ids=["jax", "numpy"])
@pytest.mark.parametrize("shared", [None, [False, False, True]])
@pytest.mark.parametrize("offset", [0, 1.7e9], ids=["float32", "widened"])
def test_groups_work_in_float32(route, shared, offset, request):
    expected, model = fit(shared=shared), route.get("model", ringing)
    request.getfixturevalue("float32")
    settings = route | {"model": lambda x, p: model(x - offset, p), "shared": shared}
    result = fit(X + offset, lower=[0, 0, 0], upper=[10, 2, 9], **settings)
    np.testing.assert_allclose(result.x, expected.x, rtol=3e-3)
    np.testing.assert_allclose(result.stderr, expected.stderr, rtol=2e-2)


def test_a_table_in_which_one_group_has_a_fit_prints_it():
    labels = np.where(np.arange(len(X)) < 2, "few", "many")
    lines = str(fit(groups=labels, **NUMPY)).splitlines()
    assert "TOO_FEW_ROWS" in lines[-2] and lines[-1].count("±") == 3


def test_a_result_that_was_cut_gives_no_other_group_for_a_label(plain):
    with pytest.raises(ValueError, match="no longer has an entry for each of its 4 labels"):
        jax.tree.map(lambda leaf: leaf[1:], plain).group("007")


def test_a_plain_number_among_the_predictors_reaches_every_group(plain):
    result = fit({"t": X, "gain": 2.0}, model=lambda x, p: x["gain"] * ringing(x["t"], p))
    np.testing.assert_allclose(result.x * [2, 1, 1], plain.x, rtol=1e-6)


def test_a_gap_in_a_predictor_is_not_filled_from_another_group():
    doses = np.where(LABELS == "007", 2.0, 1)
    doses[1] = np.nan  # The first row of that group.
    settings = {"model": lambda x, p: x["dose"][0] * in_numpy(x["t"], p), "jit": False}
    result = fit({"t": X, "dose": doses}, nan_policy="omit", **settings)
    rows = doses == 2
    expected, _ = by_scipy(lambda x, p: 2 * in_numpy(x, p), X[rows], Y[rows], TRUTHS["007"])
    np.testing.assert_allclose(result.x[1], expected, rtol=1e-5)


def test_a_length_that_jax_cannot_trace_is_the_status_of_its_group(plain):
    def model(x, p):
        return ringing(x.reshape(-1, 2), p).ravel()

    with pytest.warns(RuntimeWarning, match="2 of 4 groups.*group 007 it was TypeError: cannot"):
        result = fit(model=model)
    assert result.status.tolist() == [0, ej.Status.RAISED, 0, ej.Status.RAISED]
    np.testing.assert_allclose(result.x[::2], plain.x[::2], rtol=1e-6)


def test_ctrl_c_keeps_the_groups_that_are_done(plain):
    def model(x, p):
        if len(x) == LENGTHS[2]:
            raise KeyboardInterrupt
        return in_numpy(x, p)

    with pytest.raises(ej.Interrupted) as stop:
        fit(model=model, jit=False)
    result = stop.value.result
    assert result.status.tolist() == [0, 0, ej.Status.INTERRUPTED, ej.Status.INTERRUPTED]
    np.testing.assert_allclose(result.group("007").stderr, plain.stderr[1], rtol=1e-4)
    assert np.isnan(result.x[2:]).all()
    with pytest.raises(ej.Interrupted) as stop:
        fit(model=model, jit=False, shared=[False, False, True])
    assert stop.value.result is None


@pytest.mark.thorough
def test_a_numpy_model_takes_starts():
    assert_like_scipy(fit(starts=[[1, 1, 1], [3, 0.2, 4]], **NUMPY))


@pytest.mark.thorough
def test_an_accelerators_plan_gives_each_trial_its_own_group(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    labels = np.where(LABELS == "short", "a", LABELS)
    result = fit(groups=labels, model=lambda x, p: ringing(x, p))
    for label in ("b", "007"):
        rows = labels == label
        expected, _ = by_scipy(in_numpy, X[rows], Y[rows], TRUTHS[label])
        np.testing.assert_allclose(result.group(label).x, expected, rtol=1e-5)
