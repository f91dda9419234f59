"""The paper's experiments: what they run, how they are judged, and the command."""

import csv
import sys
import types

import numpy as np
import pytest

import esta_jax as ej
from esta_jax.cli import main
from esta_jax.studies import Study
from esta_jax.studies.cell import Key, decode, encode
from esta_jax.studies.paper import reports, reproduction
from esta_jax.studies.store import Store

PNG = b"\x89PNG"
SMALL = ["reproduce", "sta_variants", "--problems", "F1", "--dim", "30", "--trials", "4"]
SMALL += ["--solvers", "sta,posta"]


def made_up(solver, problem, dim, fun, grad_norm=0.0, x=0.0):
    fun, zeros = np.asarray(fun, float), np.zeros(len(fun), int)
    history = ej.History(zeros[:, None], fun[:, None])
    x = np.broadcast_to(x, (len(fun), dim))
    result = ej.Result(x, fun, zeros + grad_norm, *[zeros] * 5, history=history)
    return decode(encode(Key(solver, problem, dim), result, 1.0, {}))


def named(table):
    return [types.SimpleNamespace(**dict(zip(table.columns, r, strict=True))) for r in table.rows]


@pytest.fixture(scope="module")
def jobs():
    experiments = reproduction._narrow("all", None, None, None)
    return {
        name: {job.key: job for job in reproduction._design(experiment, 30, 0, Store(None)).jobs}
        for name, experiment in experiments.items()
    }


def test_every_row_of_the_paper_has_its_cell(jobs):
    for name, cells in jobs.items():
        numbers = ej.problems.paper.NUMBERS
        places = [[s] if name == "snl" else [numbers[p], str(n), s] for s, p, n in cells]
        assert set(map(frozenset, places)) == set(reports._published(name))


@pytest.mark.parametrize(
    ("experiment", "key", "solver", "max_evals"),
    [
        ("predictive_models", ("first", "trid", 20), ej.ESTA(model="first"), None),
        ("sta_variants", ("exsta", "trid", 30), ej.EXSTA(tol=None), 294_413),
        ("grad_norm_at_stall", ("gwo", "trid", 50), ej.GWO(stall=20), 500_000),
        ("grad_norm_at_stall", ("esta", "trid", 50), ej.ESTA(), None),
        ("snl", ("cma-es", "localization", 200), ej.CMAES(), 2_000_000),
    ],
)
def test_each_experiment_stops_as_in_the_paper(jobs, experiment, key, solver, max_evals):
    assert (jobs[experiment][key].solver, jobs[experiment][key].max_evals) == (solver, max_evals)


@pytest.mark.parametrize(
    ("median", "paper", "mark"),
    [
        (9e-5, 1e-6, ""),
        (2e-4, 1e-6, "higher"),
        (9e-9, 1e-6, "lower"),
        (1e-13, 0, ""),
        (0, 1e-13, ""),
        (1e-11, 1e-20, "higher"),
        (np.inf, 1, "higher"),
        (-29.63, -29.6, ""),
        (-28, -29.6, "higher"),
    ],
)
def test_values_are_marked(median, paper, mark):
    assert reports.of_values(median, paper) == mark


def test_gradients_are_marked_and_ackley_is_judged_by_its_value():
    cells = [
        made_up("cma-es", "sphere", 30, [0], 1e-8),
        made_up("esta", "sphere", 30, [0], 0.7),
        made_up("esta", "ackley", 30, [1e-9], 0.7),
        made_up("exsta", "ackley", 30, [1e-3], 0.7),
        made_up("esta", "sphere", 7, [0], 0.7),
    ]
    rows = named(reports.grad_norm_at_stall(Study(cells)))
    assert [row.differs for row in rows] == [
        "stationary",
        "not stationary",
        "",
        "not stationary",
        "",
    ]
    assert (rows[0].paper_grad_norm, rows[2].grad_norm, rows[4].paper_grad_norm) == (
        90.6,
        0.7,
        None,
    )


def test_each_model_is_tested_against_the_other_two():
    offsets = {"first": 0, "second": 10, "hybrid": 10}
    cells = [
        made_up(model, problem, 30, offset + np.arange(6))
        for problem in ej.problems.names()[:10]
        for model, offset in offsets.items()
    ]
    assert reports.predictive_models_ranksum(Study(cells)).rows[:2] == [
        ("first", 30, 20, 0, 0, 2, 15, 3, "counts"),
        ("second", 30, 0, 10, 10, 3, 15, 2, "counts"),
    ]
    narrowed = reports.predictive_models_ranksum(Study(cells[:3]))
    assert narrowed.rows[0] == ("first", 30, 2, 0, 0, None, None, None, "")
    row = named(reports.predictive_models(Study(cells)))[2]
    assert (row.median, row.paper_mean, row.differs) == (12.5, 3.29e-15, "higher")


@pytest.mark.thorough
def test_localization_is_reported_and_drawn(tmp_path):
    from esta_jax.plots import paper

    x = ej.problems.get("localization", 200).x_min + np.tile([0.03, 0.04], 100)
    study = Study([made_up("esta", "localization", 200, [1, 2, 6], x=x)])
    (row,) = named(reports.snl(study))
    assert (row.best, row.mean, row.worst, row.paper_mean) == (1, 3, 6, 4.58e-14)
    assert (row.position_error, row.differs) == (pytest.approx(0.05), "higher")
    studies = {"snl": study, "predictive_models": Study([])}
    for name in studies:
        (tmp_path / name).mkdir()
    paths = paper.draw(ej.studies.Reproduction(studies, {}), tmp_path)
    assert [path.read_bytes()[:4] for path in paths] == [PNG] * 3


@pytest.mark.thorough
def test_the_command_writes_tables_and_figures(tmp_path, capsys, monkeypatch):
    command, folder = [*SMALL, "--out", str(tmp_path)], tmp_path / "sta_variants"
    with monkeypatch.context() as without_matplotlib:
        for module in [name for name in sys.modules if name.startswith("esta_jax.plots")]:
            without_matplotlib.delitem(sys.modules, module)
        without_matplotlib.setitem(sys.modules, "matplotlib", None)
        assert main(command) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("sta_variants: 0 of 2 rows differ from the paper")
    assert "Figures need matplotlib" in printed.err
    rows = list(csv.DictReader((folder / "sta_variants.csv").read_text().splitlines()))
    assert [row["paper_mean"] for row in rows] == ["1.12e-11", "4.6e-20"]
    assert float(rows[0]["median"]) == np.median(ej.studies.load(folder).cells[0].fun)

    assert main(command) == 0
    assert capsys.readouterr().out == printed.out
    assert (folder / "convergence_n30.png").read_bytes()[:4] == PNG


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["reproduce", "sta_variant"], "Did you mean 'sta_variants'"),
        (["reproduce", "predictive_models", "--problems", "F11"], "Unknown problem of"),
        (["reproduce", "all", "--solvers", "gwo", "--problems", "F15"], "No experiment runs"),
        (["reproduce", "snl", "--dim", "x"], "--dim"),
        (["compare", "nowhere.py:solver"], "is no Python file"),
        (["compare", "esta", "ESTA"], "Two solvers"),
    ],
)
def test_usage_errors(arguments, message, capsys, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, "--out", str(tmp_path / "out")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_float32_is_refused(float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        ej.studies.reproduce("snl")
