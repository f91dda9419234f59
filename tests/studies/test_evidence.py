"""Errors, running times, ranks and the export, against SciPy, COCO and worked examples."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import esta_jax as ej
from esta_jax.studies import Study, compare, load, statistics
from esta_jax.studies.cell import Key, decode, encode
from tests.studies.own_study import Blind

TARGETS = 10 ** np.linspace(2, -8, 51)


def cell(solver, problem, values, f_min=None, dim=2):
    """`values` has a row for each trial, with its best after 1, 10, 100 and so on evaluations."""
    values = np.atleast_2d(values) * 1.0
    evals = np.broadcast_to(10 ** np.arange(values.shape[1]), values.shape)
    zero = np.zeros(len(values), int)
    fields = dict.fromkeys(("grad_norm", "status", "success", "nit", "ngev"), zero)
    ends = {"x": np.zeros((len(values), dim)), "fun": values[:, -1], "nfev": evals[:, -1]}
    result = ej.Result(**ends, **fields, history=ej.History(evals, values))
    known = None if f_min is None else np.full(len(values), float(f_min))
    return decode(encode(Key(solver, problem, dim), result, 1.0, {}, f_min=known))


def ranked(table):
    """A problem for each row, and the solvers a, b, c and so on."""
    entries = np.ndenumerate(np.array(table, float))
    return Study([cell("abcdef"[j], f"p{i}", value) for (i, j), value in entries])


WORKED = Study(
    [
        cell("a", "known", [[30, 12, 10.5], [30, 30, 11.5], [30, 30, 30]], f_min=10),
        cell("a", "unknown", [[0, 0, 0]] * 3),
    ]
)


def test_errors_stand_beside_the_values():
    rows = WORKED.summary().to_frame()
    assert rows["median"].tolist() == [11.5, 0] and rows["error"].dropna().tolist() == [1.5]
    np.testing.assert_array_equal(WORKED.to_frame()["error"], [0.5, 1.5, 20, *[np.nan] * 3])


def test_a_stored_built_in_problem_gains_its_errors():
    (old,) = load(Path(__file__).parents[1] / "stored" / "study_format_1").cells
    np.testing.assert_array_equal(old.error, old.fun)


def test_the_ert_counts_what_failed_trials_spent():
    figures = [row[3:] for row in WORKED.ert([2, 1, 0.1]).rows]
    assert figures == [(2, (10 + 100 + 100) / 2, 2), (1, 300, 1), (0.1, np.inf, 0)]


def test_the_ecdf_is_a_share_of_triples_in_the_table_and_in_the_plot():
    assert WORKED.ecdf(targets=[2, 1]).rows == [("a", 10, 1 / 6), ("a", 100, 3 / 6)]
    (line,) = ej.plots.ecdf(WORKED, [2, 1], ax=Figure().subplots()).lines
    assert line.get_xydata().tolist() == [[1, 0], [10, 1 / 6], [100, 3 / 6]]


def test_float32_warns_of_targets_that_it_cannot_resolve():
    narrow = cell("a", "p", np.float32([[80, 79.48]]), f_min=79.48)
    assert narrow.error == 0
    with pytest.warns(UserWarning, match="float32 cannot resolve"):
        Study([narrow]).ecdf()


def test_the_ecdf_is_that_of_cocos_own_record(tmp_path, monkeypatch):
    cocoex = pytest.importorskip("cocoex")
    monkeypatch.chdir(tmp_path)
    observer, cells = cocoex.Observer("bbob", "result_folder: run"), []
    for peer in cocoex.Suite("bbob", "instances: 1,2", "dimensions: 2 function_indices: 1,8,21"):
        f_min = ej.problems.bbob(peer.id_function, 2, peer.id_instance).f_min
        problem = ej.problems.Problem(peer.id, peer.observe_with(observer), [-5, -5], 5, f_min)
        cells += compare("cma-es", problem, trials=1, max_evals=600, progress=False).cells
    needed = []
    for path in tmp_path.rglob("*.dat"):
        for run in path.read_text().split("% f evaluations")[1:]:
            evals, errors = np.loadtxt(run.splitlines()[1:], usecols=(0, 2), unpack=True)
            needed += [evals[errors <= target].min(initial=np.inf) for target in TARGETS]
    budgets = np.arange(1, 601)
    ours = np.array([row[2] for row in Study(cells).ecdf(budgets).rows])

    def cocos(budgets):
        return np.mean(np.array(needed)[:, None] <= budgets, axis=0)

    assert len(needed) == 6 * 51 and 0.5 < ours[-1] == cocos(600)
    # A curve has 16 points to a doubling, each at the end of a generation of 6.
    assert np.all(ours <= cocos(budgets)) and np.all(ours >= cocos(budgets * 16 / 17 - 6))


def test_friedmans_test_is_scipys_with_ties():
    table = np.random.default_rng(0).integers(0, 4, (12, 4)) + np.array([0, 0, 1, 2])
    test, peer = ranked(table).friedman(), scipy.stats.friedmanchisquare(*table.T)
    assert (test.statistic, test.p) == pytest.approx(tuple(peer))
    means = scipy.stats.rankdata(table, axis=1).mean(axis=0)
    assert test.ranks == pytest.approx(dict(zip("abcd", means, strict=True)))
    for solver, other, *_, verdict in test.comparisons.rows:
        is_apart = test.ranks[other] - test.ranks[solver] > test.critical_difference
        assert verdict == ("better" if is_apart else "same")
    assert {row[-1] for row in test.comparisons.rows} == {"better", "same"}


def in_dimensions(values):
    """`values` has axes for the problems, their dimensions and the solvers."""
    first, entries = cell("a", "p", 0), np.ndenumerate(values)
    places = [
        ({"solver": "abcd"[k], "problem": f"p{i}", "dim": j + 2}, v) for (i, j, k), v in entries
    ]
    return Study([dataclasses.replace(first, **key, fun=np.array([v])) for key, v in places])


def test_a_problem_counts_once_by_its_mean_ranks():
    values = np.random.default_rng(0).random((9, 3, 4))
    test = in_dimensions(values).friedman()
    peer = scipy.stats.friedmanchisquare(*scipy.stats.rankdata(values, axis=2).mean(axis=1).T)
    assert (test.problems, test.statistic, test.p) == pytest.approx((9, *peer))


def test_equally_good_solvers_seldom_get_a_verdict_from_like_dimensions():
    rng = np.random.default_rng(0)
    studies = rng.normal(size=(200, 12, 1, 3)) + 0.3 * rng.normal(size=(200, 12, 3, 3))
    assert np.mean([in_dimensions(one).friedman().p < 0.05 for one in studies]) < 0.09


def test_one_problem_gives_its_ranks_and_a_warning():
    with pytest.warns(UserWarning, match="one problem"):
        test = in_dimensions(np.array([[[0, 1]] * 7 + [[1, 0]]])).friedman()
    assert test.ranks == {"a": 9 / 8, "b": 15 / 8} and test.comparisons.rows[0][-1] == "same"


def test_trials_that_reach_the_target_tie_on_any_problem():
    def study(target):
        ends = {"a": 1e-29, "b": 7e-9}
        cells = [cell(s, p, [[end]] * 9) for p in "pqrstuvw" for s, end in ends.items()]
        return Study([dataclasses.replace(one, settings={"target": target}) for one in cells])

    assert study(1e-8).ranksum().rows == [("b", "a", 2, 0, 8, 0)]
    assert study(1e-8).friedman().p == 1
    assert study(1e-9).ranksum().rows == [("b", "a", 2, 0, 0, 8)]


def test_two_solvers_get_the_sign_test_and_nothing_but_ties_no_verdict():
    signs = scipy.stats.chisquare([9, 1]).pvalue
    test = ranked([[0, 1]] * 9 + [[1, 0]]).friedman("a")
    ((*pair, _, p, _, verdict),) = test.comparisons.rows
    assert (pair, verdict) == (["b", "a"], "worse") and [test.p, p] == pytest.approx([signs] * 2)
    assert ranked(np.ones((3, 3))).friedman().p == 1


def test_holms_correction_steps_down():
    adjusted = statistics.holm(np.array([0.01, 0.04, 0.03, 0.005, 0.9]))
    np.testing.assert_allclose(adjusted, [0.04, 0.09, 0.09, 0.025, 0.9])


def test_a_problem_that_a_solver_lacks_is_left_out():
    study = ranked([[0, 1], [0, 1], [1, 0]])
    assert Study(study.cells[:-1]).friedman().ranks == {"a": 1, "b": 2}


def test_the_diagram_joins_the_solvers_that_do_not_differ():
    axes = ej.plots.ranks(ranked([[0, 1, 2]] * 5), ax=Figure().subplots())
    bars = [list(line.get_xdata()) for line in axes.lines if line.get_linewidth() > 2]
    assert bars == [[1, 2], [2, 3]]  # z is 1.58 between neighbours, and 3.16 between the ends.
    assert [text.get_text() for text in axes.texts] == ["a (1.00)", "b (2.00)", "c (3.00)"]


def test_the_export_has_each_trials_improvements_and_keeps_names_out_of_paths(tmp_path):
    failed = cell("../a", "known", [[np.nan, np.inf, 11], [np.nan] * 3], f_min=10, dim=3)
    study = Study([dataclasses.replace(WORKED.cells[0], solver="../a"), failed])
    with pytest.warns(UserWarning, match="no finite value"):
        study.to_ioh(tmp_path / "out")
    (path,) = tmp_path.glob("out/*/*.json")
    index = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (index["algorithm"]["name"], index["function_name"]) == ("../a", "known")
    scenario, late = index["scenarios"]
    assert (path.parent / late["path"]).read_text() == "evaluations raw_y\n100 1.0\n"
    assert [run["best"]["y"] for run in late["runs"]] == [1]
    assert scenario["runs"][1]["best"] == {"evals": 100, "y": 1.5, "x": [0, 0]}
    runs = (path.parent / scenario["path"]).read_text().split("evaluations raw_y\n")
    assert runs[1:] == ["1 20.0\n10 2.0\n100 0.5\n", "1 20.0\n100 1.5\n", "1 20.0\n100 20.0\n"]


def test_a_minimum_given_later_applies_to_stored_cells(tmp_path):
    problem = ej.problems.Problem("slope", lambda x: x[0] + 1, [0], 1)
    call = {"trials": 2, "max_evals": 20, "out": tmp_path, "progress": False}
    assert compare(Blind(), problem, **call).cells[0].error is None
    (again,) = compare(Blind(), dataclasses.replace(problem, f_min=1), **call).cells
    np.testing.assert_array_equal(again.error, again.fun - 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (WORKED.friedman, "two solvers or more"),
        (lambda: WORKED.ecdf(dim=3), "no cell with dim=3"),
        (lambda: WORKED.ecdf(targets=[]), "targets must be"),
        (lambda: WORKED.ert("1e-8"), "targets must be"),
        (lambda: WORKED.ecdf(0), "evals must be"),
        (lambda: ranked([[0, 1]]).ert(), "known minimum"),
        (lambda: ej.plots.ranks("results"), "what ej.studies.compare returns"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
