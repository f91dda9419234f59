"""What a fit prints, with and without groups. The results are written down, and not fitted."""

import operator
import re

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.results import fits
from esta_jax.results.groups import Groups
from esta_jax.results.result import Axes

LABELS = np.array(["007", "=1+1", "<b>$x$"])


def made(x, fun, labels=None, shared=None, has_trials=False):
    """Each error is a tenth of its value."""
    fun = np.array(fun, float)
    errors = fits.flat(x, fun.ndim) / 10
    factor, count = errors[..., None] * np.eye(errors.shape[-1]), np.zeros(fun.shape, int)
    return ej.Result(
        *(x, fun, 0 * fun, count.copy(), count == 0, count, count, count),
        stderr=jax.tree.map(lambda a: a / 10, x),
        held=jax.tree.map(lambda a: np.zeros(a.shape, int), x),
        covariance=factor**2,
        covariance_factor=factor,
        reasons=np.zeros(errors.shape, int),
        dof=count + 10,
        reduced_chi2=fun / 10,
        r_squared=1 - fun / 100,
        aic=fun + 4,
        bic=fun + 5,
        _axes=Axes(has_trials),
        _groups=None if labels is None else Groups(labels, shared),
    )


def separate():
    values = np.array([[1.0, 2], [3, 4], [5, 6]])
    return made({"a": values, "b": 10 * values}, [[9, 1], [2, 9], [9, 3]], LABELS, None, True)


def sharing():
    x = {"a": np.array([[7.0, 8, 9], [2, 3, 6]]), "b": np.array([10.0, 20])}
    return made(x, [9, 1], LABELS, (False, True), True)


def row(result, label):
    (line,) = (line for line in str(result).splitlines() if line.startswith(f"{label} "))
    return re.split(r"\s{2,}", line)[1:]


def test_a_fit_that_explains_nothing_shows_it():
    result = made(np.array([1.0]), 100)
    for page in (str(result), result._repr_html_()):
        assert "r_squared 0.000000, aic 104.00, bic 105.00" in page
    assert result.to_frame().loc[0, "bic"] == 105
    assert str(result.replace(r_squared=None, bic=None)).endswith("\naic 104.00")
    assert "aic" not in str(result.replace(r_squared=None, aic=None, bic=None))


def test_each_array_is_shortened_by_itself():
    result = made({"amplitudes": np.arange(1.0, 81), "lifetimes": np.array([3.0, 7])}, 1)
    result.held["amplitudes"][-1] = fits.ON_A_BOUND
    assert row(result, "lifetimes[1]") == ["7", "0.7"]
    assert re.search(r"amplitudes\[37\].*\n... and 42 more +1 with a note\nlifetimes", str(result))


def test_each_group_has_a_row_with_its_best_trial():
    result = separate()
    result.held["a"][1], result.stderr["a"][1], result.stderr["b"][1] = 2, np.nan, np.inf
    assert row(result, "007") == ["2 ± 0.2", "20 ± 2", "0.9900", "CONVERGED"]
    assert row(result, "=1+1")[-1] == "on its bound: a; not determined by the data: b"
    page = result._repr_html_()
    assert (page.count("<table"), page.count("<tr>")) == (1, 4)
    assert "&lt;b&gt;$x$" in page and "<b>" not in page


def test_another_fit_that_is_as_good_is_noted_in_its_group():
    result = separate()
    result.fun[0] = 1
    assert row(result, "007")[-1] == "another fit is as good"
    assert row(result, "=1+1")[-1] == "CONVERGED"


def test_a_shared_parameter_is_shown_once_also_within_an_array():
    result = sharing()
    result.reasons[1, 2] = fits.Reason.NO_BUDGET
    assert [row(result, label)[0] for label in LABELS] == ["2 ± 0.2", "3 ± 0.3", "6 ± 0.6"]
    assert [len(row(result, label)) for label in LABELS] == [1, 1, 2]
    assert str(result).count("20 ± 2") == str(result).count("r_squared 0.99") == 1
    vector = made(np.array([[1.0, 20], [2, 20], [3, 20]]), 1, LABELS, (False,))
    assert str(vector).count("20 ± 2") == 1 and "x[1] = 20" in str(vector)


@pytest.mark.parametrize(("make", "b"), [(separate, [20, 30, 60]), (sharing, [20] * 3)])
def test_the_frame_has_a_row_for_each_group_and_printing_never_fails(make, b, tmp_path):
    result = make()
    result.save(tmp_path / "fit.npz")
    for one in (result, result.best(), ej.Result.load(tmp_path / "fit.npz")):
        frame = one.to_frame()
        assert (frame.index.name, frame.index.tolist()) == ("group", LABELS.tolist())
        assert (frame["x['a']"].tolist(), frame["x['b']"].tolist()) == ([2, 3, 6], b)
        assert row(one, "007") == row(result, "007")
    mapped = jax.tree.map(lambda leaf: np.stack([leaf] * 4), result)
    assert mapped.to_frame().index.tolist() == LABELS.tolist() * 4
    assert mapped.to_frame()["x['b']"].tolist() == b * 4
    indexed = jax.tree.map(operator.itemgetter(0), result)
    for one in (mapped, mapped.best(), indexed, result.group("007")):
        assert "CONVERGED" in str(one) and "CONVERGED" in one._repr_html_() and len(one.to_frame())


def test_a_long_table_hides_no_kind_of_failure_and_not_the_poorest_fit():
    result = made(np.ones((10_000, 1)), np.ones(10_000), np.arange(10_000))
    result.status[100:200], result.status[9000] = ej.Status.STALLED, ej.Status.TOO_FEW_ROWS
    result.success[result.status > 0], result.r_squared[5000] = False, 0.01
    assert row(result, 9000)[-1] == "TOO_FEW_ROWS" and row(result, 5000)[1] == "0.0100"
    lines = str(result).splitlines()
    hidden = 100 - sum(line.endswith("STALLED") for line in lines)
    assert len(lines) < 70 and f"of which {hidden} had no success" in lines[-1]
    assert len(result.to_frame()) == 10_000
