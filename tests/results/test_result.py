"""`Result.best`, the printed summary, and `Status`."""

import jax
import numpy as np
import pytest

import esta_jax as ej

CONVERGED, MAX_EVALS, INVALID = ej.Status.CONVERGED, ej.Status.MAX_EVALS, ej.Status.INVALID_INPUT


@pytest.fixture
def result():
    return ej.Result(
        x={"rate": np.array([0.5, np.nan, 0.25, 0.75]), "w": np.arange(8.0).reshape(4, 2)},
        fun=np.array([3.0, np.nan, 1.5, 2.0]),
        grad_norm=np.array([1e-3, np.nan, 1e-7, 1e-5]),
        status=np.array([MAX_EVALS, INVALID, CONVERGED, CONVERGED]),
        success=np.array([False, False, True, True]),
        nit=np.array([9, 0, 7, 8]),
        nfev=np.array([12000, 0, 1051, 1201]),
        ngev=np.zeros(4, int),
        history=ej.History(np.arange(12).reshape(4, 3), np.arange(12.0).reshape(4, 3)),
    )


def rows(result):
    return [line.split() for line in str(result).splitlines()]


@pytest.mark.quick
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_best_takes_every_field_from_the_lowest_trial_and_never_nan(result, transform):
    best = transform(ej.Result.best)(result)
    assert (best.fun, best.x["rate"], best.nfev, best.status) == (1.5, 0.25, 1051, CONVERGED)
    assert best.x["w"].tolist() == [4, 5]
    assert best.history.evals.tolist() == [6, 7, 8]
    assert best.best().fun == 1.5


def test_best_keeps_the_axes_of_an_outer_vmap(result):
    best = jax.tree.map(lambda leaf: leaf.reshape(2, 2, *leaf.shape[1:]), result).best()
    assert best.fun.tolist() == [3.0, 1.5]
    assert best.x["w"].tolist() == [[0, 1], [4, 5]]


def test_the_summary_of_trials_has_counts_spread_advice_and_the_best_point(result):
    text = str(result)
    assert text.startswith("4 trials: 2 CONVERGED, 1 MAX_EVALS, 1 INVALID_INPUT\n")
    assert MAX_EVALS.message in text
    assert CONVERGED.message not in text
    assert ["fun", "1.5", "2", "3"] in rows(result)
    assert ["nfev", "0", "1,051", "12,000"] in rows(result)
    assert ["best", "x['rate']", "0.25"] in rows(result)


def test_the_summary_of_one_trial(result):
    assert str(result.best()).startswith(f"CONVERGED: {CONVERGED.message}\n")
    assert ["fun", "1.5"] in rows(result.best())


def test_the_summary_says_what_is_known_of_the_minimum(result, tmp_path):
    assert "minimum." not in str(result) and "unseen" not in result.to_frame()
    passed, unseen = np.array([False, False, True, True]), np.array([0.5, np.nan, 0.001, 0.25])
    result.replace(is_local_minimum=passed, unseen=unseen).save(tmp_path / "result.npz")
    result = ej.Result.load(tmp_path / "result.npz")
    for text in (str(result), result._repr_html_()):
        assert "x is a local minimum in 2 of 4." in text and "about 25%, as a median." in text
    assert "x is a local minimum." in str(result.best()) and "under 1%." in str(result.best())
    assert "x is not known to be a local minimum." in str(jax.tree.map(lambda a: a[0], result))
    assert result.to_frame()["is_local_minimum"].tolist() == passed.tolist()
    np.testing.assert_array_equal(result.to_frame()["unseen"], unseen)


def test_the_summary_of_a_large_point_stays_short(result):
    text = str(result.replace(x=[np.ones((4, 1000))] * 50))
    assert len(text.splitlines()) < 20
    assert "42 more arrays" in text


def test_trials_that_all_failed_still_print(result):
    assert ["fun", "nan", "nan", "nan"] in rows(result.replace(fun=np.full(4, np.nan)))


def test_a_traced_result_prints(result):
    printed = []
    jax.eval_shape(lambda traced: printed.append(str(traced)), result)
    assert printed[0].startswith("Result(")


def test_status_values_never_change_and_each_has_its_own_message():
    names = "CONVERGED TARGET_REACHED MAX_EVALS NO_FINITE_VALUE UNBOUNDED INVALID_INPUT INTERRUPTED"
    assert [ej.Status[name] for name in names.split()] == list(range(7))
    assert len({status.message for status in ej.Status}) == len(ej.Status)


@pytest.mark.thorough
def test_problems_under_vmap_are_not_printed_as_trials(tmp_path):
    def solved(centre, **options):
        return ej.minimize(
            lambda x: (x - centre) ** 2, -5, 5, solver="gwo", max_evals=900, **options
        )

    centres = np.array([1.0, 2, 3])
    result = jax.vmap(solved)(centres)
    result.save(tmp_path / "result.npz")
    for text in (str(result), result._repr_html_(), str(ej.Result.load(tmp_path / "result.npz"))):
        assert "3 results: " in text and "trial" not in text and "best x" not in text
    assert result.best().x.shape == ()
    both = jax.vmap(lambda centre: solved(centre, trials=2))(centres)
    assert str(both).startswith("3 results of 2 trials: ")
    assert str(both.best()).startswith("3 results: ")
    assert jax.tree.structure(both) == jax.tree.structure(result)
